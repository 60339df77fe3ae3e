"""The regression class tree, which decides what Gaussians share a transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.acoustic.model import AcousticModel
from mbrjax.estimate.affine import is_singular

LLOYD_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """Node 0 is the root, and a node comes after its parent. The leaves are HTK's *base classes*."""

    leaf_of: Int[np.ndarray, " gaussians"]
    holds: Bool[np.ndarray, "nodes leaves"]

    @cached_property
    def members(self) -> list[Int[np.ndarray, " _members"]]:
        """Each node's Gaussians."""
        return [np.flatnonzero(leaves[self.leaf_of]) for leaves in self.holds]

    def choose_nodes(
        self,
        mean: Float[np.ndarray, "gaussians dim"],
        occupancy: Float[np.ndarray, " gaussians"],
        free: Bool[np.ndarray, "dim columns"],
        min_frames: float,
    ) -> Int[np.ndarray, " leaves"]:
        """Return the lowest node over each leaf that has the frames and is not singular, or else the root."""
        chosen = np.zeros(self.holds.shape[1], np.int32)
        for node, members in enumerate(self.members):
            weight = occupancy[members]
            if weight.sum() >= min_frames and not is_singular(mean[members], weight, free):
                chosen[self.holds[node]] = node
        return chosen


def silent_gaussians(model: AcousticModel) -> Bool[np.ndarray, " gaussians"]:
    """Return which Gaussians belong to a state of a silence phone."""
    hmms = model.hmms
    silences = np.unique(hmms.hmm_of[:, hmms.phones.is_silence])
    return np.isin(model.gmm.state_of, hmms.states[silences[silences >= 0]])


def grow_regression_tree(model: AcousticModel, num_leaves: int) -> RegressionTree:
    """Part speech from silence, and then keep halving the leaf whose means are most scattered."""
    gmm, silent = model.gmm, silent_gaussians(model)
    points = np.asarray(gmm.mean, np.float64) / np.sqrt(np.asarray(gmm.variance).mean(0))
    weight = np.exp(np.asarray(gmm.log_weight, np.float64)) + 1e-10
    nodes = [np.arange(gmm.num_gaussians)]
    scatter = {0: _scatter(points, weight)}  # of each leaf
    while len(scatter) < num_leaves and max(scatter.values()) > 0:
        node = max(scatter, key=scatter.__getitem__)
        members = nodes[node]
        side = (
            silent if node == 0 and silent.any() != silent.all() else _halve(points[members], weight[members])
        )
        if side.any() == side.all():
            scatter[node] = 0.0
            continue
        del scatter[node]
        for child in members[~side], members[side]:
            scatter[len(nodes)] = _scatter(points[child], weight[child])
            nodes.append(child)
    leaf_of = np.zeros(gmm.num_gaussians, np.int32)
    for leaf, node in enumerate(scatter):
        leaf_of[nodes[node]] = leaf
    holds = np.array([np.bincount(leaf_of[members], minlength=len(scatter)) > 0 for members in nodes])
    return RegressionTree(leaf_of, holds)


def _scatter(points: np.ndarray, weight: np.ndarray) -> float:
    return float(weight @ np.square(points - np.average(points, axis=0, weights=weight)).sum(1))


def _halve(points: np.ndarray, weight: np.ndarray) -> Bool[np.ndarray, " points"]:
    """Two-means, started from the two sides of the principal axis."""
    centred = points - np.average(points, axis=0, weights=weight)
    side = centred @ np.linalg.eigh((centred.T * weight) @ centred)[1][:, -1] > 0
    for _ in range(LLOYD_ITERATIONS):
        if side.any() == side.all():
            break
        low, high = (np.average(centred[half], axis=0, weights=weight[half]) for half in (~side, side))
        side = (centred - (low + high) / 2) @ (high - low) > 0
    return side
