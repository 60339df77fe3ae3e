import jax
import numpy as np
import pytest

from mbrjax.acoustic import pairs
from mbrjax.acoustic.pairs import accumulate_frames, plan_frames
from tests.support.mixtures import assert_moments, moments, random_gmm, state_scores


def weighted_pairs(sizes, count=3000):
    rng = np.random.default_rng(0)
    gmm, features = random_gmm(rng, sizes), rng.normal(size=(200, 3))
    frame, state = rng.integers(200, size=count), rng.integers(1, len(sizes), size=count)
    weight, dense = rng.normal(size=count), np.zeros((200, len(sizes)))
    np.add.at(dense, (frame, state), weight)
    return gmm, features, dense, plan_frames(gmm, features, frame, state, weight)


@pytest.mark.parametrize(("sizes", "count"), [([1, 1, 1], 3000), ([2, 16, 53, 1, 17], 3000), ([1, 2], 0)])
def test_statistics_match_their_definition(sizes, count):
    gmm, features, dense, batch = weighted_pairs(sizes, count)
    statistics, total = accumulate_frames(gmm, batch)
    assert_moments(statistics, moments(gmm, features, dense), 2e-4)
    np.testing.assert_allclose(total, (dense * state_scores(gmm, features)).sum(), atol=1e-2)


def test_splitting_mixtures_compiles_nothing_new():
    gmm, _, _, batch = weighted_pairs([1, 1, 1])
    accumulate_frames(gmm, batch)
    before = pairs._accumulate_slices._cache_size()
    gmm, _, _, batch = weighted_pairs([4, 20, 9, 3])
    accumulate_frames(gmm, batch)
    assert pairs._accumulate_slices._cache_size() == before


def test_statistics_work_under_jit_add_and_shift():
    gmm, features, dense, batch = weighted_pairs([2, 3])
    statistics, _ = jax.jit(accumulate_frames)(gmm, batch)
    count, first, second = moments(gmm, features, 2 * dense)
    raw = (
        count,
        first + count[:, None] * gmm.mean,
        second + gmm.mean * (2 * first + count[:, None] * gmm.mean),
    )
    assert_moments(sum([statistics, statistics]).shifted(-gmm.mean), raw, 1e-3)
