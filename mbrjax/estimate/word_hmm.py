"""Left-to-right HMMs of single words, trained on segments of speech.

They run on the host: each word's model has a shape of its own, and each shape would compile anew.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float
from numba import njit
from scipy.special import expit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import LOG_ZERO, offsets_of, round_up, row_of_items
from mbrjax.estimate.affine import choose_form, free_entries, identity
from mbrjax.estimate.ebw import choose_d, ebw_solve
from mbrjax.estimate.linear_regression import Classes, mllr_update, plan_regression
from mbrjax.estimate.ml import make_gmm, ml_update
from mbrjax.estimate.split import split_gaussians
from mbrjax.padding import pad_rows
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.mbr import MbrSettings
from mbrjax.settings.ml import MlSettings

FRAMES_PER_GAUSSIAN = 50
PASSES = 3  # of Baum-Welch, at each size of the mixtures
LEAST_CHANCE = 0.05  # of staying in a state, and of leaving it
EBW_ROWS = 512  # Gaussians are padded to a multiple of this, so that few shapes compile

Tree = TypeVar("Tree")
Segments = Sequence[Float[np.ndarray, "frames dim"]]


@dataclass(frozen=True, eq=False)
class WordHmm:
    """Each state leads to itself or to the next. The arrays are NumPy's."""

    gmm: Gmm
    stay: Float[np.ndarray, " states"]

    def align(self, segments: Segments) -> tuple[Float[np.ndarray, " segments"], Float[np.ndarray, "..."]]:
        """Return log p(segment), and each frame's γ for each Gaussian (Venkataramani 2005, eq. 2.11).

        A segment needs a frame for each state: see `stretch`.
        """
        frames, first, state = np.concatenate(segments), self.gmm.offsets[:-1], self.gmm.state_of
        mean, variance = np.asarray(self.gmm.mean), np.asarray(self.gmm.variance)
        constant = (
            np.asarray(self.gmm.log_weight) - (np.log(2 * np.pi * variance) + mean**2 / variance).sum(1) / 2
        )
        scores = (mean / variance) @ frames.T - (0.5 / variance) @ (frames**2).T + constant[:, None]
        peak = np.stack([part.max(0) for part in np.split(scores, first[1:])])
        shares = np.exp(np.maximum(scores - peak[state], -40))
        total = np.stack([part.sum(0) for part in np.split(shares, first[1:])])
        occupancy = np.array((peak + np.log(total)).T, np.float64, order="C")
        offsets, stay = offsets_of(np.array([len(each) for each in segments])), self.stay.astype(np.float64)
        log_likelihood = _forward_backward(occupancy, offsets, np.log(stay), np.log1p(-stay))
        return log_likelihood, (shares * (occupancy.T / total).astype(shares.dtype)[state]).T

    def moments(
        self, frames: Float[np.ndarray, "frames dim"], occupancy: Float[np.ndarray, "frames gaussians"]
    ) -> Statistics:
        raw: list[Any] = [occupancy.sum(0), occupancy.T @ frames, occupancy.T @ frames**2]
        return Statistics(*raw).shifted(self.gmm.mean)


