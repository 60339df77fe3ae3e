from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from mbrjax.acoustic.codebook import Points, centroids, divergence_tree, divergences, quantise
from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.links import Links, build_links, find_nearest, symmetric, without_detours
from mbrjax.acoustic.overlap import exact_distance, overlap, rough_distance, shapes_of
from mbrjax.acoustic.roadmap import roadmap_statistics, search_roadmap
from tests.support.mixtures import assert_moments, component_scores, moments, random_gmm
from tests.support.selection import structured_speech

GMM, FEATURES = structured_speech()
SCORES = component_scores(GMM, FEATURES)


@cache
def links():
    return build_links(GMM)


def pair(shift, ratio, offset=0.0, scale=1.0):
    mean, deviation = scale * np.array([[0], [shift]]) + offset, scale * np.array([[1], [ratio]])
    return Gmm(np.zeros(2), mean, deviation**2, (2,))


def matrix(graph):
    return csr_array((graph.distance, graph.target, graph.offsets), (len(graph.offsets) - 1,) * 2).toarray()


@pytest.mark.parametrize(
    ("shift", "ratio"), [(0, 1), (1, 1), (5, 1), (0, 0.5), (1.3, 0.7), (0, 0.01), (2, 0.01)]
)
def test_overlap_is_the_area_under_both_densities(shift, ratio):
    x = np.linspace(-9, 12, 200_001)
    area = np.trapezoid(np.minimum(norm.pdf(x), norm.pdf(x, shift, ratio)), x)
    assert overlap(shift, ratio) == pytest.approx(area, rel=1e-4)
    assert exact_distance(shapes_of(pair(shift, ratio)), 0, 1) == pytest.approx(-np.log(area), abs=1e-3)


@given(st.floats(0, 6), st.floats(0.02, 1), st.floats(-5, 5), st.floats(0.2, 5))
def test_distances_are_symmetric_and_ignore_a_common_shift_and_scale(shift, ratio, offset, scale):
    plain, moved = shapes_of(pair(shift, ratio)), shapes_of(pair(shift, ratio, offset, scale))
    for distance in exact_distance, rough_distance:
        assert distance(moved, 1, 0) == pytest.approx(distance(plain, 0, 1), rel=1e-4, abs=1e-4)
    assert exact_distance(plain, 0, 1) == pytest.approx(-np.log(overlap(shift, ratio)), abs=3e-3)


@pytest.mark.parametrize(
    ("shift", "ratio", "rough", "divergence"),
    [(2, 1, 1.16, 4), (1, 0.5, 0.5277, 3.625), (0, 0.1, 0.7836, 49.005)],
)
def test_the_other_distances_at_known_points(shift, ratio, rough, divergence):
    gmm = pair(shift, ratio)
    assert rough_distance(shapes_of(gmm), 0, 1) == pytest.approx(rough, abs=1e-4)
    points = Points(gmm.mean, gmm.variance)
    np.testing.assert_allclose(divergences(points, points), divergence * (1 - np.eye(2)), atol=1e-9)


def test_nearly_all_true_neighbours_are_found():
    member, deviation, recalls = find_nearest(GMM).member, np.sqrt(GMM.variance.astype(float)), []
    for g in range(0, 1000, 10):
        wide, narrow = np.maximum(deviation, deviation[g]), np.minimum(deviation, deviation[g])
        apart = -np.log(overlap(abs(GMM.mean - GMM.mean[g]) / wide, narrow / wide) + 1e-300).sum(1)
        recalls.append(np.isin(np.argsort(apart)[1:21], member[g]).mean())
    assert np.mean(recalls) >= 0.99


