from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from mbrjax.language.kneser_ney import count_ngrams, estimate_ngrams
from mbrjax.language.mixture import Mixture
from mbrjax.lattice import histories
from mbrjax.lattice.histories import expand_histories
from mbrjax.lattice.paths import arc_scores, best_arcs
from tests.support.lattices import (
    assert_well_formed,
    enumerate_paths,
    path_labels,
    path_words,
    random_lattice,
)
from tests.support.ngrams import sentence_log_prob

WORDS = ["a", "b", "c", ""]


def sentence(lattice, path):
    return [WORDS[word] for word in path_words(lattice, path) if WORDS[word]]


@given(st.integers(0, 1000), st.integers(1, 4))
def test_expected_counts_are_the_mean_over_every_path(seed, order):
    lattice, want = random_lattice(np.random.default_rng(seed), null_arcs=True), Counter()
    scores, paths = arc_scores(lattice, 0.1), enumerate_paths(lattice)
    for path, posterior in zip(paths, softmax([scores[path].sum() for path in paths]), strict=True):
        for ngram, count in count_ngrams([sentence(lattice, path)], order).items():
            want[ngram] += count * posterior
    assert expand_histories(lattice, WORDS, scores, order).expected_counts(floor=0) == pytest.approx(want)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_rescoring_keeps_the_allowed_paths_and_gives_each_its_probability(seed, order):
    lattice = random_lattice(np.random.default_rng(seed), null_arcs=True)
    model = estimate_ngrams(["abba", "baa", "b"], order, "ab")
    allowed = [path for path in enumerate_paths(lattice) if "c" not in sentence(lattice, path)]
    scored = expand_histories(lattice, WORDS, arc_scores(lattice, 0.1), order).rescored(
        Mixture([model]).log_probs
    )
    assert (scored is None) == (not allowed)
    if scored:
        assert_well_formed(scored)
        paths = enumerate_paths(scored)
        assert sorted(path_labels(scored, p) for p in paths) == sorted(
            path_labels(lattice, p) for p in allowed
        )
        for path in paths:
            assert scored.lm[path].sum() == pytest.approx(
                sentence_log_prob(model, sentence(scored, path)), 1e-5
            )


@pytest.mark.parametrize(("beam", "limit"), [(0.0, 64), (50.0, 1)])
def test_pruning_keeps_the_best_path_and_a_whole_sentence(beam, limit, monkeypatch):
    monkeypatch.setattr(histories, "MAX_HISTORIES", limit)
    lattice = random_lattice(np.random.default_rng(0), nodes=12, extra_arcs=30)
    scores = arc_scores(lattice, 0.1)
    expansion = expand_histories(lattice, WORDS, scores, 3, beam)
    counts = expansion.expected_counts(floor=0)
    assert count_ngrams([sentence(lattice, best_arcs(lattice, scores))], 3).keys() <= counts.keys()
    assert sum(count for ngram, count in counts.items() if ngram[-1] == "</s>") == pytest.approx(1)
    assert_well_formed(expansion.rescored(lambda ngrams: np.zeros(len(ngrams))))
    assert expansion.lattice.num_arcs <= lattice.num_arcs
