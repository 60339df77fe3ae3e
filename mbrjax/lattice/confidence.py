"""How far a recognised label can be trusted, from the lattice's posteriors (Gibson 2008, section 8.2)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import ranges, row_of_items
from mbrjax.lattice.lattice import Lattice
from mbrjax.settings.adapt import ConfidenceLevel, Measure


class Spans(NamedTuple):
    """A lattice's labels at one level, each a frame or more long. Those of one path are in order of time."""

    label: Int[np.ndarray, " spans"]
    start: Int[np.ndarray, " spans"]
    length: Int[np.ndarray, " spans"]
    arc: Int[np.ndarray, " spans"]

    def by_frame(self) -> Int[np.ndarray, " cells"]:
        return np.repeat(self.label, self.length)


def label_spans(lattice: Lattice, hmms: HmmSet, level: ConfidenceLevel) -> Spans:
    """Phones lose their word positions, and models with the same tied states are one."""
    if level == "word":
        start = lattice.node_frame[lattice.src]
        spans = Spans(lattice.word, start, lattice.node_frame[lattice.dst] - start, np.arange(len(start)))
        return Spans(*(field[spans.length > 0] for field in spans))
    marks, run_start = lattice.require_marks(), lattice.run_starts()
    arc = row_of_items(marks.phone_offsets)
    if level == "state":
        return Spans(marks.state, run_start, marks.length, arc[row_of_items(marks.run_offsets)])
    label = hmms.phones.base[marks.phone] if level == "phone" else _model_numbers(hmms)[marks.hmm]
    return Spans(label, run_start[marks.run_offsets[:-1]], marks.phone_length, arc)


@lru_cache(maxsize=4)
def _model_numbers(hmms: HmmSet) -> Int[np.ndarray, " hmms"]:
    return np.unique(hmms.states, axis=0, return_inverse=True)[1].ravel().astype(np.int32)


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
