"""The errors of single hypotheses, stretch by stretch, and the comparison of their correlations."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.model import AcousticModel
from mbrjax.arrays import offsets_of
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.padded import side_by_side
from mbrjax.lattice.pauses import attach_pauses
from mbrjax.recipes.models.decoding import decoded_path
from mbrjax.risk.arc_errors import Comparison
from mbrjax.risk.examples import Example
from mbrjax.risk.levels import Labeller
from mbrjax.scoring.wer import ErrorCounts, count_errors
from mbrjax.settings.mbr import MbrSettings
from mbrjax.settings.search import SearchSettings

STRETCH_FRAMES = 150  # at least. The thesis's utterances average 2 s; long ones would mix all kinds of error

Values = Float[np.ndarray, " samples"]


class Stretches:
    """Each lattice's best path beside its reference, cut at word boundaries that the two share."""

    def __init__(self, model: AcousticModel, examples: Sequence[Example], search: SearchSettings) -> None:
        self._examples, self._first = examples, offsets_of(np.array([len(e.features) for e in examples]))
        paths = [decoded_path(each.lattice, search) for each in examples]
        self._sides = [
            self._join([attach_pauses(path) for path in side])
            for side in (paths, [each.reference for each in examples])
        ]
        self._label = Labeller(model, np.concatenate([each.features for each in examples]))
        cuts, ends = [0], set(self._first.tolist())
        recognised, true = self._sides
        for frame in np.intersect1d(recognised.node_frame, true.node_frame)[1:].tolist():
            if frame in ends or frame - cuts[-1] >= STRETCH_FRAMES:
                cuts.append(frame)
        self._cuts = np.array(cuts)

    def _join(self, lattices: Sequence[Lattice]) -> Lattice:
        return side_by_side(lattices, self._first[:-1])

    def _sum(self, frames: np.ndarray, values: np.ndarray | None = None) -> Values:
        stretch = np.searchsorted(self._cuts[1:-1], frames, side="right")
        return np.bincount(stretch, values, len(self._cuts) - 1)

    def approximate(self, settings: MbrSettings) -> Values:
        hypothesis, reference = self._sides
        comparison = Comparison(hypothesis, reference, self._label, settings, self._first)
        if settings.error == "amsnfe":
            numerators = [each.numerator or each.reference for each in self._examples]
            errors = comparison.least_errors(self._join(numerators))
        else:
            errors = comparison.errors()[0]
        totals = self._sum(hypothesis.node_frame[hypothesis.src], errors)
        if settings.error == "bae":
            totals += self._sum(self._label(reference, settings.level).labels.start)
        return totals

    def levenshtein(self, level: str) -> list[ErrorCounts]:
        sides = [self._label(side, level).labels for side in self._sides]
        split = [np.split(side.label, np.searchsorted(side.start, self._cuts[1:-1])) for side in sides]
        return [count_errors(said.tolist(), heard.tolist()) for heard, said in zip(*split, strict=True)]


def correlation(first: Values, second: Values) -> float:
    """Pearson's, kept short of ±1 for Fisher's transform; 0 if either is constant."""
    if min(np.ptp(first), np.ptp(second)) == 0:
        return 0.0
    return float(np.clip(np.corrcoef(first, second)[0, 1], 1e-9 - 1, 1 - 1e-9))


def correlation_interval(first: Values, second: Values) -> dict[str, Any]:
    """Return the correlation and its 95% interval, by Fisher's transform."""
    r, margin = correlation(first, second), 1.96 / math.sqrt(max(len(first) - 3, 1e-9))
    return {"r": round(r, 3), "interval": [round(math.tanh(math.atanh(r) + m), 3) for m in (-margin, margin)]}


def steiger(shared: Values, first: Values, second: Values) -> dict[str, float]:
    """Test whether two variables correlate alike with a third in one sample (Steiger 1980, pooled form).

    z is positive if the first correlates more, and p is two-tailed.
    """
    one, other, between = correlation(shared, first), correlation(shared, second), correlation(first, second)
    pooled = ((one + other) / 2) ** 2
    covariance = (between * (1 - 2 * pooled) - pooled * (1 - 2 * pooled - between**2) / 2) / (1 - pooled) ** 2
    variance = max(2 - 2 * covariance, 1e-12) / max(len(shared) - 3, 1e-9)
    z = (math.atanh(one) - math.atanh(other)) / math.sqrt(variance)
    return {"z": round(z, 2), "p": float(f"{math.erfc(abs(z) / math.sqrt(2)):.2g}")}


def compare_correlations(shared: Values, others: Mapping[str, Values]) -> dict[str, Any]:
    """Return each variable's correlation with `shared`, and Steiger's test of each pair of them."""
    return {
        "samples": len(shared),
        "correlations": {name: correlation_interval(shared, values) for name, values in others.items()},
        "steiger": {f"{a} / {b}": steiger(shared, others[a], others[b]) for a, b in combinations(others, 2)},
    }
