from itertools import combinations

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from mbrjax.acoustic.gmm import Gmm
from mbrjax.errors import InputError
from mbrjax.estimate.reduction import Gaussians, background_gmm, expected_scores, merge_cost, reduce_gmm
from mbrjax.settings.interpolation import ReductionSettings
from tests.support.mixtures import random_gmm

GRID = np.linspace(-30, 30, 6001)
RUNNALLS = ReductionSettings(clustering="none")


def line(weight, mean, variance=1.0):
    mean = np.array(mean, np.float32)[:, None]
    variance = np.float32(variance).reshape(-1, 1) + 0 * mean
    return Gmm(np.log(weight, dtype=np.float32), mean, variance, (len(weight),))


def parts(gmm, state=0):
    whole = Gaussians(np.exp(gmm.log_weight), np.asarray(gmm.mean), np.asarray(gmm.variance))
    return whole.take(gmm.state_of == state)


def moments(mixture):
    weight, mean, variance = (np.asarray(field, float) for field in mixture)
    centre = weight @ mean / weight.sum()
    return weight.sum(), centre, weight @ (variance + (mean - centre) ** 2) / weight.sum()


def densities(mixture):
    return norm.pdf(GRID, mixture.mean, np.sqrt(mixture.variance))


def integral(values):
    return np.trapezoid(values, GRID)


def divergence(first, second):
    f, g = (each.weight @ densities(each) + 1e-300 for each in (first, second))
    return integral(f * np.log(f / g))


def objective(gmm, reduced, sharpness=1):
    given, reduced = parts(gmm), parts(reduced)
    scores = norm.logpdf(given.mean[:, None], reduced.mean, np.sqrt(reduced.variance))
    scores = (scores - given.variance[:, None] / reduced.variance / 2).sum(-1)
    return given.weight @ logsumexp(sharpness * scores, b=reduced.weight, axis=1)


@pytest.mark.parametrize(
    ("settings", "mean", "variance", "reached"),
    [
        (RUNNALLS, [0.5, 4], [1.25, 1], -2.1610),
        (ReductionSettings(iterations=1, sharpness=1), [0.5226, 3.9808], [1.3371, 1.0579], None),
        (ReductionSettings(sharpness=1), [0.5468, 3.9700], None, -2.1591),
    ],
)
def test_the_worked_example(settings, mean, variance, reached):
    gmm = line([0.25, 0.25, 0.5], [0, 1, 4])
    reduced = reduce_gmm(gmm, [2], settings)
    found = parts(reduced).take(np.argsort(np.ravel(reduced.mean)))
    assert found.mean.ravel() == pytest.approx(mean, abs=1e-4)
    assert variance is None or found.variance.ravel() == pytest.approx(variance, abs=1e-4)
    assert reached is None or objective(gmm, reduced) == pytest.approx(reached, abs=1e-4)


def test_expected_scores_and_the_bound_on_a_merge_agree_with_quadrature():
    mixture = parts(line([0.2, 0.3, 0.5], [0, 1, 4], [0.5, 2, 1]))
    logs = norm.logpdf(GRID, mixture.mean, np.sqrt(mixture.variance))
    want = integral(densities(mixture)[:, None] * logs)
    np.testing.assert_allclose(jax.jit(expected_scores)(mixture, mixture), want, rtol=1e-5)
    for i, j in combinations(range(3), 2):
        merged = zip(mixture.take([3 - i - j]), moments(mixture.take([i, j])), strict=True)
        after = Gaussians(*(np.concatenate([old, [new]]) for old, new in merged))
        assert 0 < divergence(mixture, after) <= jax.jit(merge_cost)(mixture.take(i), mixture.take(j))


def test_runnalls_equals_a_search_over_all_pairs_in_every_state():
    gmm, sizes = random_gmm(np.random.default_rng(0), [7, 3, 12, 8]), [2, 5, 4, 1]
    reduced = reduce_gmm(gmm, sizes, RUNNALLS)
    assert reduced.sizes == (2, 3, 4, 1)
    for state, size in enumerate(sizes):
        given = parts(gmm, state)
        groups = [(index,) for index in range(len(given.weight))]

        def spread(group, given=given):
            weight, _, variance = moments(given.take(list(group)))
            return weight * np.log(variance).sum()

        while len(groups) > size:
            a, b = min(combinations(groups, 2), key=lambda p: spread(p[0] + p[1]) - sum(map(spread, p)))
            groups = [group for group in groups if group not in (a, b)] + [a + b]
        want = sorted((moments(given.take(list(group))) for group in groups), key=lambda each: each[0])
        found = parts(reduced, state)
        for got, expected in zip(found.take(np.argsort(found.weight)), zip(*want, strict=True), strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("start", "clustering"), [("runnalls", "soft"), ("prune", "hard"), ("split", "hard"), ("split", "soft")]
)
def test_clustering_reaches_the_size_and_keeps_each_states_moments(start, clustering):
    gmm, sizes = random_gmm(np.random.default_rng(1), [8, 8, 5, 7]), (7, 3, 1, 5)
    gmm = gmm.replace(mean=gmm.mean + 100)
    reduced = reduce_gmm(gmm, sizes, ReductionSettings(start, clustering))
    assert reduced.sizes == sizes
    for state in range(4):
        for got, want in zip(moments(parts(reduced, state)), moments(parts(gmm, state)), strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-4)


def test_pruning_keeps_the_heaviest():
    kept = parts(reduce_gmm(line([0.1, 0.6, 0.3], [0, 1, 2]), [2], ReductionSettings("prune", "none")))
    assert kept.weight == pytest.approx([2 / 3, 1 / 3]) and kept.mean.ravel() == pytest.approx([1, 2])


def test_soft_clustering_never_lowers_its_objective():
    gmm = random_gmm(np.random.default_rng(2), [8], dim=1)
    settings = [
        ReductionSettings("prune", "none"),
        *(ReductionSettings("prune", "soft", n, 2) for n in (1, 2, 3)),
    ]
    assert np.all(np.diff([objective(gmm, reduce_gmm(gmm, [2], each), 2) for each in settings]) > 0)


@pytest.mark.parametrize(("sharpness", "apart"), [(1, 0), (10, 3)])
def test_overlapping_gaussians_collapse_unless_the_clustering_is_sharp(sharpness, apart):
    gmm = line([0.25, 0.25, 0.5], [-1.5, -1.5, 1.5])
    reduced = reduce_gmm(gmm, [2], ReductionSettings(iterations=5000, sharpness=sharpness))
    assert np.ptp(reduced.mean) == pytest.approx(apart, abs=0.3)


def test_the_background_model_weighs_states_by_their_frames():
    gmm, count = random_gmm(np.random.default_rng(3), [4, 4, 4]), np.array([3000, 0, 1000])
    background = background_gmm(gmm, count, 4)
    assert background.sizes == (4,)
    want = 0.75 * moments(parts(gmm, 0))[1] + 0.25 * moments(parts(gmm, 2))[1]
    np.testing.assert_allclose(moments(parts(background))[1], want, atol=1e-5)


def test_splitting_needs_clustering():
    with pytest.raises(InputError, match="needs clustering"):
        ReductionSettings("split", "none")
