from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.lattice import distinct
from mbrjax.lattice.distinct import best_of_alike
from mbrjax.lattice.paths import arc_scores
from tests.support.lattices import assert_well_formed, enumerate_paths, random_lattice


def scores_by_alignment(lattice):
    found, scores = {}, arc_scores(lattice, 1.0)
    for path in enumerate_paths(lattice):
        key = (*lattice.word[path], *lattice.node_frame[lattice.dst[path]])
        found.setdefault(key, []).append(scores[path].sum())
    return found


@given(st.integers(0, 10**6))
def test_each_alignment_keeps_its_best_path_alone(seed):
    lattice = random_lattice(np.random.default_rng(seed), words=2, extra_arcs=14, marked=False)
    lattice = replace(lattice, node_frame=np.array([0, 3, 3, 6, 6, 6, 9], np.int32))  # rival nodes
    kept = best_of_alike(lattice, lattice.word, arc_scores(lattice, 1.0))
    assert_well_formed(kept)
    want = {
        key: [pytest.approx(max(scores), abs=0.01)] for key, scores in scores_by_alignment(lattice).items()
    }
    assert scores_by_alignment(kept) == want


def test_growth_is_bounded(monkeypatch):
    monkeypatch.setattr(distinct, "MOST_GROWTH", 0)
    lattice = random_lattice(np.random.default_rng(0))
    with pytest.raises(InputError, match="times larger"):
        best_of_alike(lattice, lattice.word, arc_scores(lattice, 1.0))
