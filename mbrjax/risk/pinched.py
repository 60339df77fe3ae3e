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
from mbrjax.lattice.oracle import edit_table, read_labels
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
    before = edit_table(0, lattice.num_nodes, lattice.src, lattice.dst, label, offsets, reference)
    mirrored = lattice.dst, lattice.src, label, len(label) - offsets, reference
    after = edit_table(-1, lattice.num_nodes, *(part[::-1] for part in mirrored))
    cut = (before + after[:, ::-1]).argmin(1)
    cut[-1] = len(reference)
    return cut


@njit(cache=True, nogil=True)
def _segment_distances(
    start: np.ndarray, end: np.ndarray, label: np.ndarray, offsets: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """An arc that leads back in the reference pays for the labels that will be matched twice."""
    errors = np.empty(len(start))
    for arc in range(len(start)):
        stretch = reference[start[arc] : end[arc]]
        row = np.arange(len(stretch) + 1, dtype=np.int32)
        read_labels(row, label[offsets[arc] : offsets[arc + 1]], stretch)
        errors[arc] = row[-1] + max(start[arc] - end[arc], 0)
    return errors
