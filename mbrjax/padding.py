"""Padded pytrees. Only an array's first axis is padded: indices with -1, and all else with 0."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

Tree = TypeVar("Tree")
Planned: TypeAlias = Any  # an array that is NumPy's while it is planned, and JAX's on the device

HEADROOM = 1.15  # batches that fill the same budget seldom differ by more
SMALLEST = 8


def gather(values: Array, index: Int[Array, "..."], fill: float = 0) -> Array:
    """Return `values[index]`, with `fill` where the index is padding."""
    return jnp.asarray(values).at[index].get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def scatter_add(totals: Array, index: Int[Array, "..."], values: Array) -> Array:
    """Return `totals` with the values added at their indices, and those of padding dropped."""
    return jnp.asarray(totals).at[index].add(values, mode="drop", wrap_negative_indices=False)


def pad_rows(array: Any, rows: int, fill: int | None = None) -> Any:
    """Return a NumPy array padded to this many rows. A scalar stays as it is."""
    if np.ndim(array) == 0 or len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    if fill := (-(array.dtype.kind == "i") if fill is None else fill):
        padded[len(array) :] = fill
    return padded


def _row_counts(tree: Any) -> Int[np.ndarray, " leaves"]:
    return np.array([len(leaf) if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(tree)])


def _pad_leaves(tree: Tree, rows: Int[np.ndarray, " leaves"]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(pad_rows, leaves, rows.tolist()))


def pad_like(tree: Tree, larger: Tree) -> Tree:
    """Pad a pytree to the shapes of another, so that one compilation serves both."""
    return _pad_leaves(tree, _row_counts(larger))


def stack(trees: Sequence[Tree]) -> Tree:
    """Pad pytrees to common shapes and stack them on a new first axis, for `vmap` or `shard_map`."""
    rows = np.max([_row_counts(tree) for tree in trees], axis=0)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(_pad_leaves(tree, rows) for tree in trees))


class Capacity:
    """Pads a stream of pytrees to shapes that only grow, and soon stop growing."""

    def __init__(self) -> None:
        self._rows: Int[np.ndarray, " leaves"] | None = None

    def pad(self, tree: Tree, *, more_to_come: bool = True) -> Tree:
        needed = _row_counts(tree)
        if self._rows is None or (needed > self._rows).any():
            wanted = np.maximum(needed * (HEADROOM if more_to_come else 1), SMALLEST)
            grain = 2 ** (np.floor(np.log2(wanted)) - 3)
            rows = (np.ceil(wanted / grain) * grain).astype(int)
            self._rows = rows if self._rows is None else np.maximum(self._rows, rows)
        return _pad_leaves(tree, self._rows)


def is_finite(tree: object) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