def stretch(segments: Segments, least: int) -> Segments:
    """Repeat frames of any segment that has fewer than `least`."""
    return [each if len(each) >= least else each[np.arange(least) * len(each) // least] for each in segments]


def concatenate(hmms: Sequence[WordHmm]) -> WordHmm:
    columns = zip(*((hmm.gmm.log_weight, hmm.gmm.mean, hmm.gmm.variance) for hmm in hmms), strict=True)
    log_weight, mean, variance = map(np.concatenate, columns)
    state = row_of_items(offsets_of(np.concatenate([hmm.gmm.sizes for hmm in hmms])))
    return WordHmm(
        jax.device_get(make_gmm(log_weight, mean, variance, state)),
        np.concatenate([hmm.stay for hmm in hmms]),
    )


def train_hmm(segments: Segments, states: int, gaussians: int) -> WordHmm:
    """Start from segments spread evenly over the states, and double the mixtures while the frames allow."""
    segments, rng = stretch(segments, states), np.random.default_rng(0)
    frames = np.concatenate(segments)
    spread = np.concatenate([np.arange(len(each)) * states // len(each) for each in segments])
    mean, variance = (np.tile(moment, (states, 1)) for moment in (frames.mean(0), frames.var(0) + 1e-6))
    gmm = make_gmm(np.zeros(states), mean, variance, np.arange(states))
    flat = WordHmm(jax.device_get(gmm), np.full(states, 0.5))
    hmm = reestimate(_maximise(flat, segments, np.eye(states, dtype=frames.dtype)[spread]), segments)
    size, most = 1, min(gaussians, len(frames) // (states * FRAMES_PER_GAUSSIAN))
    while size < most:
        size = min(2 * size, most)
        grown = jax.device_get(split_gaussians(hmm.gmm, np.full(states, size), rng))
        hmm = reestimate(replace(hmm, gmm=grown), segments)
    return hmm


def reestimate(hmm: WordHmm, segments: Segments) -> WordHmm:
    """Run a few passes of Baum-Welch. A Gaussian that gets few frames is removed."""
    segments = stretch(segments, len(hmm.stay))
    for _ in range(PASSES):
        hmm = _maximise(hmm, segments, hmm.align(segments)[1])
    return hmm


def _maximise(hmm: WordHmm, segments: Segments, occupancy: Float[np.ndarray, "frames gaussians"]) -> WordHmm:
    stats = hmm.moments(np.concatenate(segments), occupancy)
    smoothing, least = MlSettings.variance_smoothing, MlSettings.min_gaussian_count / 2
    gmm = ml_update(hmm.gmm, stats, variance_smoothing=smoothing, min_count=least)
    stay = 1 - len(segments) / np.bincount(hmm.gmm.state_of, stats.count)
    return WordHmm(jax.device_get(gmm), stay.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))


def adapt_hmm(hmm: WordHmm, segments: Segments) -> WordHmm:
    """Apply one MLLR transform to the means, of the fullest form that the segments can bear."""
    gmm, settings = hmm.gmm, AdaptSettings()
    stats = hmm.moments(np.concatenate(segments), hmm.align(segments)[1])
    mean, count = np.asarray(gmm.mean), np.asarray(stats.count)
    free = free_entries(choose_form(mean, count, count.sum(), settings).form, gmm.dim, settings.blocks)
    one_class = Classes(*jax.device_put((np.zeros(1, np.int32), np.ones((1, 1), bool), free)))
    regressors = plan_regression(gmm, np.zeros(gmm.num_gaussians, np.int32))
    (transform,) = np.asarray(mllr_update(regressors, one_class, identity(gmm.dim)[None], _padded(stats)))
    return replace(hmm, gmm=gmm.replace(mean=mean @ transform[:, :-1].T + transform[:, -1]))


def mmi_statistics(
    hmms: Sequence[WordHmm], segments: Segments, labels: Float[np.ndarray, " segments"], scale: float
) -> list[tuple[Statistics, Float[np.ndarray, " gaussians"]]]:
    """Return each word's MMI statistics and denominator counts, when only the two compete."""
    (first, first_occupancy), (second, second_occupancy) = (hmm.align(segments) for hmm in hmms)
    weight = labels * expit(-labels * scale * (first - second))
    frames = np.concatenate(segments)
    weight = np.repeat(weight, [len(each) for each in segments]).astype(frames.dtype)
    return [
        (hmm.moments(frames, occupancy * own[:, None]), np.maximum(-own, 0) @ occupancy)
        for hmm, occupancy, own in zip(
            hmms, (first_occupancy, second_occupancy), (weight, -weight), strict=True
        )
    ]


def discriminate(
    hmms: Sequence[WordHmm], segments: Segments, labels: Float[np.ndarray, " segments"]
) -> list[WordHmm]:
    """Return both words' HMMs after one iteration of MMI, smoothed towards what they were."""
    updated = []
    statistics = mmi_statistics(hmms, segments, labels, MbrSettings.acoustic_scale)
    for hmm, (signed, denominator) in zip(hmms, statistics, strict=True):
        step = _ebw(*_padded((signed, hmm.gmm.variance, denominator)))
        shift, variance = (np.asarray(part)[: len(denominator)] for part in step)
        updated.append(replace(hmm, gmm=hmm.gmm.replace(mean=hmm.gmm.mean + shift, variance=variance)))
    return updated


@jax.jit
def _ebw(signed: Statistics, variance: Array, denominator: Array) -> tuple[Array, Array]:
    return ebw_solve(
        signed, variance, choose_d(signed, variance, MbrSettings.E * denominator) + MbrSettings.tau
    )


def _padded(tree: Tree) -> Tree:
    return jax.tree.map(lambda rows: pad_rows(rows, round_up(len(rows), EBW_ROWS)), tree)


@njit(cache=True, nogil=True)
def _forward_backward(
    scores: np.ndarray, offsets: np.ndarray, stay: np.ndarray, leave: np.ndarray
) -> np.ndarray:
    """Return each segment's log-likelihood, and overwrite the states' scores with their occupancies."""
    states, totals = len(stay), np.empty(len(offsets) - 1)
    for segment in range(len(totals)):
        own = scores[offsets[segment] : offsets[segment + 1]]
        frames = len(own)
        alpha, beta = np.full(own.shape, LOG_ZERO), np.full(states + 1, LOG_ZERO)
        alpha[0, 0] = own[0, 0]
        for t in range(1, frames):
            for s in range(max(0, t + states - frames), min(t + 1, states)):
                entering = alpha[t - 1, s - 1] + leave[s - 1] if s else LOG_ZERO
                alpha[t, s] = np.logaddexp(alpha[t - 1, s] + stay[s], entering) + own[t, s]
        totals[segment] = alpha[-1, -1] + leave[-1]
        beta[states] = 0.0  # β includes its frame's own score, and this is the exit's
        for t in range(frames - 1, -1, -1):
            for s in range(states):
                onward = LOG_ZERO
                if alpha[t, s] > LOG_ZERO / 2:
                    onward = np.logaddexp(beta[s] + stay[s], beta[s + 1] + leave[s])
                beta[s], log_occupancy = onward + own[t, s], alpha[t, s] + onward - totals[segment]
                own[t, s] = np.exp(log_occupancy) if log_occupancy > -30 else 0.0
            beta[states] = LOG_ZERO
    return totals
