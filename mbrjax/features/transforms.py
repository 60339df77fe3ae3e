"""What is done to static coefficients: normalisation, deltas, splicing and affine maps.

Each function answers in its argument's kind of array. Given JAX arrays it can be jitted and
differentiated; given NumPy arrays, of any length, it compiles nothing.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError

Frames = TypeVar("Frames", np.ndarray, jax.Array)  # [frames, dim]

PRIOR_FRAMES = 100
_MIN_VARIANCE = 1e-4  # so that the rounding errors of a constant coefficient are not blown up


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over frames. They add with `+`."""

    count: float
    first: Float[np.ndarray, " statics"]
    second: Float[np.ndarray, " statics"]

    @classmethod
    def of(cls, *utterances: Float[np.ndarray, "_frames statics"]) -> "Moments":
        frames = np.concatenate(utterances, dtype=np.float64)
        return cls(len(frames), frames.sum(axis=0), np.square(frames).sum(axis=0))

    @classmethod
    def from_kaldi(cls, statistics: Float[np.ndarray, "2 statics_and_count"]) -> "Moments":
        """Take a matrix of `compute-cmvn-stats`."""
        return cls(float(statistics[0, -1]), statistics[0, :-1], statistics[1, :-1])

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.first + other.first, self.second + other.second)

    @property
    def mean(self) -> Float[np.ndarray, " statics"]:
        return self.first / (self.count or 1)

    @property
    def variance(self) -> Float[np.ndarray, " statics"]:
        return np.maximum(self.second / (self.count or 1) - self.mean**2, _MIN_VARIANCE)


def typical_speaker(speakers: Collection[Moments]) -> Moments:
    """Return a prior worth PRIOR_FRAMES, with the overall mean and the variance within speakers."""
    counts = [speaker.count for speaker in speakers]
    mean = np.average([speaker.mean for speaker in speakers], axis=0, weights=counts)
    variance = np.average([speaker.variance for speaker in speakers], axis=0, weights=counts)
    return Moments(PRIOR_FRAMES, PRIOR_FRAMES * mean, PRIOR_FRAMES * (variance + mean**2))


def add_deltas(statics: Frames, windows: tuple[int, ...], *, repeat_each_order: bool = False) -> Frames:
    """Append one order of regression coefficients for each window.

    Beyond the utterance Kaldi repeats the end frames of the statics; HTK, those of each order.
    """
    count, margin = len(statics), 0 if repeat_each_order else sum(windows)
    orders = [_frames_at(statics, np.arange(-margin, count + margin))]
    size = len(orders[0])
    for window in windows:
        padded = _frames_at(orders[-1], np.arange(-window, size + window))
        lags = range(1, window + 1)
        terms = [lag * (padded[window + lag :][:size] - padded[window - lag :][:size]) for lag in lags]
        orders.append(sum(terms[1:], terms[0]) / (2 * sum(lag**2 for lag in lags)))
    return statics.__array_namespace__().concat(orders, axis=1)[margin : margin + count]


def splice(frames: Frames, left: int, right: int) -> Frames:
    """Set each frame's neighbours beside it, the earliest first."""
    times = np.arange(len(frames))[:, None] + np.arange(-left, right + 1)
    return _frames_at(frames, times).reshape(len(frames), times.shape[1] * frames.shape[1])


def apply_transform(frames: Frames, matrix: Float[np.ndarray, "outputs inputs"]) -> Frames:
    """Return `A x`, or `A x + b` if the matrix is `[A b]`, as Kaldi stores LDA and fMLLR."""
    dim = frames.shape[1]
    if matrix.shape[1] not in (dim, dim + 1):
        raise InputError(f"a transform of {matrix.shape[1]} columns does not fit features of dimension {dim}")
    matrix = matrix.astype(frames.dtype)
    with jax.default_matmul_precision("highest"):
        linear = frames @ matrix[:, :dim].T
    return linear + matrix[:, dim] if matrix.shape[1] > dim else linear


def _frames_at(frames: Frames, times: np.ndarray) -> Frames:
    """Index by time, repeating the first and last frames. An empty utterance stays empty."""
    return frames[np.clip(times, 0, len(frames) - 1)] if len(frames) else frames
