from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from mbrjax.estimate.affine import compose, free_entries, identity
from mbrjax.estimate.cmllr import accumulate_cmllr, cmllr_update, estimate_cmllr
from mbrjax.features.transforms import apply_transform
from mbrjax.settings.adapt import AdaptSettings
from tests.support.examples import small_model, written_lattice
from tests.support.mixtures import component_scores, state_scores
from tests.support.speakers import draw_frames, planted_transform

MODEL = small_model()
SETTINGS = AdaptSettings(method="cmllr", blocks=2, min_frames=1000)


def speech(phones, frames=30, seed=0):
    alignment = written_lattice(MODEL, [(0, 1, 0, [(phone, frames) for phone in phones])])
    return draw_frames(np.random.default_rng(seed), MODEL.gmm, alignment.frame_states()), alignment


@pytest.mark.parametrize("form", ["full", "block", "bias"])
def test_the_update_agrees_with_a_numerical_optimiser(form):
    rng, gmm = np.random.default_rng(1), small_model(np.float64).gmm
    state, weight = rng.integers(0, gmm.num_states, 200), rng.random(200)
    frames = apply_transform(draw_frames(rng, gmm, state), planted_transform(rng, size=0.3))
    posterior = np.exp(component_scores(gmm, frames) - state_scores(gmm, frames)[:, gmm.state_of])
    occupancy, free = weight[:, None] * posterior * (gmm.state_of == state[:, None]), free_entries(form, 3, 2)

    def transform_of(values):
        transform = identity(3, float)
        transform[free] += values
        return transform

    def cost(values):
        transform = transform_of(values)
        fit = (occupancy * component_scores(gmm, apply_transform(frames, transform))).sum()
        return -fit / weight.sum() - np.linalg.slogdet(transform[:, :3])[1]

    with jax.enable_x64(True):
        origin = frames.mean(0)
        got = cmllr_update(accumulate_cmllr(gmm, frames, state, weight, origin), origin, free)
    np.testing.assert_allclose(got, transform_of(minimize(cost, np.zeros(free.sum()), tol=1e-8).x), atol=1e-3)


def test_a_planted_transform_is_undone_far_from_the_origin():
    frames, alignment = speech([1, 2, 3] * 2000, frames=3)
    planted = planted_transform(np.random.default_rng(2))
    far = replace(MODEL, gmm=MODEL.gmm.replace(mean=MODEL.gmm.mean + 100))
    heard = apply_transform(frames, planted) + 100
    transform, choice = estimate_cmllr(far, [heard], [alignment], replace(SETTINGS, iterations=20))
    assert choice.describe("fMLLR") == "full fMLLR"
    np.testing.assert_allclose(compose(transform, planted)[:, :3], np.eye(3), atol=0.05)
    assert np.abs(apply_transform(heard, transform) - 100 - frames).mean() < 0.05


def test_frames_of_no_weight_count_for_nothing():
    (frames, alignment), (junk, _) = speech([1, 2, 3] * 15), speech([3, 1, 1] * 15, seed=1)
    weights = [np.ones(len(frames)), np.zeros(len(junk))]
    both, _ = estimate_cmllr(MODEL, [frames, 9 * junk], [alignment] * 2, SETTINGS, weights=weights)
    np.testing.assert_array_equal(both, estimate_cmllr(MODEL, [frames], [alignment], SETTINGS)[0])


@pytest.mark.parametrize(
    ("phones", "spoil", "form", "reason"),
    [
        ([1, 2] * 10, lambda x: x, "block", "only 600 frames of speech"),
        ([1, 2] * 2 + [0] * 50, lambda x: x, "bias", "only 120 frames of speech"),
        ([1], lambda x: x, None, "only 30 frames of speech"),
        ([0] * 50, lambda x: x, None, "no speech"),
        ([1, 2] * 20, lambda x: x[:, [0, 1, 0]], "block", "singular statistics"),
        ([1, 2] * 20, np.ones_like, "bias", "singular statistics"),
        ([1, 2] * 20, lambda x: x * np.nan, None, "the statistics are not finite"),
    ],
)
def test_poor_data_gets_a_simpler_transform(phones, spoil, form, reason):
    frames, alignment = speech(phones)
    transform, choice = estimate_cmllr(MODEL, [spoil(frames)], [alignment], SETTINGS)
    assert (choice.form, choice.reason) == (form, reason)
    assert np.isfinite(transform).all()
    np.testing.assert_array_equal(transform != identity(3), free_entries(form, 3, 2))
