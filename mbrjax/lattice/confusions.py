"""Prune a pinched lattice to pairs of words (Venkataramani 2005, 3.2, 7.4)."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.pinch import Slot, Words, next_row

Pair = tuple[int, int]  # in increasing order; the first word has the label +1


class Confusion(NamedTuple):
    """A slot in which two words compete."""

    slot: int
    word: int  # the primary one
    rival: int
    posterior: float  # of the primary word, renormalised over the two

    @property
    def pair(self) -> Pair:
        return min(self.word, self.rival), max(self.word, self.rival)


def find_confusions(
    slots: Sequence[Slot], primary: Sequence[int], threshold: float | None = None
) -> list[Confusion]:
    """Prune greedily, to each primary word's likeliest rival; or naturally, if there is a threshold.

    Natural pruning keeps a slot only if the primary word and just one other reach the threshold.
    """
    found = []
    for index, (slot, word) in enumerate(zip(slots, primary, strict=True)):
        rivals = {words[0]: p for words, p in slot.items() if len(words) == 1 and p >= (threshold or 0)}
        own = rivals.pop(word, 0.0)
        if rivals and (threshold is None or (own and len(rivals) == 1)):
            rival = max(rivals, key=rivals.__getitem__)
            found.append(Confusion(index, word, rival, own and own / (own + rivals[rival])))
    return found


def with_rivals(path: Lattice, confusions: Sequence[Confusion]) -> Lattice:
    """Return the pruned pinched lattice: the path, with each rival beside its word. It has no scores."""
    contested = np.flatnonzero(path.word != NO_WORD)[[each.slot for each in confusions]]
    arcs = np.append(np.arange(path.num_arcs), contested)
    word = np.append(path.word, [each.rival for each in confusions]).astype(np.int32)
    order, zero = np.argsort(arcs, kind="stable"), np.zeros(len(arcs), np.float32)
    ends = path.src[arcs[order]], path.dst[arcs[order]]
    return Lattice(path.node_frame, *ends, word[order], zero, zero, zero)


def slot_oracle_errors(slots: Iterable[Iterable[Words]], truth: Sequence[int]) -> int:
    """Return the fewest errors of any choice of one substring from each slot."""
    row = tuple(range(len(truth) + 1))
    for slot in slots:
        rows = (reduce(partial(next_row, truth), words, row) for words in slot)
        row = tuple(map(min, zip(*rows, strict=True)))
    return row[-1]
