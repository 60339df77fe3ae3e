"""Scores of a lattice's paths, on the host and in float64: the best path, and arc posteriors."""

import math

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.lattice.lattice import NO_WORD, Lattice


def arc_scores(
    lattice: Lattice,
    acoustic_scale: float,
    word_penalty: float = 0.0,
    lm_scale: float = 1.0,
    dtype: type = np.float64,
) -> Float[np.ndarray, " arcs"]:
    """Return each arc's log score. `lm_scale` also scales pronunciations; the penalty is taken off words."""
    language = np.add(lattice.lm, lattice.pronunciation, dtype=dtype)
    scores = np.multiply(acoustic_scale, lattice.acoustic, dtype=dtype) + lm_scale * language
    return np.where(lattice.word == NO_WORD, scores, scores - word_penalty)


def forward_scores(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], *, summed: bool = False
) -> Float[np.ndarray, " nodes"]:
    """Return the log score of the best path from the start to each node, or of all such paths summed."""
    return _scores_from(0, lattice.num_nodes, lattice.src, lattice.dst, scores, summed)


def backward_scores(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], *, summed: bool = False
) -> Float[np.ndarray, " nodes"]:
    """Return the log score of the best path from each node to the end, or of all such paths summed."""
    nodes = lattice.num_nodes
    return _scores_from(nodes - 1, nodes, lattice.dst[::-1], lattice.src[::-1], scores[::-1], summed)


def through_scores(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], *, summed: bool = False
) -> Float[np.ndarray, " arcs"]:
    """Return the log score of the best path through each arc, or of all such paths summed."""
    forward = forward_scores(lattice, scores, summed=summed)
    backward = backward_scores(lattice, scores, summed=summed)
    return forward[lattice.src] + scores + backward[lattice.dst]


def arc_posteriors(lattice: Lattice, scores: Float[np.ndarray, " arcs"]) -> Float[np.ndarray, " arcs"]:
    """Return the probability that a path passes through each arc."""
    through = through_scores(lattice, scores, summed=True)
    return np.exp(through - np.logaddexp.reduce(through[lattice.src == 0]))


def best_arcs(lattice: Lattice, scores: Float[np.ndarray, " arcs"]) -> Int[np.ndarray, " path"]:
    """Return the arcs of the best path, in order. Of equally good arcs, the first is taken."""
    backward = backward_scores(lattice, scores)
    best_out = np.flatnonzero(scores + backward[lattice.dst] >= backward[lattice.src])[::-1]
    choice = np.full(lattice.num_nodes, -1, np.int32)
    choice[lattice.src[best_out]] = best_out
    path, node = [], 0
    while choice[node] >= 0:
        path.append(choice[node])
        node = lattice.dst[choice[node]]
    return np.array(path, np.int32)


def best_path(
    lattice: Lattice, acoustic_scale: float, word_penalty: float = 0.0, lm_scale: float = 1.0
) -> Lattice:
    """Return the best path, with its times, scores and marks."""
    return lattice.take(best_arcs(lattice, arc_scores(lattice, acoustic_scale, word_penalty, lm_scale)))


def arc_offsets(lattice: Lattice) -> Int[np.ndarray, " nodes_and_end"]:
    """Return where each node's outgoing arcs start, and where the last ones end."""
    return np.searchsorted(lattice.src, np.arange(lattice.num_nodes + 1, dtype=np.int32)).astype(np.int32)


def _scores_from(
    origin: int,
    num_nodes: int,
    src: Int[np.ndarray, " arcs"],
    dst: Int[np.ndarray, " arcs"],
    scores: Float[np.ndarray, " arcs"],
    summed: bool,
) -> Float[np.ndarray, " nodes"]:
    reached = np.full(num_nodes, -np.inf)
    reached[origin] = 0.0
    # Fresh copies have one dtype, layout and writability, so the loop is compiled once.
    _relax(reached, src.astype(np.int32), dst.astype(np.int32), scores.astype(np.float64), summed)
    return reached


@njit(cache=True, nogil=True)
def _relax(reached: np.ndarray, src: np.ndarray, dst: np.ndarray, scores: np.ndarray, summed: bool) -> None:
    for arc in range(len(src)):
        low, high = reached[dst[arc]], reached[src[arc]] + scores[arc]
        if low > high:
            low, high = high, low
        if summed and low > -math.inf:
            high += math.log1p(math.exp(low - high))
        reached[dst[arc]] = high
