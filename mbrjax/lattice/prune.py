"""Prune a lattice to a beam, or to a number of arcs."""

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import best_arcs, through_scores

ROUNDING = 1e-6  # one path's score, summed from different arcs outwards, differs by less than this


def prune(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], beam: float = np.inf, max_arcs: int | None = None
) -> Lattice:
    """Keep the arcs whose best path is within `beam` of the best, and of those the `max_arcs` best.

    The best path stays whole even if it has more than `max_arcs` arcs.
    """
    arcs = surviving_arcs(lattice, scores, beam, max_arcs)
    return lattice if len(arcs) == lattice.num_arcs else lattice.take(arcs)


def surviving_arcs(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], beam: float, max_arcs: int | None = None
) -> Int[np.ndarray, " kept"]:
    """Return the arcs that `prune` keeps."""
    through = through_scores(lattice, scores)
    keep = through >= through.max(initial=-np.inf) - beam - ROUNDING
    if max_arcs is not None and keep.sum() > max_arcs:
        best = best_arcs(lattice, scores)
        through[best] = np.inf
        count = max(max_arcs, len(best))
        keep[:] = False
        keep[np.argpartition(-through, count - 1)[:count]] = True
    return connected_arcs(lattice, keep)


def connected_arcs(lattice: Lattice, allowed: Bool[np.ndarray, " arcs"]) -> Int[np.ndarray, " kept"]:
    """Return the arcs that lie on a whole path of allowed arcs."""
    return np.flatnonzero(through_scores(lattice, np.where(allowed, 0.0, -np.inf)) == 0.0)
