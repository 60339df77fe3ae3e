"""Turn a segment of any length into two word HMMs' derivatives (Venkataramani 2005, chapter 5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.estimate.word_hmm import Segments, WordHmm, stretch
from mbrjax.settings.codebreak import Scores

LEAST_DEVIATION = 1e-6  # a dimension that varies less is constant


def score_vectors(
    hmms: Sequence[WordHmm], segments: Segments, scores: Scores = "means"
) -> Float[np.ndarray, "segments dimensions"]:
    """Return eq. 5.2 over the number of frames: the log ratio, ∇ of the first, −∇ of the second."""
    segments = stretch(segments, max(len(hmm.stay) for hmm in hmms))
    (first, first_gradient), (second, second_gradient) = (gradients(hmm, segments, scores) for hmm in hmms)
    columns = (first - second)[:, None], first_gradient, -second_gradient
    vectors = np.concatenate(columns, axis=1, dtype=first_gradient.dtype)
    return vectors / np.array([[len(each)] for each in segments], vectors.dtype)


def gradients(
    hmm: WordHmm, segments: Segments, scores: Scores
) -> tuple[Float[np.ndarray, " segments"], Float[np.ndarray, "segments parameters"]]:
    """Return log p(segment) and its Fisher score (eqs. 5.3 and 6.2)."""
    log_likelihood, occupancy = hmm.align(segments)
    mean, variance, rows = np.asarray(hmm.gmm.mean), np.asarray(hmm.gmm.variance), []
    by_segment = np.split(occupancy, np.cumsum([len(each) for each in segments[:-1]], dtype=int))
    for frames, own in zip(segments, by_segment, strict=True):
        stats = hmm.moments(frames, own)
        gradient = np.asarray(stats.first) / variance
        if scores == "variances":
            gradient = np.stack([gradient, (stats.second / variance - stats.count[:, None]) / (2 * variance)])
        elif scores == "transform":
            gradient = gradient.T @ np.pad(mean, ((0, 0), (0, 1)), constant_values=1)
        rows.append(gradient.ravel())
    return log_likelihood, np.stack(rows)


@dataclass(frozen=True, eq=False)
class Projection:
    """Standardises the chosen dimensions."""

    dimensions: Int[np.ndarray, " kept"]
    mean: Float[np.ndarray, " kept"]
    deviation: Float[np.ndarray, " kept"]

    def __call__(self, vectors: Float[np.ndarray, "count dimensions"]) -> Float[np.ndarray, "count kept"]:
        return (vectors[:, self.dimensions] - self.mean) / self.deviation


def fit_projection(
    vectors: Float[np.ndarray, "count dimensions"],
    labels: Float[np.ndarray, " count"],
    share: float,
    *,
    squared: bool = False,
) -> Projection:
    """Keep the ratio, and the share of the dimensions that best part the labels once standardised (5.20).

    Each label needs two vectors at least.
    """
    mean, deviation = vectors.mean(0), vectors.std(0, ddof=1)
    varying = 1 + np.flatnonzero(deviation[1:] > LEAST_DEVIATION)
    whole = Projection(varying, mean[varying], deviation[varying])
    first, second = whole(vectors[labels > 0]), whole(vectors[labels < 0])
    gap = abs(first.mean(0) - second.mean(0)) ** (2 if squared else 1)
    merit = gap / np.maximum(first.var(0, ddof=1) + second.var(0, ddof=1), LEAST_DEVIATION)
    kept = np.append(0, np.sort(varying[np.argsort(-merit, kind="stable")[: round(share * len(varying))]]))
    return Projection(kept, mean[kept], np.maximum(deviation[kept], LEAST_DEVIATION))
