"""The maximum-likelihood update of Gaussian mixtures.

The M step runs on the host: it removes Gaussians and splitting adds them, so it would compile every time.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.pairs import accumulate_frames, plan_frames
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.parallel import thread_map

MIN_VARIANCE = 1e-6  # the floor of a feature that never varies
TINY_COUNT = 1e-10
BATCH_FRAMES = 1 << 17

Source = TypeVar("Source")  # features, or the id that they are stored under
AlignedFrames = tuple[Float[np.ndarray, "frames dim"], Int[np.ndarray, " frames"]]


def make_gmm(
    log_weight: Float[np.ndarray, " gaussians"],
    mean: Float[np.ndarray, "gaussians dim"],
    variance: Float[np.ndarray, "gaussians dim"],
    state: Int[np.ndarray, " gaussians"],
) -> Gmm:
    """Put Gaussians, given in any order with their states, on the device."""
    order = np.argsort(state, kind="stable")
    put = jax.device_put([array[order].astype(np.float32) for array in (log_weight, mean, variance)])
    return Gmm(put[0], put[1], put[2], tuple(np.bincount(state).tolist()))


def accumulate_alignments(gmm: Gmm, utterances: Iterable[AlignedFrames]) -> tuple[Statistics, float]:
    """Return the E step's statistics and log-likelihood, from a stream of features with their states."""
    return add_batches(thread_map(partial(accumulate_batch, gmm), frame_batches(utterances)))


def accumulate_batch(gmm: Gmm, batch: Iterable[AlignedFrames]) -> tuple[Statistics, float]:
    features, states = map(np.concatenate, zip(*batch, strict=True))
    stats, total = accumulate_frames(gmm, plan_frames(gmm, features, np.arange(len(states)), states))
    return stats, float(total)


def add_batches(results: Iterator[tuple[Statistics, float]]) -> tuple[Statistics, float]:
    if (first := next(results, None)) is None:
        raise InputError("there is no aligned speech to train on")
    stats, total = first
    for more_stats, more in results:
        stats, total = stats + more_stats, total + more
    return stats, total


def frame_batches(
    utterances: Iterable[tuple[Source, np.ndarray]],
) -> Iterator[list[tuple[Source, np.ndarray]]]:
    """Group utterances, so that a pass over them has few steps and bounded memory."""
    batch: list[tuple[Source, np.ndarray]] = []
    size = 0
    for features, states in utterances:
        if batch and size + len(states) > BATCH_FRAMES:
            yield batch
            batch, size = [], 0
        batch.append((features, states))
        size += len(states)
    if batch:
        yield batch


def ml_update(
    gmm: Gmm,
    stats: Statistics,
    *,
    variance_floor: float = 0.01,
    variance_smoothing: float = 0.0,
    min_count: float = 3.0,
) -> Gmm:
    """Return the M step of EM, from statistics about the current means.

    Each variance is smoothed with `variance_smoothing` frames of the average Gaussian's, and floored at
    `variance_floor` times that of all frames. A Gaussian with fewer than `min_count` frames is removed, but a
    state that would lose them all is left as it was.
    """
    count, first, second = (
        np.asarray(moment, np.float64) for moment in (stats.count, stats.first, stats.second)
    )
    if not np.isfinite(count).all():
        raise InputError("the statistics are not finite: the model or the features hold extreme values")
    shift = first / np.maximum(count, TINY_COUNT)[:, None]
    mean, scatter = np.asarray(gmm.mean) + shift, second - shift * first

    total = max(count.sum(), TINY_COUNT)
    within = scatter.sum(axis=0) / total
    between = (count[:, None] * (mean - (count[:, None] * mean).sum(axis=0) / total) ** 2).sum(axis=0) / total
    smoothed_count = np.maximum(count + variance_smoothing, TINY_COUNT)
    variance = (scatter + variance_smoothing * within) / smoothed_count[:, None]
    variance = np.maximum(variance, np.maximum(variance_floor * (within + between), MIN_VARIANCE))

    state, enough = gmm.state_of, count >= max(min_count, TINY_COUNT)
    state_count = np.bincount(state, count * enough)[state]
    updated = np.log(count[enough] / state_count[enough]), mean[enough], variance[enough], state[enough]
    unchanged = (np.asarray(old)[state_count == 0] for old in (gmm.log_weight, gmm.mean, gmm.variance, state))
    return make_gmm(*map(np.concatenate, zip(updated, unchanged, strict=True)))
