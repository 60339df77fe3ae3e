"""Confidences of a recognised set as classifiers of frames, and one that is learnt from the lattices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import ranges
from mbrjax.lattice.confidence import frame_posteriors, ideal_confidences, label_confidences
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_posteriors, arc_scores
from mbrjax.lattice.spans import label_spans
from mbrjax.risk.batch import Example
from mbrjax.settings.adapt import ConfidenceLevel, Measure

LEVELS: tuple[ConfidenceLevel, ...] = get_args(ConfidenceLevel)
MEASURES: tuple[Measure, ...] = get_args(Measure)
LEARNT_LEVEL: ConfidenceLevel = "phone"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one lattice says of each frame of its best path."""

    confidence: dict[tuple[str, str], np.ndarray]  # by measure and level; "ideal" only if the truth aligned
    features: np.ndarray  # [frames, features], none of which has seen the truth

    @classmethod
    def of(cls, example: Example, truth: Lattice | None, hmms: HmmSet, acoustic_scale: float) -> "Evidence":
        lattice, path = example.lattice, example.reference
        posterior = arc_posteriors(lattice, arc_scores(lattice, acoustic_scale))
        flatter = arc_posteriors(lattice, arc_scores(lattice, acoustic_scale) / 2)
        confidence: dict[tuple[str, str], np.ndarray] = {}
        shares, others = [], []
        for level in LEVELS:
            spans, own = label_spans(lattice, hmms, level), label_spans(path, hmms, level)
            for measure in MEASURES:
                confidence[measure, level] = label_confidences(spans, posterior, own, measure).repeat(
                    own.length
                )
                shares.append(confidence[measure, level])
            shares += [frame_posteriors(spans, each, own) for each in (posterior, flatter)]
            others.append(np.log(own.length).repeat(own.length))
            if truth:
                confidence["ideal", level] = ideal_confidences(path, truth, hmms, level)
        words, arcs, marks = (
            label_spans(path, hmms, "word"),
            label_spans(lattice, hmms, "word"),
            path.require_marks(),
        )
        fit = path.acoustic[words.arc] / words.length - path.acoustic.sum() / path.num_frames
        others += [
            np.log(np.bincount(ranges(arcs.start, arcs.length))),
            np.repeat(hmms.phones.is_silence[marks.phone], marks.phone_length),
            fit.repeat(words.length),
            path.lm[words.arc].repeat(words.length),
        ]
        odds = logit(np.clip(shares, 1e-3, 1 - 1e-3))
        return cls(confidence, np.column_stack([*shares, *odds, *others]).astype(np.float32))


def learn_confidence(evidence: Iterable[Evidence]) -> Callable[[Evidence], np.ndarray]:
    """Fit a logistic regression to whether each frame's phone was right."""
    known = [each for each in evidence if ("ideal", LEARNT_LEVEL) in each.confidence]
    features = np.concatenate([each.features for each in known], dtype=np.float64)
    right = np.concatenate([each.confidence["ideal", LEARNT_LEVEL] for each in known])
    centre, spread = features.mean(0), features.std(0) + 1e-6

    def inputs(values: np.ndarray) -> np.ndarray:
        return np.column_stack([(values - centre) / spread, np.ones(len(values))])

    def cost(weights: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        odds = x @ weights
        loss = np.mean(np.logaddexp(0, odds) - right * odds) + 5e-4 * weights @ weights
        return loss, (expit(odds) - right) @ x / len(x) + 1e-3 * weights

    weights = minimize(cost, np.zeros(len(centre) + 1), (inputs(features),), "L-BFGS-B", jac=True).x
    return lambda each: expit(inputs(each.features) @ weights)


def detection_errors(confidence: np.ndarray, right: np.ndarray) -> dict[str, float | list[float]]:
    """Return a DET curve and its equal error rate, in per cent of wrong frames kept and right ones lost."""
    _, rank = np.unique(confidence.round(9), return_inverse=True)
    miss, refused = (
        np.append(0, np.bincount(rank, own).cumsum()) / max(own.sum(), 1) for own in (right, 1 - right)
    )
    alarm, grid = 1 - refused, np.linspace(0.02, 0.8, 40)
    return {
        "equal_error_rate": round(100 * float(np.interp(0, miss - alarm, miss)), 2),
        "false_alarm": (100 * grid).round(1).tolist(),
        "miss": (100 * np.interp(-grid, -alarm, miss)).round(2).tolist(),
    }
