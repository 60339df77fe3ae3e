import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.lattice.lattice import NO_WORD
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.pauses import attach_pauses
from tests.support.lattices import assert_well_formed, enumerate_paths, path_words, random_lattice


def described(lattice):
    scores = arc_scores(lattice, 1.0)
    paths = enumerate_paths(lattice)
    return sorted(
        (scores[p].sum(), path_words(lattice, p), lattice.take(np.array(p)).frame_states().tolist())
        for p in paths
    )


@given(st.integers(0, 10**6), st.booleans())
def test_paths_stay_and_inner_pauses_go(seed, null_arcs):
    lattice = random_lattice(np.random.default_rng(seed), null_arcs=null_arcs)
    attached = attach_pauses(lattice)
    assert_well_formed(attached)
    for before, after in zip(described(lattice), described(attached), strict=True):
        assert abs(before[0] - after[0]) < 1e-4 and before[1:] == after[1:]
    inside = (attached.node_frame[attached.src] > 0) & (
        attached.node_frame[attached.dst] < attached.num_frames
    )
    assert not (inside & (attached.word == NO_WORD)).any()
