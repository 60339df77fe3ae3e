"""Whether two systems' error rates on the same speech really differ."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mbrjax.errors import InputError
from mbrjax.scoring.wer import Alignment, ErrorCounts

BOUNDARY_WORDS = 2  # right in both systems, in a row: errors on their two sides are taken as independent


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
    if not 0 < len(first) == len(second):
        raise InputError(f"both systems need the same utterances, but have {len(first)} and {len(second)}")
    if not (0 < confidence < 1 and resamples > 0):
        raise InputError(
            f"confidence must lie in (0, 1) and resamples be 1 or more, not {confidence} and {resamples}"
        )
    rows = [(a.errors, a.words, b.errors, b.words) for a, b in zip(first, second, strict=True)]
    counts, rng = np.array(rows, np.float64), np.random.default_rng(seed)

    def change(taken: np.ndarray) -> float:
        errors, words, new_errors, new_words = np.bincount(taken, minlength=len(rows)) @ counts
        return float(100 * (new_errors / max(new_words, 1) - errors / max(words, 1)))

    changes = [change(rng.integers(len(rows), size=len(rows))) for _ in range(resamples)]
    low, high = np.quantile(changes, [(1 - confidence) / 2, (1 + confidence) / 2])
    return Interval(change(np.arange(len(rows))), float(low), float(high))


@dataclass(frozen=True)
class MatchedPairs:
    """Of the first system's errors less the second's, by segment: z is positive if the second is better."""

    segments: int
    mean: float
    standard_deviation: float
    z: float
    p: float  # two-tailed

    @property
    def significant(self) -> bool:
        return self.p < 0.05


def matched_pairs(first: Sequence[Alignment[str]], second: Sequence[Alignment[str]]) -> MatchedPairs:
    """Run the matched-pairs sentence-segment word error test (MAPSSWE; Gillick and Cox 1989).

    Both systems give their alignments of the same utterances in the same order. As in NIST's sc_stats,
    z is 0 if the segments' differences do not vary.
    """
    differences = np.array([a - b for pair in zip(first, second, strict=True) for a, b in _segments(*pair)])
    count = len(differences)
    mean = float(differences.mean()) if count else 0.0
    deviation = float(differences.std(ddof=1)) if count > 1 else 0.0
    z = mean / deviation * math.sqrt(count) if deviation else 0.0
    return MatchedPairs(count, mean, deviation, z, math.erfc(abs(z) / math.sqrt(2)))


def _segments(first: Alignment[str], second: Alignment[str]) -> Iterator[tuple[int, int]]:
    """Yield both systems' errors in each stretch of an utterance where either has any."""
    places = _errors_by_place(first), _errors_by_place(second)
    shared = min(map(len, places)) - 1  # they differ in length if they took different alternatives
    start = right = 0
    for place in range(shared + 1):
        if place < shared:
            (inserted, wrong), (other_inserted, other_wrong) = places[0][place], places[1][place]
            right = 0 if wrong or other_wrong else 1 if inserted or other_inserted else right + 1
        if place == shared or right >= BOUNDARY_WORDS:
            stretch = slice(start, place + 1 if place < shared else None)
            errors, other_errors = (sum(map(sum, system[stretch])) for system in places)
            if errors or other_errors:
                yield errors, other_errors
            start = place + 1


def _errors_by_place(alignment: Alignment[str]) -> list[tuple[int, bool]]:
    """For each reference word and for the end: the insertions just before it, and whether it is wrong."""
    places, inserted = [], 0
    for spoken, recognised in alignment:
        if spoken is None:
            inserted += 1
        else:
            places.append((inserted, spoken != recognised))
            inserted = 0
    return [*places, (inserted, False)]
