"""The path of a lattice that is nearest to a transcript."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from mbrjax.lattice.lattice import NO_WORD, Lattice


def oracle_path(lattice: Lattice, reference: Sequence[int]) -> tuple[Lattice, int]:
    """Return a path with the fewest word errors, and their number. Scores play no part.

    A word that the lattice's vocabulary lacks needs an id that no arc has, other than NO_WORD.
    """
    words = np.array(reference, np.int32)
    errors = np.full((lattice.num_nodes, len(words) + 1), lattice.num_arcs + len(words), np.int32)
    errors[0] = np.arange(len(words) + 1)
    src, dst, word = (column.astype(np.int32) for column in (lattice.src, lattice.dst, lattice.word))
    _fill(errors, src, dst, word, words)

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


@njit(cache=True, nogil=True)
def _fill(errors: np.ndarray, src: np.ndarray, dst: np.ndarray, word: np.ndarray, words: np.ndarray) -> None:
    """Make `errors[node, n]` the least edit distance between a path to the node and the first n words."""
    for arc in range(len(src)):
        before, after, insertion = errors[src[arc]], errors[dst[arc]], word[arc] != NO_WORD
        after[0] = min(after[0], before[0] + insertion)
        for n in range(1, len(words) + 1):
            paired = before[n - 1] + (word[arc] != words[n - 1])
            after[n] = min(after[n], paired, before[n] + insertion, after[n - 1] + 1)
