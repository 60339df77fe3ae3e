"""Small NumPy functions, most of them for ragged arrays, which are stored flat with an array of offsets."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from mbrjax.errors import InputError

Item = TypeVar("Item")
LOG_ZERO = -1e30  # finite, because logaddexp(-inf, -inf) has a NaN gradient
MAX_INDEX = 2**31 - 1


def safe_log(probabilities: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the logarithms, with LOG_ZERO for that of zero."""
    return np.log(probabilities, out=np.full_like(probabilities, LOG_ZERO), where=probabilities > 0)


def offsets_of(lengths: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows+1"]:
    """Return where each row starts, and where the last one ends."""
    if (total := np.sum(lengths, dtype=np.int64)) > MAX_INDEX:
        raise InputError(f"{total:,} items are too many for 32-bit indices: take fewer at a time")
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def row_of_items(offsets: Int[np.ndarray, " rows_and_end"]) -> Int[np.ndarray, " items"]:
    """Return the row that each item lies in."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def ranges(starts: Int[np.ndarray, " rows"], lengths: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " items"]:
    """Concatenate `arange(start, start + length)` over the rows."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1], dtype=np.int32)


def take_rows(
    offsets: Int[np.ndarray, " rows_and_end"], rows: Int[np.ndarray, " taken"]
) -> tuple[Int[np.ndarray, " taken+1"], Int[np.ndarray, " items"]]:
    """Return the offsets of the chosen rows, and the indices of their items."""
    lengths = offsets[rows + 1] - offsets[rows]
    return offsets_of(lengths), ranges(offsets[rows], lengths)


def group_max(
    values: Float[np.ndarray, " items"], group: Int[np.ndarray, " items"], num_groups: int
) -> Float[np.ndarray, " groups"]:
    """Return the largest value in each group."""
    largest = np.full(num_groups, -np.inf, values.dtype)
    np.maximum.at(largest, group, values)
    return largest


def best_of_each(
    key: Int[np.ndarray, " items"], score: Float[np.ndarray, " items"]
) -> Int[np.ndarray, " keys"]:
    """Return the index of the best-scoring item for each distinct key, in order of key."""
    order = np.lexsort((-score, key))
    key = key[order]
    is_first = np.ones(len(key), bool)
    is_first[1:] = key[1:] != key[:-1]
    return order[is_first]


def round_up(size: int, multiple: int) -> int:
    return size + -size % multiple


def power_of_two(at_least: int, smallest: int = 1) -> int:
    """Round a size up, so that few shapes are compiled."""
    return max(smallest, 1 << (int(at_least) - 1).bit_length())


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Return so many of the items, evenly spread, or else all."""
    count = min(len(items), most)
    return [items[index * len(items) // count] for index in range(count)]
