"""How far apart two Gaussians are: −log of the area under both densities (Povey 1999, section 3.1).

In each dimension `shift` is the distance between the means, in standard deviations of the wider Gaussian,
and `ratio` is the narrower one's standard deviation over the wider one's.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numba import njit
from scipy.special import ndtr

from mbrjax.acoustic.gmm import Gmm

GRID = 64  # points of the table for each unit of `shift`, and of −log `ratio`
MAX_SHIFT, MAX_LOG_RATIO = 10, 5  # beyond these the table is extended in a straight line
LANES = 8
FAST = {"reassoc", "contract", "nsz", "nnan", "ninf"}


def overlap(shift: Float[np.ndarray, "..."], ratio: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Return ∫ min(N(x; 0, 1), N(x; shift, ratio²)) dx (eq. 3.2). The densities cross at `low` and `high`."""
    ratio = np.minimum(ratio, 1 - 1e-9)
    reach = shift + ratio * np.sqrt(shift**2 - 2 * (1 - ratio**2) * np.log(ratio))
    low, high = (shift**2 + 2 * ratio**2 * np.log(ratio)) / reach, reach / (1 - ratio**2)
    return ndtr(-low) - ndtr(-high) + ndtr((low - shift) / ratio) + ndtr((shift - high) / ratio)


@cache
def _table() -> Float[np.ndarray, "ratios shifts"]:
    log_ratio, shift = np.ogrid[: MAX_LOG_RATIO * GRID + 1, : MAX_SHIFT * GRID + 1]
    return -np.log(overlap(shift / GRID, np.exp(-log_ratio / GRID))).astype(np.float32)


class Shapes(NamedTuple):
    """Gaussians as compiled loops read them. The dimensions that pad them are alike in all."""

    mean: Float[np.ndarray, "gaussians padded_dim"]
    deviation: Float[np.ndarray, "gaussians padded_dim"]
    inverse: Float[np.ndarray, "gaussians padded_dim"]  # of the deviation
    log_deviation: Float[np.ndarray, "gaussians padded_dim"]
    table: Float[np.ndarray, "ratios shifts"]


def pad_lanes(vectors: Float[np.ndarray, "count dim"], fill: float = 0) -> Float[np.ndarray, "count padded"]:
    """Pad vectors to whole SIMD registers."""
    padding = (0, 0), (0, -vectors.shape[1] % LANES)
    return np.pad(np.ascontiguousarray(vectors, np.float32), padding, constant_values=fill)


def shapes_of(gmm: Gmm) -> Shapes:
    deviation = pad_lanes(np.sqrt(np.asarray(gmm.variance)), 1)
    return Shapes(pad_lanes(np.asarray(gmm.mean)), deviation, 1 / deviation, np.log(deviation), _table())


@njit(cache=True, nogil=True, fastmath=FAST)
def exact_distance(shapes: Shapes, a: int, b: int) -> np.float32:
    """Return −Σ log `overlap` (eq. 3.7), interpolated in a table to spare four error functions a term."""
    mean, _, inverse, log_deviation, table = shapes
    total, grid = np.float32(0), np.float32(GRID)
    for d in range(mean.shape[1]):
        y = grid * abs(log_deviation[a, d] - log_deviation[b, d])
        x = grid * abs(mean[a, d] - mean[b, d]) * min(inverse[a, d], inverse[b, d])
        row = np.uint32(min(y, np.float32(MAX_LOG_RATIO * GRID - 1)))
        column = np.uint32(min(x, np.float32(MAX_SHIFT * GRID - 1)))
        below, right, across = np.uint32(row + 1), np.uint32(column + 1), x - np.float32(column)
        upper = table[row, column] + across * (table[row, right] - table[row, column])
        lower = table[below, column] + across * (table[below, right] - table[below, column])
        total += upper + (y - np.float32(row)) * (lower - upper)
    return total


@njit(cache=True, nogil=True, fastmath=FAST)
def rough_distance(shapes: Shapes, a: int, b: int) -> np.float32:
    """Return the fitted approximation of `exact_distance` (eq. 3.6)."""
    mean, deviation, inverse, _, _ = shapes
    total, single = np.float32(0), np.float32
    for d in range(mean.shape[1]):
        one, other = deviation[a, d] * inverse[b, d], deviation[b, d] * inverse[a, d]
        ratio, reciprocal = min(one, other), max(one, other)
        shift = (mean[a, d] - mean[b, d]) * min(inverse[a, d], inverse[b, d])
        total += single(0.258) + single(0.0557) * reciprocal - single(0.3137) * ratio
        total += shift * shift * (single(0.3292) + single(0.0037) * reciprocal - single(0.0429) * ratio)
    return total
