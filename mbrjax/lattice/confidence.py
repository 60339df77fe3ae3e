"""How far a recognised label can be trusted, from the lattice's posteriors (Gibson 2008, section 8.2)."""

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import ranges
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.spans import Spans, label_spans
from mbrjax.settings.adapt import ConfidenceLevel, Measure


def frame_posteriors(
    spans: Spans, arc_posterior: Float[np.ndarray, " arcs"], path: Spans
) -> Float[np.ndarray, " frames"]:
    """Return, at each frame, the summed posterior of the arcs that carry the path's label there."""
    recognised, frame = path.by_frame(), ranges(spans.start, spans.length)
    agreeing = np.repeat(arc_posterior[spans.arc], spans.length) * (spans.by_frame() == recognised[frame])
    return np.bincount(frame, agreeing, len(recognised))


def label_confidences(
    spans: Spans, arc_posterior: Float[np.ndarray, " arcs"], path: Spans, measure: Measure = "max"
) -> Float[np.ndarray, " labels"]:
    """Return the confidence of each of a path's labels, given the spans of the whole lattice.

    It is the largest, the middle one or the geometric mean of its frames' posteriors, or the posterior of the
    arcs with exactly its label and times.
    """
    if measure == "exact":
        own = np.searchsorted(path.start, spans.start, "right") - 1
        same = np.all([ours == theirs[own] for ours, theirs in zip(spans[:3], path[:3], strict=True)], axis=0)
        confidence = np.bincount(own, arc_posterior[spans.arc] * same, len(path.label))
        return np.minimum(confidence, 1)
    posterior = np.clip(frame_posteriors(spans, arc_posterior, path), np.finfo(float).tiny, 1)
    if measure == "max":
        return np.maximum.reduceat(posterior, path.start)
    if measure == "middle":
        return posterior[path.start + path.length // 2]
    return np.exp(np.add.reduceat(np.log(posterior), path.start) / path.length)


def frame_confidences(
    lattice: Lattice,
    arc_posterior: Float[np.ndarray, " arcs"],
    path: Lattice,
    hmms: HmmSet,
    level: ConfidenceLevel = "phone",
    measure: Measure = "max",
) -> Float[np.ndarray, " frames"]:
    """Return, at each frame, the confidence of the path's label there."""
    labels = label_spans(path, hmms, level)
    confidence = label_confidences(label_spans(lattice, hmms, level), arc_posterior, labels, measure)
    return np.repeat(confidence, labels.length)


def ideal_confidences(
    path: Lattice, truth: Lattice, hmms: HmmSet, level: ConfidenceLevel = "phone"
) -> Float[np.ndarray, " frames"]:
    """Return 1 at frames where the path has the true alignment's label, and else 0. This is an oracle."""
    recognised, true = (label_spans(each, hmms, level).by_frame() for each in (path, truth))
    return (recognised == true).astype(float)
