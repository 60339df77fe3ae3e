from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.affine import free_entries, identity
from mbrjax.estimate.linear_regression import Classes, mbrlr_update, mllr_update, plan_regression
from mbrjax.estimate.regression_tree import grow_regression_tree, silent_gaussians
from mbrjax.features.transforms import apply_transform
from tests.support.examples import small_model
from tests.support.mixtures import random_gmm
from tests.support.speakers import planted_transform

GMM = random_gmm(np.random.default_rng(0), [3] * 100)
LEAF = np.random.default_rng(1).permutation(np.repeat([0, 1, 2], [150, 100, 50]))
REGRESSORS = plan_regression(GMM, LEAF)
NESTED = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 1]], bool)  # leaf 2 takes the node over itself and leaf 1


def classes_of(form="full", pool=None):
    return Classes(np.arange(3), np.eye(3, dtype=bool) if pool is None else pool, free_entries(form, 3, 2))


def means_of(transforms):
    return SpeakerTransform(means=np.asarray(transforms), class_of=LEAF).adapt_gmm(GMM).mean


def about(transforms, count, raw_first):
    first = raw_first - count[:, None] * means_of(transforms)
    return Statistics(*(np.float32(moment) for moment in (count, first, np.zeros_like(first))))


def situation(seed, form="full"):
    """Return transforms, and raw ML and signed moments with a D."""
    rng, free = np.random.default_rng(seed), free_entries(form, 3, 2)
    transforms = np.stack([np.where(free, planted_transform(rng), identity(3)) for _ in range(3)])
    count, signed = rng.gamma(1, 5, 300), rng.normal(size=300)
    ml = count, count[:, None] * (GMM.mean + rng.normal(0.5, 1, (300, 3)))
    return transforms, ml, (signed, rng.normal(0.3, 1, (300, 3))), np.float32(2 * abs(signed) + 0.1)


def optimum(members, count, first, form):
    """Maximise the auxiliary function Σ (z μ̂ − c μ̂² / 2) / σ² over one transform."""
    free = free_entries(form, 3, 2)

    def transform_of(values):
        transform = identity(3, float)
        transform[free] += values
        return transform

    def cost(values):
        mean = apply_transform(GMM.mean.astype(float), transform_of(values))
        return ((count[:, None] * mean / 2 - first) * mean / GMM.variance)[members].mean()

    return transform_of(minimize(cost, np.zeros(free.sum()), tol=1e-9).x)


@pytest.mark.parametrize("form", ["full", "block", "bias"])
def test_mllr_agrees_with_a_numerical_optimiser_and_pools_a_node_s_leaves(form):
    transforms, ml, _, _ = situation(0, form)
    got = mllr_update(REGRESSORS, classes_of(form, NESTED), transforms, about(transforms, *ml))
    np.testing.assert_allclose(got, [optimum(pool[LEAF], *ml, form) for pool in NESTED], atol=2e-4)


@pytest.mark.parametrize("tau", [0.0, 0.3])
@pytest.mark.parametrize("form", ["full", "block", "bias"])
def test_mbrlr_agrees_with_a_numerical_optimiser(form, tau):
    transforms, ml, signed, d = situation(1, form)
    prior = about(transforms, *ml).scaled(tau) if tau else None
    got = mbrlr_update(REGRESSORS, classes_of(form), transforms, about(transforms, *signed), d, prior)
    count, first = signed[0] + d + tau * ml[0], signed[1] + d[:, None] * means_of(transforms) + tau * ml[1]
    np.testing.assert_allclose(
        got, [optimum(leaf == LEAF, count, first, form) for leaf in range(3)], atol=2e-4
    )


def test_mbrlr_with_a_large_tau_is_mllr():
    transforms, ml, signed, d = situation(2)
    ml, signed, classes = about(transforms, *ml), about(transforms, *signed), classes_of(pool=NESTED)
    got = mbrlr_update(REGRESSORS, classes, transforms, signed, d, ml.scaled(1e6))
    np.testing.assert_allclose(got, mllr_update(REGRESSORS, classes, transforms, ml), atol=1e-4)


@pytest.mark.parametrize("d_scale", [0, 1])
def test_mbrlr_with_zero_statistics_keeps_its_transform(d_scale):
    transforms, _, _, d = situation(3)
    got = mbrlr_update(REGRESSORS, classes_of(pool=NESTED), transforms, Statistics.zeros(GMM), d_scale * d)
    np.testing.assert_array_equal(got, transforms)


def test_planted_transforms_are_recovered_for_a_batch_of_speakers():
    planted = np.stack([situation(seed)[0] for seed in (4, 5)])
    start, count = np.broadcast_to(identity(3), planted.shape), situation(6)[1][0]
    stats = [about(start[0], count, count[:, None] * means_of(own)) for own in planted]
    stacked = jax.tree.map(lambda *moments: np.stack(moments), *stats)
    got = jax.vmap(mllr_update, (None, None, 0, 0))(REGRESSORS, classes_of(), start, stacked)
    np.testing.assert_allclose(got, planted, atol=1e-4)


def test_the_tree_parts_silence_from_speech_and_then_finds_clusters():
    model = small_model()
    silent = silent_gaussians(model)
    assert np.unique(model.gmm.state_of[silent]).tolist() == [0, 1, 2, 12]
    np.testing.assert_array_equal(grow_regression_tree(model, 2).leaf_of, silent)
    far = ~silent & (np.arange(len(silent)) % 2 == 0)
    tree = grow_regression_tree(
        replace(model, gmm=model.gmm.replace(mean=model.gmm.mean + 50 * far[:, None])), 3
    )
    assert len(set(zip(tree.leaf_of, silent, far, strict=True))) == 3
    assert grow_regression_tree(model, 1).holds.tolist() == [[True]]
    assert grow_regression_tree(model, 200).holds.shape == (2 * len(silent) - 1, len(silent))


def test_a_gaussian_takes_the_lowest_node_that_has_the_frames_and_is_not_singular():
    model = small_model()
    tree, mean = grow_regression_tree(model, 8), model.gmm.mean
    occupancy = np.random.default_rng(0).uniform(5, 15, len(mean))
    for form, least in ("bias", 1), ("full", 4):
        chosen = tree.choose_nodes(mean, occupancy, free_entries(form, 3, 1), 25)
        for leaf, node in enumerate(chosen):
            above = [tree.members[at] for at in np.flatnonzero(tree.holds[:, leaf])]
            able = [len(own) for own in above if occupancy[own].sum() >= 25 and len(own) >= least]
            assert tree.holds[node, leaf] and len(tree.members[node]) == min(able)
