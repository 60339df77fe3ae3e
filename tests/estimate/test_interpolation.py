from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.likelihood import score_frames
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate.interpolation import (
    aligned_scores,
    fit_weights,
    interpolate_gmms,
    interpolate_models,
    map_adapt,
    select_model,
    train_weighted,
)
from tests.support.mixtures import moments, random_gmm, state_scores

rng = np.random.default_rng(0)
GMMS = [random_gmm(rng, sizes) for sizes in ([2, 3], [1, 9], [2, 2])]


def sample(gmm, count, seed=0):
    rng, probability = np.random.default_rng(seed), np.exp(gmm.log_weight, dtype=float)
    drawn = rng.choice(gmm.num_gaussians, count, p=probability / probability.sum())
    return rng.normal(gmm.mean[drawn], np.sqrt(gmm.variance[drawn])).astype(np.float32), gmm.state_of[drawn]


def assert_same(first, second):
    for name in ("log_weight", "mean", "variance"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=2e-4)


@pytest.mark.parametrize("weights", [[0.2, 0.5, 0.3], [0, 1, 0]])
def test_the_merged_density_is_the_weighted_sum(weights):
    features, merged = sample(GMMS[0], 20)[0], interpolate_gmms(GMMS, weights)
    want = np.log(np.exp([state_scores(gmm, features) for gmm in GMMS]).T @ weights).T
    assert merged.sizes == (5, 14)
    np.testing.assert_allclose(score_frames(merged, features), want, atol=1e-4)


def test_em_recovers_the_share_of_each_source():
    speech = [sample(gmm, count) for gmm, count in zip(GMMS, [6000, 3000, 1000], strict=True)]
    features, states = speech[2]
    want = [state_scores(gmm, features)[np.arange(1000), states] for gmm in GMMS]
    np.testing.assert_allclose(aligned_scores(GMMS, speech[2:]).T, want, atol=1e-4)
    np.testing.assert_allclose(fit_weights(GMMS, speech), [0.6, 0.3, 0.1], atol=0.02)
    np.testing.assert_allclose(fit_weights(GMMS, []), 1 / 3)


def test_selection_finds_the_source():
    backgrounds = [random_gmm(np.random.default_rng(seed), [4]) for seed in range(3)]
    assert [select_model(backgrounds, [sample(own, 200)[0]]) for own in backgrounds] == [0, 1, 2]


def test_models_must_share_their_states_and_have_their_transitions_averaged():
    phones = type("Phones", (), {"names": ("a",)})
    hmms = HmmSet(
        phones, np.zeros((1, 1, 1), int), np.array([[0, 1]]), np.zeros(1, int), np.log([[[0.2, 0.8]]])
    )
    first = AcousticModel(GMMS[0], hmms)
    second = AcousticModel(GMMS[1], replace(hmms, log_transitions=np.log([[[0.6, 0.4]]])))
    mixed = interpolate_models([first, second, first], [0.75, 0.25, 0])
    assert np.exp(mixed.hmms.log_transitions).ravel() == pytest.approx([0.3, 0.7]) and mixed.gmm.sizes == (
        3,
        12,
    )
    with pytest.raises(InputError, match="model 2: its phones, tree or dimension differ"):
        interpolate_models(
            [first, AcousticModel(GMMS[1], replace(hmms, states=np.array([[1, 0]])))], [0.5, 0.5]
        )


def test_map_maximises_the_penalised_likelihood():
    prior, data = (
        Gmm(np.zeros(1), np.zeros((1, 1)), np.ones((1, 1)), (1,)),
        np.array([[1.0], [2], [3], [2], [2]]),
    )
    stats = Statistics(*moments(prior, data, np.ones((5, 1))))

    def loss(point):
        mean, variance = point
        return 15 * np.log(variance) + (((data - mean) ** 2).sum() + 10 * (1 + mean**2)) / variance

    best = minimize(loss, [0, 1], bounds=[(None, None), (0.1, None)]).x
    for tau, want in [(10, best), (10, [0.6667, 1.6889]), (0, [2, 0.4]), (1e9, [0, 1])]:
        adapted = map_adapt(prior, stats, tau)
        assert [adapted.mean.item(), adapted.variance.item()] == pytest.approx(want, abs=1e-4)
    adapted = map_adapt(prior, stats, 10, means_only=True)
    assert [adapted.mean.item(), adapted.variance.item()] == pytest.approx([0.6667, 1], abs=1e-4)


@pytest.mark.parametrize("tau", [0, 10])
def test_map_moves_weights_and_leaves_an_unseen_state_alone(tau):
    prior = GMMS[0]
    stats = Statistics(*moments(prior, sample(prior, 30)[0], np.tile([1, 0], (30, 1))))
    adapted, old = map_adapt(prior, stats, tau), np.exp(prior.log_weight)
    want = [*(tau * old[:2] + stats.count[:2]) / (tau + 30), *old[2:]]
    np.testing.assert_allclose(np.exp(adapted.log_weight), want, rtol=1e-5)
    np.testing.assert_allclose(
        [adapted.mean[2:], adapted.variance[2:]], [prior.mean[2:], prior.variance[2:]], 1e-5
    )


def test_source_weights_act_as_copies_of_the_data():
    one, other = sample(GMMS[0], 500), sample(GMMS[2], 400)

    def trained(sources, weights):
        return train_weighted(GMMS[0], sources, weights, 2)

    assert_same(trained([[one], [other]], [0.5, 0.5]), trained([[one, other]], [1]))
    assert_same(trained([[one], [other]], [1, 0]), trained([[one]], [1]))
    assert_same(trained([[one], [other]], [0.75, 0.25]), trained([[one], [other]], [30, 10]))
    assert_same(trained([[one], [other] * 3], [3, 1]), trained([[one, other]], [1]))
