"""Edit distances between a lattice's paths and a transcript, and the path that is nearest."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numba import njit

from mbrjax.arrays import offsets_of
from mbrjax.lattice.lattice import NO_WORD, Lattice


def oracle_path(lattice: Lattice, reference: Sequence[int]) -> tuple[Lattice, int]:
    """Return a path with the fewest word errors, and their number. Scores play no part.

    A word that the lattice's vocabulary lacks needs an id that no arc has, other than NO_WORD.
    """
    src, dst, word, words = lattice.src, lattice.dst, lattice.word, np.array(reference, np.int32)
    errors = edit_table(
        0, lattice.num_nodes, src, dst, word[word != NO_WORD], offsets_of(word != NO_WORD), words
    )

    path, node, done = [], lattice.num_nodes - 1, len(words)
    while node:
        arcs = np.flatnonzero(dst == node)
        before, label = errors[src[arcs]], word[arcs]
        wanted = errors[node, done]
        taken = arcs[before[:, done] + (label != NO_WORD) == wanted]
        if not len(taken):
            done -= 1
            taken = arcs[before[:, done] + (label != words[done]) == wanted]
        if len(taken):  # otherwise the reference word was deleted
            path.append(taken[0])
            node = src[taken[0]]
    return lattice.take(np.array(path[::-1], np.int32)), int(errors[-1, -1])


def edit_table(
    origin: int,
    num_nodes: int,
    src: Int[np.ndarray, " arcs"],
    dst: Int[np.ndarray, " arcs"],
    label: Int[np.ndarray, " labels"],
    offsets: Int[np.ndarray, " arcs+1"],
    reference: Int[np.ndarray, " reference"],
) -> Int[np.ndarray, "nodes reference+1"]:
    """Return the least edit distance between a path from `origin` to each node, and each reference prefix."""
    table = np.full((num_nodes, len(reference) + 1), len(label) + len(reference), np.int32)
    table[origin] = np.arange(len(reference) + 1)
    _fill(table, *(part.astype(np.int32) for part in (src, dst, label, offsets, reference)))
    return table


@njit(cache=True, nogil=True)
def read_labels(row: np.ndarray, labels: np.ndarray, reference: np.ndarray) -> None:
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
        read_labels(row, label[offsets[arc] : offsets[arc + 1]], reference)
        for j in range(len(row)):
            table[dst[arc], j] = min(table[dst[arc], j], row[j])
