from dataclasses import replace

import numpy as np
import pytest

from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.merge import merge_reference
from mbrjax.lattice.paths import best_path
from tests.support.lattices import assert_well_formed, enumerate_paths, path_labels, random_lattice


def labelled_paths(lattice):
    return [path_labels(lattice, path) for path in enumerate_paths(lattice)]


@pytest.mark.parametrize("seed", range(30))
def test_the_paths_are_the_lattices_and_those_it_lacked(seed):
    rng = np.random.default_rng(seed)
    whole = random_lattice(rng, null_arcs=True, marked=seed % 3 > 0)
    paths = enumerate_paths(whole)
    lattice, reference = (
        whole.take(np.unique(np.concatenate([paths[i] for i in rng.integers(len(paths), size=size)])))
        for size in (4, 1 + seed % 4)
    )
    had = labelled_paths(lattice)

    merged = merge_reference(lattice, reference)

    assert_well_formed(merged)
    assert sorted(labelled_paths(merged)) == sorted(
        had + [p for p in labelled_paths(reference) if p not in had]
    )


def test_other_times_or_phones_make_another_path_but_a_joining_arc_does_not():
    path = best_path(random_lattice(np.random.default_rng(0)), 0.1)
    respelt = replace(path, marks=replace(path.marks, phone=path.marks.phone + 1))
    assert len(enumerate_paths(merge_reference(path, respelt))) == 2

    def chain(frames, words):
        nodes, zeros = np.arange(len(frames)), np.zeros(len(words))
        arcs = nodes[:-1], nodes[1:], np.array(words), zeros, zeros
        return build_lattice(np.array(frames), *arcs, start=0, finals=nodes[-1:])

    plain, joined = chain([0, 5, 9], [1, 2]), chain([0, 5, 5, 9, 9], [1, -1, 2, -1])
    assert merge_reference(plain, joined) is plain and merge_reference(joined, plain) is joined
    assert len(enumerate_paths(merge_reference(plain, chain([0, 6, 9], [1, 2])))) == 2
    with pytest.raises(ValueError, match="9 frames"):
        merge_reference(plain, chain([0, 5, 8], [1, 2]))
