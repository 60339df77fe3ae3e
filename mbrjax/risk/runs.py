"""Runs of frames in one state. Arcs repeat each other, and these functions find what is distinct."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt64

from mbrjax.arrays import offsets_of, ranges
from mbrjax.lattice.lattice import Lattice


class Runs(NamedTuple):
    """A *cell* is one frame of one run, and cells are numbered run after run. A *pair* is a distinct cell."""

    state: Int[np.ndarray, " runs"]
    start: Int[np.ndarray, " runs"]
    length: Int[np.ndarray, " runs"]

    @classmethod
    def of(cls, lattice: Lattice) -> "Runs":
        marks = lattice.require_marks()
        return cls(marks.state, lattice.run_starts(), marks.length)

    def pairs(self) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Int[np.ndarray, " cells"]]:
        """Return each pair's frame and state, sorted by state, and each cell's pair.

        Only runs are sorted, never cells: on a line of (state, frame), each adds what earlier ones left bare.
        """
        position = (self.state.astype(np.int64) << 32) + self.start
        order = np.argsort(position)
        position = position[order]
        reach = np.maximum.accumulate(position + self.length[order])
        covered = np.maximum(np.concatenate([position[:1], reach[:-1]]) - position, 0).astype(np.int32)
        fresh = (reach - position).astype(np.int32) - covered
        first_pair = np.empty(len(order), np.int32)
        first_pair[order] = offsets_of(fresh)[:-1] - covered
        frame = ranges(self.start[order] + covered, fresh)
        return frame, np.repeat(self.state[order], fresh), ranges(first_pair, self.length)


def fingerprints(
    offsets: Int[np.ndarray, " rows_and_end"], *columns: np.ndarray
) -> UInt64[np.ndarray, " rows"]:
    """Return a 64-bit hash of each row's items, which are tuples of integers and have no order."""
    mixed = np.ones(len(columns[0]), np.uint64)
    for column in (*columns, columns[0]):
        mixed += column.astype(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed)])[offsets])


def distinct(key: np.ndarray) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " items"]]:
    """Return an item of each distinct key, in the order of the items, and each item's place among those."""
    inverse = np.unique_inverse(key).inverse_indices
    example = np.empty(inverse.max(initial=-1) + 1, np.int32)
    example[inverse] = np.arange(len(key), dtype=np.int32)
    is_example = np.zeros(len(key), bool)
    is_example[example] = True
    return np.flatnonzero(is_example), (np.cumsum(is_example, dtype=np.int32) - 1)[example][inverse]
