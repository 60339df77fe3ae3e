"""Gaussian selection by clustering, which the Roadmap is compared with (Povey 1999, appendix B).

Vector quantisation is the divergence tree with one variance for all: divergence is then eq. B.2's distortion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from mbrjax.acoustic.gmm import Gmm

ROUNDS, LAST_ROUNDS = 2, 8  # of reassigning and averaging, after each split and at the full size
MAX_SPLITS = 40
CENTROID_ROUNDS = 8
PERTURBATION = 0.05  # in standard deviations


class Points(NamedTuple):
    """Gaussians without weights."""

    mean: Float[np.ndarray, "points dim"]
    variance: Float[np.ndarray, "points dim"]

    def take(self, index: Any) -> "Points":
        return Points(self.mean[index], self.variance[index])

    def scores(self, features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames points"]:
        constant = (np.log(2 * np.pi * self.variance) + self.mean**2 / self.variance).sum(1)
        return features @ (self.mean / self.variance).T - (features**2 @ (1 / self.variance).T + constant) / 2


def divergences(some: Points, others: Points) -> Float[np.ndarray, "some others"]:
    """Return KL(a ‖ b) + KL(b ‖ a) for all pairs (eq. B.3)."""

    def terms(points: Points) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, ones = *points, np.ones((len(points.mean), 1))
        constant = (mean**2 / variance - 1).sum(1, keepdims=True)
        return np.hstack([variance + mean**2, mean, ones]), np.hstack(
            [1 / variance, -2 * mean / variance, constant]
        )

    return np.hstack(terms(some)) @ np.hstack(terms(others)[::-1]).T / 2


def centroids(points: Points, cluster: Int[np.ndarray, " points"], *, fit_variance: bool = True) -> Points:
    """Return the Gaussian of least summed divergence from each cluster's. No cluster may be empty."""
    members, (mean, variance) = csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster))))), points
    size, first, second = np.bincount(cluster)[:, None], members @ mean, members @ (variance + mean**2)
    centre, spread = first / size, members @ variance / size
    precision, pull = members @ (1 / variance), members @ (mean / variance)
    for _ in range(CENTROID_ROUNDS if fit_variance else 0):
        centre = (pull + first / spread) / (precision + size / spread)
        spread = np.sqrt((second - 2 * centre * first + size * centre**2) / precision)
    return Points(centre, spread)


@dataclass(frozen=True, eq=False)
class Codebook:
    """Levels of centres, coarsest first, and the Gaussians that each centre of the last one lists."""

    levels: list[Points]
    parents: list[Int[np.ndarray, " _centres"]]  # in the level above
    lists: Bool[np.ndarray, "leaves gaussians"]

    def select(
        self, features: Float[np.ndarray, "frames dim"], beams: Sequence[int]
    ) -> tuple[Bool[np.ndarray, "frames gaussians"], int]:
        """Keep so many centres a level. Return the shortlists, and the evaluations, centres included."""
        kept, evaluations = np.ones((len(features), 1), bool), 0
        for centres, parent, beam in zip(self.levels, self.parents, beams, strict=True):
            reached = kept[:, parent]
            best = np.argsort(np.where(reached, -centres.scores(features), np.inf), axis=1)[:, :beam]
            kept, evaluations = np.zeros_like(reached), evaluations + reached.sum()
            np.put_along_axis(kept, best, np.take_along_axis(reached, best, 1), 1)
        chosen = np.array([self.lists[leaves].any(0) for leaves in kept])
        return chosen, int(evaluations + chosen.sum())


def quantise(gmm: Gmm, sizes: Sequence[int], attachments: int) -> Codebook:
    """Cluster the means, with one size for each level. So many nearest leaves list each Gaussian."""
    mean, variance = np.asarray(gmm.mean, float), np.asarray(gmm.variance, float)
    points = Points(mean, np.broadcast_to(variance.mean(0), mean.shape))
    levels, parents, _ = _grow(points, sizes, fit_variance=False)
    apart = divergences(levels[-1], points)
    farthest = min(attachments, len(apart)) - 1
    lists = apart <= np.partition(apart, farthest, axis=0)[farthest]
    return Codebook(levels, parents, lists)


def divergence_tree(gmm: Gmm, sizes: Sequence[int]) -> Codebook:
    """Cluster whole Gaussians, with one size for each level."""
    points = Points(np.asarray(gmm.mean, float), np.asarray(gmm.variance, float))
    levels, parents, leaf = _grow(points, sizes, fit_variance=True)
    return Codebook(levels, parents, leaf == np.arange(leaf.max() + 1)[:, None])


def _grow(
    points: Points, sizes: Sequence[int], *, fit_variance: bool
) -> tuple[list[Points], list[np.ndarray], Int[np.ndarray, " points"]]:
    """Make each level from the last by splitting whichever clusters have the most summed distortion."""
    rng, cluster, levels, parents = np.random.default_rng(0), np.zeros(len(points.mean), int), [], []
    centres = centroids(points, cluster, fit_variance=fit_variance)
    for size in sizes:
        above, parent = cluster, np.arange(len(centres.mean))
        for _ in range(MAX_SPLITS):
            cluster, distortion = _assign(points, above, centres, parent)
            worst = np.argsort(-np.bincount(cluster, distortion, len(parent)))
            worst = worst[: max(0, min(size - len(parent), (len(parent) + 1) // 2))]
            centres = centres.take(np.append(np.arange(len(parent)), worst))
            step = (
                PERTURBATION * np.sqrt(centres.variance[worst]) * rng.normal(size=centres.mean[worst].shape)
            )
            centres.mean[worst] -= step
            centres.mean[len(parent) :] += step
            parent = np.append(parent, parent[worst])
            for _ in range(ROUNDS if len(worst) else LAST_ROUNDS):
                used, cluster = np.unique(_assign(points, above, centres, parent)[0], return_inverse=True)
                centres, parent = centroids(points, cluster, fit_variance=fit_variance), parent[used]
            if not len(worst):
                break
        levels.append(centres)
        parents.append(parent)
    return levels, parents, cluster


def _assign(
    points: Points, above: Int[np.ndarray, " points"], centres: Points, parent: Int[np.ndarray, " centres"]
) -> tuple[Int[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Return each point's nearest among the centres under its own parent, and its divergence from that."""
    cluster, distortion = np.empty_like(above), np.empty(len(above))
    for group in range(above.max() + 1):
        own, choices = np.flatnonzero(above == group), np.flatnonzero(parent == group)
        apart = divergences(points.take(own), centres.take(choices))
        cluster[own], distortion[own] = choices[apart.argmin(1)], apart.min(1)
    return cluster, distortion
