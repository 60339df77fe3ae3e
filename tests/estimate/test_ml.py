import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture

from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.ml import accumulate_alignments, make_gmm, ml_update
from mbrjax.estimate.split import allocate_gaussians, split_gaussians


def random_gmm(rng, sizes, dim=3):
    log_weight = np.log(np.concatenate([rng.dirichlet(np.full(size, 5.0)) for size in sizes]))
    shape = sum(sizes), dim
    return make_gmm(
        log_weight, rng.normal(size=shape), rng.uniform(1, 2, shape), np.repeat(range(len(sizes)), sizes)
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_three_passes_match_scikit_learn(monkeypatch):
    monkeypatch.setattr("mbrjax.estimate.ml.BATCH_FRAMES", 400)
    rng = np.random.default_rng(0)
    start = gmm = random_gmm(rng, (3, 1, 2))
    state = rng.integers(3, size=900)
    features = (rng.normal(size=(900, 3)) + rng.choice([-1.0, 1.0], (900, 1))).astype(np.float32)
    for _ in range(3):
        stats, _ = accumulate_alignments(gmm, zip(np.split(features, 6), np.split(state, 6), strict=True))
        gmm = ml_update(gmm, stats, variance_floor=1e-9)
    for index, size in enumerate(gmm.sizes):
        own = gmm.state_of == index
        weights = np.exp(np.asarray(start.log_weight, float)[own])
        oracle = GaussianMixture(
            size,
            covariance_type="diag",
            max_iter=3,
            tol=0,
            reg_covar=0,
            weights_init=weights / weights.sum(),
            means_init=np.asarray(start.mean)[own],
            precisions_init=1 / np.asarray(start.variance)[own],
        ).fit(features[state == index].astype(float))
        np.testing.assert_allclose(np.exp(np.asarray(gmm.log_weight)[own]), oracle.weights_, atol=1e-4)
        np.testing.assert_allclose(np.asarray(gmm.mean)[own], oracle.means_, atol=1e-4)
        np.testing.assert_allclose(np.asarray(gmm.variance)[own], oracle.covariances_, atol=1e-4)


def statistics_of(gmm, frames_of_each):
    centred = [frames - mean for frames, mean in zip(frames_of_each, np.asarray(gmm.mean), strict=True)]
    return Statistics(*(np.array([(x**power).sum(0) for x in centred]) for power in range(3))).replace(
        count=np.array([len(x) for x in centred], float)
    )


def test_variances_are_smoothed_and_floored():
    rng = np.random.default_rng(1)
    gmm, frames = random_gmm(rng, (1, 1)), [rng.normal(3, 2, (90, 3)), np.ones((10, 3))]
    stats = statistics_of(gmm, frames)
    floored, smoothed = (
        ml_update(gmm, stats, variance_floor=0.1),
        ml_update(gmm, stats, variance_smoothing=10),
    )
    np.testing.assert_allclose(
        np.asarray(floored.variance)[1], 0.1 * np.concatenate(frames).var(0), rtol=1e-5
    )
    np.testing.assert_allclose(np.asarray(smoothed.variance)[1], 0.9 * frames[0].var(0) / 2, rtol=1e-5)


def test_a_starved_gaussian_goes_and_a_starved_state_stays():
    rng = np.random.default_rng(2)
    gmm = random_gmm(rng, (2, 3))
    updated = ml_update(gmm, statistics_of(gmm, [rng.normal(size=(n, 3)) for n in (0, 2, 30, 1, 10)]))
    assert updated.sizes == (2, 2)
    np.testing.assert_array_equal(np.asarray(updated.mean)[:2], np.asarray(gmm.mean)[:2])
    np.testing.assert_allclose(np.exp(np.asarray(updated.log_weight)[2:]), [0.75, 0.25], rtol=1e-6)


@given(st.integers(0, 1000), st.integers(0, 60))
def test_allocation_matches_dealing_one_at_a_time(seed, total):
    rng = np.random.default_rng(seed)
    sizes, share, limit = rng.integers(1, 4, 6), rng.uniform(1, 5, 6), rng.uniform(0, 12, 6)
    want = sizes.copy()
    while want.sum() < total and (want + 1 <= limit).any():
        want[np.argmax(np.where(want + 1 <= limit, share / want, 0))] += 1
    np.testing.assert_array_equal(allocate_gaussians(sizes, share, limit, total), want)


def test_splitting_keeps_each_states_weight_and_mean():
    rng = np.random.default_rng(3)
    gmm = random_gmm(rng, (1, 3, 2))
    split = split_gaussians(gmm, np.array([4, 3, 3]), rng)

    def totals(model):
        weighted = np.exp(model.log_weight)[:, None] * np.column_stack(
            [np.ones(model.num_gaussians), model.mean]
        )
        return np.add.reduceat(weighted, model.offsets[:-1])

    assert split.sizes == (4, 3, 3)
    np.testing.assert_allclose(totals(split), totals(gmm), atol=1e-5)
    np.testing.assert_allclose(np.exp(split.log_weight)[:4], 0.25, rtol=1e-6)
