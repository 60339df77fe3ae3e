"""Random GMMs, and their likelihoods and statistics straight from the definitions."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from mbrjax.acoustic.gmm import Gmm


def random_gmm(rng, sizes, dim=3, dtype=np.float32):
    weight = np.concatenate([rng.dirichlet(np.full(size, 3.0)) for size in sizes])
    mean, variance = rng.normal(size=(len(weight), dim)), rng.uniform(0.5, 2, (len(weight), dim))
    return Gmm(np.log(weight).astype(dtype), mean.astype(dtype), variance.astype(dtype), tuple(sizes))


def component_scores(gmm, features):
    mean, deviation = np.asarray(gmm.mean, float), np.sqrt(np.asarray(gmm.variance, float))
    return np.asarray(gmm.log_weight) + norm.logpdf(features[:, None], mean, deviation).sum(-1)


def state_scores(gmm, features):
    by_state = np.split(component_scores(gmm, features), gmm.offsets[1:-1], axis=1)
    return np.stack([logsumexp(scores, axis=1) for scores in by_state], axis=1)


def moments(gmm, features, weight):
    """Return (count, first, second) about the means, for a [frames, states] matrix of weights."""
    posterior = np.exp(component_scores(gmm, features) - state_scores(gmm, features)[:, gmm.state_of])
    occupancy = posterior * weight[:, gmm.state_of]
    centred = features[:, None] - np.asarray(gmm.mean, float)
    return occupancy.sum(0), *(np.einsum("tg,tgd->gd", occupancy, centred**power) for power in (1, 2))


def assert_moments(statistics, want, tolerance=1e-4):
    for got, expected in zip((statistics.count, statistics.first, statistics.second), want, strict=True):
        np.testing.assert_allclose(got, expected, rtol=tolerance, atol=tolerance)
