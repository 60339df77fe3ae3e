import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.lattice.build import build_lattice
from tests.support.lattices import (
    assert_well_formed,
    enumerate_paths,
    path_labels,
    path_words,
    random_lattice,
)


def build(frames, arcs, start, finals):
    src, dst = np.array(arcs, int).reshape(-1, 2).T
    zeros = np.zeros(len(src))
    return build_lattice(
        np.array(frames), src, dst, np.arange(len(src)), zeros, zeros, start=start, finals=finals
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_shuffled_lattice_keeps_its_paths(seed):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng, null_arcs=True)
    number, arcs = rng.permutation(lattice.num_nodes), rng.permutation(lattice.num_arcs)
    frames = lattice.node_frame[np.argsort(number)]
    mixed = lattice.rewire(arcs, number[lattice.src[arcs]], number[lattice.dst[arcs]], frames)
    columns = mixed.src, mixed.dst, mixed.word, mixed.acoustic, mixed.lm, mixed.pronunciation, mixed.marks

    built = build_lattice(frames, *columns, start=number[0], finals=[number[-1]])

    def described(graph):
        return sorted((path_labels(graph, path), graph.lm[path].tolist()) for path in enumerate_paths(graph))

    assert_well_formed(built)
    assert described(built) == described(lattice)


def test_dead_ends_go_and_final_nodes_are_joined():
    built = build([0, 0, 4, 7, 9, 3], [(0, 1), (1, 2), (2, 3), (2, 4), (5, 3)], start=1, finals=[2, 3])
    assert_well_formed(built)
    assert sorted(path_words(built, path) for path in enumerate_paths(built)) == [(1,), (1, 2)]
    assert built.num_frames == 7


def test_a_start_that_is_final_gives_an_empty_sentence():
    built = build([0], [], start=0, finals=[0])
    assert_well_formed(built)
    assert built.words == []


@pytest.mark.parametrize(
    ("arcs", "finals", "cause"),
    [
        ([(0, 1), (1, 0), (1, 2)], [2], "cycle"),
        ([(0, 1)], [2], "no path"),
        ([(0, 1)], [], "no path"),
        ([(0, 3)], [2], "does not have"),
        ([(0, 2), (2, 1)], [1], "ends before it starts"),
    ],
)
def test_bad_graphs_are_refused(arcs, finals, cause):
    with pytest.raises(InputError, match=cause):
        build([0, 1, 2], arcs, 0, finals)
