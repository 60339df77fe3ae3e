"""The segment-wise error of a pinched lattice: edit distances between cuts, with no use of times.

Lattice-to-string alignment (Goel, Kumar and Byrne 2004) gives each node a place in the reference, so each arc
faces a stretch of it. A path's error is the sum of its arcs' edit distances. That is never less than its
Levenshtein distance, and equals it in a lattice of one path.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.lattice.lattice import Lattice
from mbrjax.risk.levenshtein import Sequences


def pinched_errors(lattices: Sequence[Lattice], sequences: Sequences) -> Float[np.ndarray, " arcs"]:
    """Return the error of each arc, lattice after lattice."""
    label, offsets = np.array(sequences.label, np.int32), np.array(sequences.arc_offsets, np.int32)
    references = np.split(np.array(sequences.reference, np.int32), np.asarray(sequences.reference_offsets))
    errors, first = [], 0
    for lattice, reference in zip(lattices, references[1:], strict=False):
        own = offsets[first : first + lattice.num_arcs + 1]
        labelled = label[own[0] : own[-1]], own - own[0], reference
        cut = _cuts(lattice, *labelled)
        errors.append(_segment_distances(cut[lattice.src], cut[lattice.dst], *labelled))
        first += lattice.num_arcs
    return np.concatenate(errors)


def _cuts(
    lattice: Lattice, label: np.ndarray, offsets: np.ndarray, reference: np.ndarray
) -> Int[np.ndarray, " nodes"]:
    """Return how many reference labels precede each node, on the path through it that has fewest errors."""

    def distances(origin: int, *graph: np.ndarray) -> np.ndarray:
        table = np.full((lattice.num_nodes, len(reference) + 1), len(label) + len(reference), np.int32)
        table[origin] = np.arange(len(reference) + 1)
        _fill(table, *(part.astype(np.int32) for part in graph))
        return table

    before = distances(0, lattice.src, lattice.dst, label, offsets, reference)
    mirrored = lattice.dst, lattice.src, label, len(label) - offsets, reference
    after = distances(-1, *(part[::-1] for part in mirrored))
    cut = (before + after[:, ::-1]).argmin(1)
    cut[-1] = len(reference)
    return cut


@njit(cache=True, nogil=True)
def _read(row: np.ndarray, labels: np.ndarray, reference: np.ndarray) -> None:
    """Move a row of the edit table past these labels."""
    for label in labels:
        diagonal = row[0]
        row[0] += 1
        for j in range(len(reference)):
            paired = diagonal + (label != reference[j])
            diagonal = row[j + 1]
            row[j + 1] = min(paired, diagonal + 1, row[j] + 1)


@njit(cache=True, nogil=True)
def _fill(
    table: np.ndarray,
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    offsets: np.ndarray,
    reference: np.ndarray,
) -> None:
    for arc in range(len(src)):
        row = table[src[arc]].copy()
        _read(row, label[offsets[arc] : offsets[arc + 1]], reference)
        for j in range(len(row)):
            table[dst[arc], j] = min(table[dst[arc], j], row[j])


@njit(cache=True, nogil=True)
def _segment_distances(
    start: np.ndarray, end: np.ndarray, label: np.ndarray, offsets: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """An arc that leads back in the reference pays for the labels that will be matched twice."""
    errors = np.empty(len(start))
    for arc in range(len(start)):
        stretch = reference[start[arc] : end[arc]]
        row = np.arange(len(stretch) + 1, dtype=np.int32)
        _read(row, label[offsets[arc] : offsets[arc + 1]], stretch)
        errors[arc] = row[-1] + max(start[arc] - end[arc], 0)
    return errors
