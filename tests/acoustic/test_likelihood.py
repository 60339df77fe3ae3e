import jax
import numpy as np
import pytest

from mbrjax.acoustic.likelihood import log_likelihoods, score_frames
from tests.support.mixtures import moments, random_gmm, state_scores

SIZES = [3, 1, 50, 3, 7] + [4] * 40


@pytest.mark.parametrize("frames", [0, 1, 300])
def test_ragged_mixtures_match_scipy(frames):
    rng = np.random.default_rng(0)
    gmm, features = random_gmm(rng, SIZES), rng.normal(size=(frames, 3))
    np.testing.assert_allclose(score_frames(gmm, features), state_scores(gmm, features), atol=1e-4)


def test_features_far_from_zero_lose_no_precision():
    rng = np.random.default_rng(1)
    gmm, features = random_gmm(rng, SIZES), (rng.normal(size=(9, 3)) + 1000).astype(np.float32)
    gmm = gmm.replace(mean=gmm.mean + 1000)
    np.testing.assert_allclose(score_frames(gmm, features), state_scores(gmm, features), atol=1e-4)


def test_vmap_and_gradient():
    rng = np.random.default_rng(2)
    gmm, features = random_gmm(rng, [2, 1, 2]), rng.normal(size=(2, 5, 3))
    scores = jax.jit(jax.vmap(log_likelihoods, (None, 0)))(gmm, features)
    np.testing.assert_allclose(scores[1], state_scores(gmm, features[1]), atol=1e-4)
    gradient = jax.jit(jax.grad(lambda gmm: log_likelihoods(gmm, features[0]).sum()))(gmm)
    count, first, _ = moments(gmm, features[0], np.ones((5, 3)))
    np.testing.assert_allclose(gradient.log_weight, count, atol=1e-4)
    np.testing.assert_allclose(gradient.mean, first / gmm.variance, atol=1e-4)