def test_pruning_matches_a_triple_loop_and_keeps_what_was_connected():
    gmm, _ = structured_speech(90)
    gmm.mean[45:] += 100
    full = symmetric(find_nearest(gmm))
    pruned, before = without_detours(full), matrix(full)
    want = before.copy()
    for a, b in np.argwhere(before):
        for c in np.flatnonzero(before[a] * before[b]):
            legs = float(before[a, c]), float(before[c, b])
            if max(legs) < 0.9 * before[a, b] and sum(legs) < 1.7 * before[a, b]:
                want[a, b] = 0
    np.testing.assert_array_equal(matrix(pruned), want)
    assert (want == want.T).all() and len(pruned.target) < len(full.target)
    assert connected_components(want)[0] == connected_components(before)[0] == 2
    assert all((np.diff(own) >= 0).all() for own in np.split(pruned.distance, pruned.offsets[1:-1]))


@pytest.mark.parametrize("is_linked", [True, False])
def test_a_whole_budget_scores_each_gaussian_once(is_linked):
    graph = links() if is_linked else Links(np.zeros(1001, np.int32), np.zeros(0, np.int32), np.float32([]))
    found = list(search_roadmap(GMM, graph, FEATURES, 5000))
    gaussian = np.concatenate([each.gaussian for each in found]).reshape(-1, 1000)
    assert len(found) > 1 and (np.sort(gaussian) == np.arange(1000)).all()
    score = np.concatenate([each.score for each in found]).reshape(-1, 1000)
    np.testing.assert_allclose(score, np.take_along_axis(SCORES, gaussian, 1), rtol=1e-5)
    stats, _ = roadmap_statistics(GMM, graph, FEATURES, 1000)
    assert_moments(stats, moments(GMM, FEATURES, softmax(SCORES, 1)))


@pytest.mark.parametrize("count", [1, 2, 21])
def test_tiny_models_are_searched_whole(count):
    gmm = random_gmm(np.random.default_rng(0), [count], dim=10)
    _, total = roadmap_statistics(gmm, build_links(gmm), FEATURES, 1)
    assert total == pytest.approx(logsumexp(component_scores(gmm, FEATURES), 1).sum(), rel=1e-5)


def evaluations(features, budget):
    return np.concatenate([np.diff(each.offsets) for each in search_roadmap(GMM, links(), features, budget)])


def test_a_frame_that_scores_badly_gets_up_to_two_and_a_half_budgets():
    counts = evaluations(np.vstack([FEATURES, FEATURES[-1] + 20]), 200)
    assert (counts.min(), counts[-1]) == (200, 500)


def loss_of(chosen):
    return (logsumexp(SCORES, 1) - logsumexp(SCORES, 1, b=chosen)).mean()


def test_the_loss_shrinks_with_the_budget_and_is_below_quantisations_at_no_more_cost():
    totals = [roadmap_statistics(GMM, links(), FEATURES, budget)[1] for budget in (50, 100, 200)]
    losses = (logsumexp(SCORES, 1).sum() - totals) / len(FEATURES)
    assert losses[0] > losses[1] > losses[2] > -1e-5
    chosen, cost = quantise(GMM, [32], 3).select(FEATURES, [1])
    assert evaluations(FEATURES, 100).sum() <= cost and losses[1] < loss_of(chosen) < 1


@pytest.mark.parametrize("make", [lambda: quantise(GMM, [8, 64], 1), lambda: divergence_tree(GMM, [8, 64])])
def test_wider_beams_lose_less_and_the_widest_score_everything(make):
    codebook = make()
    assert [len(level.mean) for level in codebook.levels] == [8, 64]
    narrow, wide, whole = (codebook.select(FEATURES, beams) for beams in ([1, 1], [3, 8], [8, 64]))
    assert loss_of(narrow[0]) > loss_of(wide[0]) and loss_of(wide[0]) < 0.1
    assert whole[0].all() and whole[1] == len(FEATURES) * (8 + 64 + 1000)


def test_a_centroid_minimises_the_summed_divergence():
    points = Points(np.float64(GMM.mean[:9, :1]), np.float64(GMM.variance[:9, :1]))
    best = minimize(lambda x: divergences(points, Points(x[None, :1], np.exp(x[None, 1:]))).sum(), [0, 0]).x
    np.testing.assert_allclose(
        np.ravel(centroids(points, np.zeros(9, int))), [best[0], np.exp(best[1])], atol=1e-4
    )
