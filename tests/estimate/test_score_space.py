from dataclasses import replace
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_expit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.estimate.score_space import fit_projection, gradients, score_vectors
from mbrjax.estimate.word_hmm import WordHmm, adapt_hmm, discriminate, mmi_statistics, train_hmm


def random_hmm(rng, sizes):
    weight = np.concatenate([rng.dirichlet(np.ones(size)) for size in sizes])
    shape = len(weight), 2
    gmm = Gmm(np.log(weight), rng.normal(size=shape), rng.uniform(0.5, 2, shape), sizes)
    return WordHmm(gmm, rng.uniform(0.2, 0.8, len(sizes)))


def enumerated(hmm, frames, mean, variance, xp=np):
    """log p(frames), summed over every sequence of states."""
    exponent = ((frames[:, None] - mean) ** 2 / variance + xp.log(2 * np.pi * variance)).sum(2)
    emission = xp.exp(hmm.gmm.log_weight - exponent / 2) @ np.eye(len(hmm.stay))[hmm.gmm.state_of]
    cuts = combinations(range(1, len(frames)), len(hmm.stay) - 1)
    lengths = np.array([np.diff([0, *cut, len(frames)]) for cut in cuts])
    states = np.array([np.repeat(np.arange(len(own)), own) for own in lengths])
    transitions = (hmm.stay ** (lengths - 1) * (1 - hmm.stay)).prod(1)
    return xp.log(emission[np.arange(len(frames)), states].prod(1) @ transitions)


def differences(function, at):
    steps = 1e-6 * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-6


def test_the_worked_example():
    column = np.array([[0, 1, 1.5, 2.5], [1, 0.5, 0.5, 1]])[..., None]
    hmm = WordHmm(Gmm(np.log([0.3, 0.7, 0.6, 0.4]), *column, (2, 2)), np.full(2, 0.5))
    segments = [np.array([[0.2], [0.9], [1.7]])]
    log_likelihood, gradient = gradients(hmm, segments, "means")
    np.testing.assert_allclose(log_likelihood, -4.305959, atol=1e-6)
    np.testing.assert_allclose(
        hmm.align(segments)[1].reshape(3, 2, 2).sum((0, 2)), [1.626627, 1.373373], atol=1e-6
    )
    np.testing.assert_allclose(gradient, [[0.167685, -1.127527, -0.082263, -0.304631]], atol=1e-6)


@pytest.mark.parametrize("sizes", [(2, 1, 3), (2,)])
def test_scores_are_derivatives_of_the_enumerated_likelihood(sizes):
    rng = np.random.default_rng(1)
    hmm, frames = random_hmm(rng, sizes), rng.normal(size=(6, 2))
    mean, variance = hmm.gmm.mean, hmm.gmm.variance
    by_mean = differences(lambda at: enumerated(hmm, frames, at, variance), mean)
    by_variance = differences(lambda at: enumerated(hmm, frames, mean, at), variance)
    by_transform = differences(
        lambda w: enumerated(hmm, frames, mean @ w[:, :2].T + w[:, 2], variance), np.eye(2, 3)
    )
    for scores, want in {
        "means": by_mean,
        "variances": [*by_mean, *by_variance],
        "transform": by_transform,
    }.items():
        log_likelihood, gradient = gradients(hmm, [frames], scores)
        np.testing.assert_allclose(log_likelihood, enumerated(hmm, frames, mean, variance))
        np.testing.assert_allclose(gradient[0], want, atol=1e-7)
    with jax.enable_x64(True):
        automatic = jax.jit(jax.grad(lambda at: enumerated(hmm, frames, at, variance, jnp)))(mean)
    np.testing.assert_allclose(gradients(hmm, [frames], "means")[1][0], np.ravel(automatic), atol=1e-10)


def test_swapping_words_negates_the_vector_and_other_segments_change_nothing():
    rng = np.random.default_rng(2)
    hmms = random_hmm(rng, (2, 1, 3)), random_hmm(rng, (1, 1))
    segments = [rng.normal(size=(length, 2)) for length in (7, 1, 3)]  # one is too short for either word
    vectors, swapped = score_vectors(hmms, segments), score_vectors(hmms[::-1], segments)
    np.testing.assert_allclose(swapped, -vectors[:, [0, *range(13, 17), *range(1, 13)]])
    np.testing.assert_allclose(vectors, [score_vectors(hmms, [each])[0] for each in segments])
    np.testing.assert_allclose(7 * vectors[0, 1:13], gradients(hmms[0], segments[:1], "means")[1][0])
    assert abs(vectors).max() < 100


@pytest.mark.parametrize("power", [1, 2])
def test_projection_standardises_and_keeps_the_ratio_and_the_best_dimensions(power):
    rng, labels = np.random.default_rng(3), np.repeat([1.0, -1.0], [12, 8])
    vectors = (rng.normal(size=(20, 22)) + labels[:, None] * rng.random(22)) * rng.uniform(0.1, 9, 22)
    vectors[:, 0], vectors[:, 21] = rng.normal(size=20), 4.0
    standard = (vectors - vectors.mean(0))[:, :21] / vectors.std(0, ddof=1)[:21]
    first, second = standard[:12, 1:], standard[12:, 1:]
    merit = abs(first.mean(0) - second.mean(0)) ** power / (first.var(0, ddof=1) + second.var(0, ddof=1))
    kept = [0, *sorted(1 + np.argsort(-merit)[:5])]
    np.testing.assert_allclose(
        fit_projection(vectors, labels, 0.25, squared=power == 2)(vectors), standard[:, kept]
    )


def test_mmi_statistics_are_the_gradient_of_the_log_sigmoid():
    rng = np.random.default_rng(4)
    hmms, labels = [random_hmm(rng, (2, 1)), random_hmm(rng, (1, 2))], np.array([1.0, -1.0, 1.0])
    segments = list(rng.normal(size=(3, 4, 2)))

    def objective(first, second):
        return log_expit(0.3 * labels * (first.align(segments)[0] - second.align(segments)[0])).sum()

    for index, (signed, _) in enumerate(mmi_statistics(hmms, segments, labels, 0.3)):
        gmm = hmms[index].gmm

        def moved(mean, index=index, gmm=gmm):
            return objective(
                *hmms[:index], replace(hmms[index], gmm=gmm.replace(mean=mean)), *hmms[index + 1 :]
            )

        np.testing.assert_allclose(
            (0.3 * signed.first / gmm.variance).ravel(), differences(moved, gmm.mean), atol=1e-7
        )
    assert objective(*discriminate(hmms, segments, labels)) > objective(*hmms)


def test_training_finds_planted_states_and_mllr_a_planted_shift():
    rng, means = np.random.default_rng(5), np.array([[-4.0, 0], [0, 4], [4, -2]])
    states = [np.repeat(np.arange(3), rng.geometric([0.2, 0.5, 0.3])) for _ in range(200)]
    segments = [(means[own] + rng.normal(size=(len(own), 2))).astype(np.float32) for own in states]
    hmm = train_hmm(segments, 3, 1)
    np.testing.assert_allclose(hmm.gmm.mean, means, atol=0.2)
    np.testing.assert_allclose(hmm.stay, [0.8, 0.5, 0.7], atol=0.06)
    np.testing.assert_allclose(
        adapt_hmm(hmm, [each + 0.7 for each in segments]).gmm.mean, means + 0.7, atol=0.2
    )
    assert train_hmm(segments, 3, 3).gmm.sizes == (3, 3, 3)
