import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.ebw import choose_d, ebw_step, ebw_update, least_d
from mbrjax.risk.accumulate import MbrStatistics, accumulate
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import random_example, roomy_batch, small_model
from tests.support.mixtures import moments, random_gmm

RNG = np.random.default_rng(0)
GMM = random_gmm(RNG, [3, 1, 4, 2])
FEATURES = RNG.normal(size=(400, 3))
MEAN, VARIANCE = GMM.mean.astype(float), GMM.variance.astype(float)
SEEN = GMM.state_of < 3  # the last state has no data


def gathered(weight):
    return Statistics(*moments(GMM, FEATURES, weight * [1, 1, 1, 0]))


K, MMI_K = RNG.normal(size=(2, 400, 4))
STATS = MbrStatistics(
    *(gathered(K), gathered(np.maximum(-K, 0)).count, gathered(RNG.random((400, 4)))),
    *(gathered(MMI_K), gathered(np.maximum(-MMI_K, 0)).count, 0.0, 400, 0),
)


def raw(stats, i):
    g, first, second = stats.count[i], stats.first[i], stats.second[i]
    return g, first + g * MEAN[i], second + 2 * MEAN[i] * first + g * MEAN[i] ** 2


def textbook(stats, denominator, i, tau, prior, E):
    """Eqs. 5.2.14 and 5.2.15 in raw moments, with D_min from `np.roots`."""
    (g, x, y), mean, variance = raw(stats, i), MEAN[i], VARIANCE[i]
    g, x, y = g + tau, x + tau * prior[0], y + tau * (prior[1] + prior[0] ** 2)
    polynomials = zip(variance, y + g * (variance + mean**2) - 2 * x * mean, g * y - x**2, strict=True)
    d = max(2 * max(0, *(np.roots(each).real.max() for each in polynomials)), E * denominator[i])
    new_mean = (x + d * mean) / (g + d)
    return new_mean, (y + d * (variance + mean**2)) / (g + d) - new_mean**2


def textbook_prior(name, i, base, E):
    g, x, y = raw(STATS.ml, i)
    if name == "map":
        g, x, y = g + 20, x + 20 * base.mean[i], y + 20 * (base.variance[i] + base.mean[i] ** 2)
    estimate = (MEAN[i], VARIANCE[i]) if name == "previous" else (x / g, y / g - (x / g) ** 2)
    return textbook(STATS.mmi, STATS.mmi_denominator, i, 20, estimate, E) if name == "mmi" else estimate


@pytest.mark.parametrize("prior", ["ml", "previous", "map", "mmi"])
@pytest.mark.parametrize(("tau", "E"), [(0, 0.1), (50, 2)])
def test_the_update_is_the_textbooks(prior, tau, E):
    base = GMM.replace(mean=GMM.mean + 0.5)
    updated, report = ebw_step(GMM, STATS, tau=tau, E=E, prior=prior, base=base)
    updated = jax.device_get(updated)
    for i in np.flatnonzero(SEEN):
        want = textbook(STATS.signed, STATS.denominator, i, tau, textbook_prior(prior, i, base, E), E)
        np.testing.assert_allclose([updated.mean[i], updated.variance[i]], want, rtol=1e-4, atol=1e-5)
    assert report.unchanged == 2 and report.floored == 0
    for before, after in zip(jax.tree.leaves(GMM), jax.tree.leaves(updated), strict=True):
        np.testing.assert_allclose(after[~SEEN], before[~SEEN], rtol=1e-5)


def test_kaldis_search_for_d():
    least, usual = np.asarray(least_d(STATS.signed, VARIANCE)), 0.2 * STATS.denominator
    got = np.asarray(choose_d(STATS.signed, VARIANCE, usual, "kaldi"))
    for i in np.flatnonzero(SEEN):
        g, x, y = STATS.signed.count[i], STATS.signed.first[i], STATS.signed.second[i]
        d = usual[i] / 2 if usual[i] / 2 + g > 0 else -1.0001 * g
        while ((y + d * VARIANCE[i]) / (g + d) <= (x / (g + d)) ** 2).any():
            d *= 1.1
        assert got[i] == pytest.approx(2 * d, 1e-5) and d >= least[i]


def test_weights_maximise_poveys_auxiliary_function():
    weights = np.exp(ebw_update(GMM, STATS, weight_tau=0).log_weight)
    numerator = (STATS.signed.count + STATS.denominator)[:3]
    slope = STATS.denominator[:3] / np.exp(GMM.log_weight[:3])
    multiplier = brentq(lambda m: (numerator / (slope + m)).sum() - 1, 1e-6 - slope.min(), 1e6)
    np.testing.assert_allclose(weights[:3], numerator / (slope + multiplier), rtol=1e-4)
    np.testing.assert_allclose(np.bincount(GMM.state_of, weights), 1, rtol=1e-5)
    np.testing.assert_array_equal(ebw_update(GMM, STATS, update_weights=False).log_weight, GMM.log_weight)


def test_damping_shortens_the_step_and_the_floor_is_counted():
    full, half = ebw_update(GMM, STATS), ebw_update(GMM, STATS, damping=2)
    np.testing.assert_allclose(2 * (half.mean - GMM.mean), full.mean - GMM.mean, atol=1e-6)
    floored, report = ebw_step(GMM, STATS, variance_floor=0.9)
    floor = np.minimum(0.9 * GMM.variance.mean(0), GMM.variance)
    np.testing.assert_allclose(floored.variance, np.maximum(full.variance, floor), rtol=1e-6)
    assert report.floored == (full.variance < floor).any(1).sum() > 0


@pytest.mark.parametrize(("prior", "missing"), [("ml", "ml"), ("mmi", "mmi")])
def test_a_prior_without_its_statistics_is_refused(prior, missing):
    with pytest.raises(ValueError, match="gathered for it"):
        ebw_update(GMM, STATS.replace(**{missing: None}), prior=prior)


@pytest.mark.parametrize("criterion", ["mbr", "mmi"])
def test_training_lowers_the_risk(criterion):
    model, settings = small_model(), MbrSettings(criterion=criterion, tau=0, E=4)
    examples = [random_example(model, seed) for seed in range(4)]
    gmm, risks, batch = model.gmm, [], roomy_batch(model, examples, settings)
    for _ in range(4):
        stats = accumulate(gmm, batch, settings)
        gmm, risks = ebw_update(gmm, stats, settings, damping=4), [*risks, float(stats.risk)]
    assert np.all(np.diff(risks) < 0)
