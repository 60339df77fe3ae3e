"""Soft labels from a decoder's lattice: the frame weights ψ of Fraga da Silva 2014, chapter 4.

They name units and not tied states, so that a larger tree can be grown on them.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import EDGE_CONTEXT
from mbrjax.arrays import best_of_each, offsets_of, ranges, row_of_items
from mbrjax.estimate.units import Units
from mbrjax.lattice.confidence import frame_confidences, frame_posteriors
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_posteriors, best_arcs
from mbrjax.lattice.spans import label_spans
from mbrjax.settings.unsupervised import UnsupervisedSettings

THRESHOLDS = {"lattice": 0.01, "filtered": 0.7}


@dataclass(frozen=True, eq=False)
class Labels:
    """One utterance's distinct (frame, unit) pairs. A frame's weights need not sum to 1."""

    frame: Int[np.ndarray, " pairs"]
    unit: Int[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]
    transitions: Float[np.ndarray, "bases rows rows"]  # counts, laid out as `HmmSet.log_transitions` is
    best: Int[np.ndarray, " frames"]  # the best path's units


def path_labels(path: Lattice, units: Units, weight: Float[np.ndarray, " frames"] | None = None) -> Labels:
    """Return the labels of an alignment, whose frames count as 1 unless they are given weights."""
    unit = _run_units(path, np.ones(path.num_arcs), units)
    best = np.repeat(unit, path.require_marks().length)
    return _gather(path, unit, np.ones(len(best)) if weight is None else weight, best, units)


def lattice_labels(
    lattice: Lattice,
    scores: Float[np.ndarray, " arcs"],
    hmms: HmmSet,
    units: Units,
    settings: UnsupervisedSettings,
) -> Labels:
    """Weigh frames by `settings.method` (eqs. 4.15 to 4.26), given the decoder's scores of the arcs."""
    path, method = lattice.take(best_arcs(lattice, scores)), settings.method
    if method == "one-best":
        return path_labels(path, units)
    posterior = arc_posteriors(lattice, settings.sharpness * scores)
    threshold = THRESHOLDS.get(method, 0) if settings.threshold is None else settings.threshold
    if method == "lattice":
        by_arc = np.where(posterior > threshold, posterior, 0)
        weight = np.repeat(by_arc, lattice.node_frame[lattice.dst] - lattice.node_frame[lattice.src])
        best = path_labels(path, units).best
        return _gather(lattice, _run_units(lattice, posterior, units), weight, best, units)
    if settings.confidence == "word":  # arcs with one word and the same times differ only in context
        confidence = frame_confidences(lattice, posterior, path, hmms, "word", "exact")
    else:
        spans, recognised = (label_spans(each, hmms, settings.confidence) for each in (lattice, path))
        confidence = frame_posteriors(spans, posterior, recognised)
    return path_labels(path, units, confidence if method == "weighted" else 1.0 * (confidence > threshold))


def _run_units(
    lattice: Lattice, posterior: Float[np.ndarray, " arcs"], units: Units
) -> Int[np.ndarray, " runs"]:
    """A phone at the edge of a word takes its context from the likeliest arc beyond that edge."""
    marks = lattice.require_marks()
    context, first, last = (
        units.phones.context[marks.phone],
        marks.phone_offsets[:-1],
        marks.phone_offsets[1:] - 1,
    )
    spoken = first <= last

    def beyond(near: np.ndarray, far: np.ndarray, phone: np.ndarray) -> Int[np.ndarray, " nodes"]:
        arcs, found = best_of_each(near, posterior), np.full(lattice.num_nodes, EDGE_CONTEXT)
        sounding, empty = arcs[spoken[arcs]], arcs[~spoken[arcs]]
        found[near[sounding]] = context[phone[sounding]]
        while (found[near[empty]] != found[far[empty]]).any():
            found[near[empty]] = found[far[empty]]
        return found

    left, right = np.roll(context, 1), np.roll(context, -1)
    left[first[spoken]] = beyond(lattice.dst, lattice.src, last)[lattice.src[spoken]]
    right[last[spoken]] = beyond(lattice.src, lattice.dst, first)[lattice.dst[spoken]]
    at = row_of_items(marks.run_offsets)
    return np.ravel_multi_index((left[at], marks.phone[at], right[at], marks.step), units.shape)


def _gather(
    lattice: Lattice,
    unit: Int[np.ndarray, " runs"],
    weight: Float[np.ndarray, " cells"],
    best: Int[np.ndarray, " frames"],
    units: Units,
) -> Labels:
    """Add up the weights of every run's frames. A transition has the weight of the frame that it leaves."""
    marks, rows = lattice.require_marks(), units.shape[-1] + 1
    base = units.phones.base[marks.phone][row_of_items(marks.run_offsets)]
    leaving = np.repeat((base * rows + marks.step) * rows, marks.length)
    entered = np.repeat(marks.step, marks.length)
    entered[offsets_of(marks.length)[1:] - 1] = marks.next_step % rows
    transitions = np.bincount(leaving + entered, weight, len(units.num_steps) * rows * rows)

    kept, frame = weight > 0, ranges(lattice.run_starts(), marks.length)
    cells = np.repeat(unit.astype(np.int64), marks.length) * len(best) + frame
    pairs, pair = np.unique(cells[kept], return_inverse=True)
    pair_unit, pair_frame = np.divmod(pairs, len(best))
    return Labels(
        pair_frame.astype(np.int32),
        pair_unit.astype(np.int32),
        np.bincount(pair, weight[kept]).astype(np.float32),
        transitions.reshape(-1, rows, rows).astype(np.float32),
        best.astype(np.int32),
    )
