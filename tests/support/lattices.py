"""Random lattices, and their paths by enumeration."""

import numpy as np

from mbrjax.arrays import offsets_of
from mbrjax.lattice.lattice import NO_WORD, Lattice, Marks

STEPS = 3


def random_lattice(rng, *, nodes=7, extra_arcs=8, words=4, phones=5, reach=3, null_arcs=False, marked=True):
    """A chain of nodes with more arcs across it. About one arc in five is silence: phone 0, NO_WORD.

    Phone p has HMM p, whose STEPS steps have the states `STEPS * p + step`, each for a frame or more.
    With `null_arcs`, some neighbouring nodes share a frame and are joined by arcs with no word or phone.
    """
    gaps = rng.integers(STEPS, 4 * STEPS, nodes - 1)
    if null_arcs:
        gaps[1:][rng.random(nodes - 2) < 0.3] = 0
    node_frame = offsets_of(gaps)
    extra = rng.integers(0, nodes - 1, extra_arcs)
    src = np.concatenate([np.arange(nodes - 1), extra])
    dst = np.concatenate([np.arange(1, nodes), extra + rng.integers(1, reach + 1, extra_arcs)])
    order = np.argsort(src, kind="stable")
    src, dst = src[order].astype(np.int32), np.minimum(dst[order], nodes - 1).astype(np.int32)
    frames = node_frame[dst] - node_frame[src]
    word = np.where((frames == 0) | (rng.random(len(src)) < 0.2), NO_WORD, rng.integers(0, words, len(src)))
    acoustic = -2.0 * frames + 5 * rng.normal(size=len(src)) * (frames > 0)
    scores = acoustic, -3 * rng.random(len(src)), -rng.random(len(src))
    marks = _random_marks(rng, word, frames, phones) if marked else None
    return Lattice(
        node_frame, src, dst, word.astype(np.int32), *(s.astype(np.float32) for s in scores), marks
    )


def _random_marks(rng, word, frames, phones):
    counts, phone, length = [], [], []
    for label, duration in zip(word, frames, strict=True):
        count = (
            0 if not duration else 1 if label == NO_WORD else rng.integers(1, min(3, duration // STEPS) + 1)
        )
        counts.append(count)
        if count:
            runs = STEPS * count
            phone += [0] if label == NO_WORD else rng.integers(1, phones, count).tolist()
            length += (1 + rng.multinomial(duration - runs, np.full(runs, 1 / runs))).tolist()
    phone = np.array(phone, np.int32)
    step = np.tile(np.arange(STEPS, dtype=np.int32), len(phone))
    state = STEPS * np.repeat(phone, STEPS) + step
    run_offsets = STEPS * np.arange(len(phone) + 1, dtype=np.int32)
    return Marks(
        offsets_of(np.array(counts)), phone, phone, run_offsets, step, state, np.array(length, np.int32)
    )


def enumerate_paths(lattice, node=0):
    """Every path from the node to the last one, as a list of arcs."""
    if node == lattice.num_nodes - 1:
        return [[]]
    arcs = np.flatnonzero(lattice.src == node).tolist()
    return [[arc, *rest] for arc in arcs for rest in enumerate_paths(lattice, lattice.dst[arc])]


def path_words(lattice, path):
    return tuple(int(word) for word in lattice.word[path] if word != NO_WORD)


def path_labels(lattice, path):
    """A path's (word, end frame, phones) for each arc, leaving out arcs that only join nodes."""
    labels, marks = [], lattice.marks
    for arc in path:
        start, end = lattice.node_frame[[lattice.src[arc], lattice.dst[arc]]].tolist()
        phones = (
            marks.phone[marks.phone_offsets[arc] : marks.phone_offsets[arc + 1]].tolist() if marks else []
        )
        if lattice.word[arc] != NO_WORD or end > start:
            labels.append((int(lattice.word[arc]), end, tuple(phones)))
    return tuple(labels)


def assert_well_formed(lattice):
    """Check all that `Lattice` promises."""
    assert np.all(lattice.src < lattice.dst) and np.all(np.diff(lattice.src) >= 0)
    assert set(lattice.src.tolist()) == set(range(lattice.num_nodes - 1))
    assert set(lattice.dst.tolist()) == set(range(1, lattice.num_nodes))
    assert {a.dtype.name for a in (lattice.node_frame, lattice.src, lattice.dst, lattice.word)} == {"int32"}
    assert {a.dtype.name for a in (lattice.acoustic, lattice.lm, lattice.pronunciation)} == {"float32"}
    if lattice.marks:
        marked = np.diff(offsets_of(lattice.marks.phone_length)[lattice.marks.phone_offsets])
        np.testing.assert_array_equal(
            marked, lattice.node_frame[lattice.dst] - lattice.node_frame[lattice.src]
        )
