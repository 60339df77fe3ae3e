"""Make a pause part of the word before it, as errors at the word level need."""

from dataclasses import replace

import numpy as np

from mbrjax.arrays import offsets_of, take_rows
from mbrjax.errors import InputError
from mbrjax.lattice.distinct import MOST_GROWTH
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.prune import connected_arcs


def attach_pauses(lattice: Lattice) -> Lattice:
    """Return the same paths, with each wordless arc inside the utterance joined to the arcs before it."""
    most = MOST_GROWTH * lattice.num_arcs  # every route through a run of pauses becomes an arc
    while True:
        inside = (lattice.node_frame > 0) & (lattice.node_frame < lattice.num_frames)
        is_pause = (lattice.word == NO_WORD) & inside[lattice.src] & inside[lattice.dst]
        if not is_pause.any():
            return lattice
        pauses, others = np.flatnonzero(is_pause), np.flatnonzero(~is_pause)
        into_offsets = offsets_of(np.bincount(lattice.dst, minlength=lattice.num_nodes))
        if np.diff(into_offsets)[lattice.src[pauses]].sum() > most:
            raise InputError(f"joining pauses to words makes its lattice over {MOST_GROWTH} times larger")
        offsets, before = take_rows(into_offsets, lattice.src[pauses])
        head = np.concatenate([others, np.argsort(lattice.dst, kind="stable")[before]])
        tail = np.concatenate([np.full(len(others), -1), np.repeat(pauses, np.diff(offsets))])
        order = np.argsort(lattice.src[head], kind="stable")
        joined = _join_arcs(lattice, head[order], tail[order])
        lattice = joined.take(connected_arcs(joined, np.ones(joined.num_arcs, bool)))


def _join_arcs(lattice: Lattice, head: np.ndarray, tail: np.ndarray) -> Lattice:
    """Return a lattice whose arcs are each a `head`, followed by a `tail` unless that is -1."""
    parts = np.stack([head, tail], axis=1)
    offsets, parts = offsets_of((parts >= 0).sum(1)), parts[parts >= 0]
    marks = lattice.require_marks().take(parts)
    return replace(
        lattice,
        src=lattice.src[head],
        dst=lattice.dst[parts[offsets[1:] - 1]],
        word=lattice.word[head],
        acoustic=np.add.reduceat(lattice.acoustic[parts], offsets[:-1]),
        lm=np.add.reduceat(lattice.lm[parts], offsets[:-1]),
        pronunciation=np.add.reduceat(lattice.pronunciation[parts], offsets[:-1]),
        marks=replace(marks, phone_offsets=marks.phone_offsets[offsets]),
    )
