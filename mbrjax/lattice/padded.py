"""Lattices on the device: many side by side, with a schedule that visits them level by level."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Int

from mbrjax.arrays import offsets_of, ranges
from mbrjax.lattice.build import concatenate_marks
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import forward_scores
from mbrjax.padding import Planned

STEP_ARCS = 256  # the most that one serial step handles

Carry = TypeVar("Carry")


class PaddedLattice(struct.PyTreeNode):
    """The graphs of one or more lattices. Arcs keep the order that they had, lattice after lattice.

    A node's *level* is the most arcs on a path to it. Arcs that leave one level do not depend on each other,
    so a *step* takes them together, from all the lattices at once.
    """

    src: Int[Planned, " arcs"]
    dst: Int[Planned, " arcs"]
    owner: Int[Planned, " arcs"]  # the lattice that the arc is in
    level: Int[Planned, " nodes"]
    start: Int[Planned, " lattices"]
    final: Int[Planned, " lattices"]
    by_level: Int[Planned, " arcs"]  # the arcs, sorted by the level that they leave
    step_start: Int[Planned, " steps"]  # in `by_level`
    step_size: Int[Planned, " steps"]


def pad_lattices(*lattices: Lattice) -> PaddedLattice:
    """Return the graphs as one `PaddedLattice`. `mbrjax.padding.stack` batches several for `vmap`."""
    if not lattices or not all(isinstance(lattice, Lattice) for lattice in lattices):
        raise TypeError("pad_lattices takes one Lattice or more, each as an argument of its own")
    for index, lattice in enumerate(lattices):
        lattice.check_graph(f"lattice {index}")
    first_node = offsets_of(np.array([lattice.num_nodes for lattice in lattices]))
    owner = np.repeat(np.arange(len(lattices)), [lattice.num_arcs for lattice in lattices])
    src = np.concatenate([lattice.src for lattice in lattices]) + first_node[owner]
    dst = np.concatenate([lattice.dst for lattice in lattices]) + first_node[owner]
    level = np.concatenate([forward_scores(each, np.ones(each.num_arcs)) for each in lattices]).astype(int)

    level_offsets = offsets_of(np.bincount(level[src]))
    steps = -(-np.diff(level_offsets) // STEP_ARCS)
    step_start = np.repeat(level_offsets[:-1], steps) + STEP_ARCS * ranges(np.zeros_like(steps), steps)
    schedule = np.argsort(level[src], kind="stable"), step_start, np.diff(step_start, append=len(src))
    fields = src, dst, owner, level, first_node[:-1], first_node[1:] - 1, *schedule
    return PaddedLattice(*(field.astype(np.int32) for field in fields))


def side_by_side(lattices: Sequence[Lattice], first_frames: Int[np.ndarray, " lattices"]) -> Lattice:
    """Return marked lattices as one unconnected graph, numbered as `pad_lattices` numbers them."""
    first_nodes = offsets_of(np.array([lattice.num_nodes for lattice in lattices]))[:-1]

    def join(name: str, shifts: np.ndarray | None = None) -> np.ndarray:
        parts = [getattr(lattice, name) for lattice in lattices]
        joined = np.concatenate(parts)
        return joined if shifts is None else joined + np.repeat(shifts, [len(part) for part in parts])

    return Lattice(
        *(join("node_frame", first_frames), join("src", first_nodes), join("dst", first_nodes)),
        *(join("word"), join("acoustic"), join("lm"), join("pronunciation")),
        concatenate_marks([lattice.require_marks() for lattice in lattices]),
    )


def sweep(
    lattice: PaddedLattice,
    step: Callable[[Carry, Int[Array, " width"]], Carry],
    carry: Carry,
    *,
    backward: bool = False,
) -> Carry:
    """Fold `step(carry, arcs)` over the schedule. `arcs` is padded with -1."""
    by_level = jnp.pad(lattice.by_level, (0, STEP_ARCS))
    starts, sizes = jnp.asarray(lattice.step_start), jnp.asarray(lattice.step_size)
    count = (sizes > 0).sum()

    def run(index: Array, carry: Carry) -> Carry:
        index = count - 1 - index if backward else index
        arcs = jax.lax.dynamic_slice_in_dim(by_level, starts[index], STEP_ARCS)
        return step(carry, jnp.where(jnp.arange(STEP_ARCS) < sizes[index], arcs, -1))

    return jax.lax.fori_loop(0, count, run, carry)
