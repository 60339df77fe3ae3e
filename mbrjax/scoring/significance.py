"""Whether two systems' error rates on the same speech really differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mbrjax.scoring.wer import ErrorCounts


@dataclass(frozen=True)
class Interval:
    """A change in word error rate, in points. It is negative if the second system is the better."""

    change: float
    low: float
    high: float


def paired_interval(
    first: Sequence[ErrorCounts],
    second: Sequence[ErrorCounts],
    *,
    confidence: float = 0.95,
    resamples: int = 10_000,
    seed: int = 0,
) -> Interval:
    """Return the second system's WER less the first's, with a bootstrap interval (Bisani and Ney 2004).

    Both give their counts for the same utterances (or speakers) in the same order, and those are resampled.
    """
    rows = [(a.errors, a.words, b.errors, b.words) for a, b in zip(first, second, strict=True)]
    if not rows:
        raise ValueError("there are no utterances to compare")
    counts, rng = np.array(rows, np.float64), np.random.default_rng(seed)

    def change(taken: np.ndarray) -> float:
        errors, words, new_errors, new_words = np.bincount(taken, minlength=len(rows)) @ counts
        return float(100 * (new_errors / max(new_words, 1) - errors / max(words, 1)))

    changes = [change(rng.integers(len(rows), size=len(rows))) for _ in range(resamples)]
    low, high = np.quantile(changes, [(1 - confidence) / 2, (1 + confidence) / 2])
    return Interval(change(np.arange(len(rows))), float(low), float(high))
