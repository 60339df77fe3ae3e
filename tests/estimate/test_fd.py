import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.fd import fd_step, phone_d
from mbrjax.settings.fd import FdSettings
from mbrjax.settings.mbr import MbrSettings
from tests.support.mixtures import moments, random_gmm
from tests.support.selection import statistics_of

GMM, PHONE = random_gmm(np.random.default_rng(0), [2, 2, 3, 2]), np.int32([0, 1, 1, 2])
UNSMOOTHED = MbrSettings(weight_tau=0, variance_floor=0)


def sides(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(200, 3))
    return [Statistics(*moments(GMM, features, rng.dirichlet(np.full(4, 0.2), 200))) for _ in range(2)]


@given(st.integers(0, 1000))
def test_a_phones_d_is_its_largest_root_at_which_a_variance_vanishes(seed):
    stats = statistics_of(*sides(seed))
    raw = jax.tree.map(np.float64, stats.signed).shifted(-GMM.mean)
    n, x, s, mean, v = raw.count[:, None], raw.first, raw.second, GMM.mean, GMM.variance
    coefficients = np.stack([v, s + n * (v + mean**2) - 2 * mean * x, n * s - x**2], -1)
    roots = np.array([[np.roots(each).real.max() for each in row] for row in coefficients]).max(1)
    phone, d = PHONE[GMM.state_of], np.asarray(phone_d(GMM, stats, PHONE, 1.0))
    np.testing.assert_allclose(d, [max(roots[phone == own].max(), 0) for own in phone], rtol=1e-4, atol=1e-4)

    def variances(d):
        return (s + d[:, None] * (v + mean**2)) / (n + d[:, None]) - (
            (x + d[:, None] * mean) / (n + d[:, None])
        ) ** 2

    np.testing.assert_allclose(variances(roots).min(1), 0, atol=1e-2)
    assert (variances(1.01 * d + 0.01) > 0).all()


@pytest.mark.parametrize(("factor", "want"), [(2, (0.677469, 0.465675)), (4, (0.594314, 0.723882))])
def test_a_worked_example(factor, want):
    gmm = Gmm(np.float32([0, 0]), np.float32([[0.5]] * 2), np.float32([[1]] * 2), (1, 1))
    signed = Statistics(np.full(2, 2.0), np.full((2, 1), 4.0), np.full((2, 1), -3.0)).shifted(gmm.mean)
    stats = statistics_of(signed, jax.tree.map(np.zeros_like, signed))
    new, _ = fd_step(gmm, stats, np.int32([0, 1]), MbrSettings(), FdSettings(d_factor=factor))
    assert (new.mean[0, 0], new.variance[0, 0]) == pytest.approx(want, abs=1e-5)


def test_no_denominator_gives_baum_welch():
    numerator, _ = sides(0)
    stats = statistics_of(numerator, jax.tree.map(np.zeros_like, numerator))
    new, _ = fd_step(GMM, stats, PHONE, UNSMOOTHED, FdSettings())
    shift, count = numerator.first / numerator.count[:, None], numerator.count
    np.testing.assert_allclose(new.mean, GMM.mean + shift, atol=1e-5)
    np.testing.assert_allclose(new.variance, numerator.second / count[:, None] - shift**2, atol=1e-5)
    np.testing.assert_allclose(
        np.exp(new.log_weight), count / np.bincount(GMM.state_of, count)[GMM.state_of], atol=1e-5
    )


@pytest.mark.parametrize("rule", ["povey", "merialdo", "plain"])
def test_equal_sides_change_nothing(rule):
    side, _ = sides(0)
    new, _ = fd_step(GMM, statistics_of(side, side), PHONE, UNSMOOTHED, FdSettings(weight_rule=rule))
    for got, want in zip(*map(jax.tree.leaves, (new, GMM)), strict=True):
        np.testing.assert_allclose(got, want, atol=1e-5)


def test_a_large_d_is_a_step_along_the_gradient():
    stats = statistics_of(*sides(1))
    new, _ = fd_step(GMM, stats, 0 * PHONE, UNSMOOTHED, FdSettings(d_factor=500))
    d = np.asarray(phone_d(GMM, stats, 0 * PHONE, 500.0))[:, None]
    np.testing.assert_allclose(new.mean - GMM.mean, stats.signed.first / d, rtol=0.01, atol=1e-6)


OLD = np.array([0.1, 0.9, 0.1, 0.9, 0.2, 0.3, 0.5, 0.1, 0.9])
NUMERATOR = 10 * np.array([1.0, 1, 1, 1, 4, 3, 3, 2, 8])
DENOMINATOR = 10 * np.array([0.5, 0.5, 0.1, 0.1, 1, 4, 2, 0.3, 0.7])


def weights_by(rule):
    zeros = np.zeros_like(GMM.mean)
    stats = statistics_of(Statistics(NUMERATOR, zeros, zeros), Statistics(DENOMINATOR, zeros, zeros))
    gmm = GMM.replace(log_weight=np.float32(np.log(OLD)))
    return np.exp(fd_step(gmm, stats, PHONE, UNSMOOTHED, FdSettings(weight_rule=rule))[0].log_weight)


def test_poveys_rule_maximises_its_auxiliary_function():
    best = minimize(
        lambda c: (DENOMINATOR / OLD) @ c - NUMERATOR @ np.log(c),
        OLD,
        jac=lambda c: DENOMINATOR / OLD - NUMERATOR / c,
        method="SLSQP",
        bounds=[(1e-3, 1)] * 9,
        constraints={"type": "eq", "fun": lambda c: np.bincount(GMM.state_of, c) - 1},
        tol=1e-14,
    )
    got = weights_by("povey")
    np.testing.assert_allclose(got, best.x, atol=1e-6)
    np.testing.assert_allclose(
        got[[0, 2, 4, 5, 7]], [0.176707, 0.393893, 0.44792, 0.173777, 0.168818], atol=2e-6
    )


def test_the_plain_rule_follows_the_gradient_where_merialdos_opposes_it():
    plain, merialdo = weights_by("plain"), weights_by("merialdo")
    assert merialdo[7] < OLD[7] < plain[7]
    grown = OLD[7:] * (np.array([170, 73 / 0.9]) + 2 * 10 / 0.3)  # C comes from another state
    np.testing.assert_allclose(plain[7:], grown / grown.sum(), rtol=1e-5)
    grown = OLD[7:] * (np.array([-0.1, 0.1]) + 2 * (4 / 7 - 0.3))
    np.testing.assert_allclose(merialdo[7:], grown / grown.sum(), rtol=1e-5)
