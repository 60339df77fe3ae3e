"""The true Levenshtein risk, and its K, estimated from paths that are sampled on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mbrjax.arrays import offsets_of
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.lattice.padded import PaddedLattice
from mbrjax.padding import Planned, gather, scatter_add
from mbrjax.risk.levels import ArcLabels


class Sequences(struct.PyTreeNode):
    """The labels of each arc and of each lattice's reference, without their times."""

    label: Int[Planned, " labels"]
    arc_offsets: Int[Planned, " arcs+1"]
    reference: Int[Planned, " reference_labels"]
    reference_offsets: Int[Planned, " lattices+1"]
    column: Int[Planned, " longest+1"]  # only its length matters: that of a row of the edit table


def plan_sequences(
    hypothesis: ArcLabels, reference: ArcLabels, num_arcs: int, first_frames: Int[np.ndarray, " ends"]
) -> Sequences:
    """Optional silence is no word, so at the word level it is left out, as it is from a word error rate."""
    kept, wanted = (side.labels.label != NO_WORD for side in (hypothesis, reference))
    offsets = np.searchsorted(reference.labels.start[wanted], first_frames).astype(np.int32)
    return Sequences(
        np.append(hypothesis.labels.label[kept], np.int32(-1)),  # never empty
        offsets_of(np.bincount(hypothesis.arc[kept], minlength=num_arcs)),
        np.append(reference.labels.label[wanted], np.int32(-1)),
        offsets,
        np.arange(np.diff(offsets).max() + 1, dtype=np.int32),
    )


class _Walk(NamedTuple):
    """One path through each lattice, part of the way along."""

    node: Int[Array, " lattices"]  # where the current arc ends
    position: Int[Array, " lattices"]  # the current arc's next label
    stop: Int[Array, " lattices"]
    distance: Int[Array, "columns lattices"]  # from the labels so far to each prefix of the reference
    taken: Float[Array, " arcs"]


def sampled_risk(
    lattice: PaddedLattice,
    sequences: Sequences,
    log_choice: Float[Array, " arcs"],
    key: PRNGKeyArray,
    samples: int,
) -> tuple[Float[Array, " lattices"], Float[Array, " arcs"]]:
    """Return unbiased estimates of each lattice's risk, and of K(a) = −cov(a is taken, the distance)."""
    draw = jax.vmap(_sample_path, (None, None, None, 0))
    distance, taken = draw(lattice, sequences, log_choice, jax.random.split(key, samples))
    risk = distance.mean(0)
    advantage = gather((risk - distance).T, lattice.owner).T
    return risk, (taken * advantage).sum(0) / (samples - 1)


def _sample_path(
    lattice: PaddedLattice, sequences: Sequences, log_choice: Float[Array, " arcs"], key: PRNGKeyArray
) -> tuple[Float[Array, " lattices"], Float[Array, " arcs"]]:
    """Draw a path of each lattice. Return its edit distance, and 1 on its arcs."""
    arcs, nodes = jnp.arange(len(log_choice), dtype=jnp.int32), len(lattice.level)
    noisy = log_choice + jax.random.gumbel(key, log_choice.shape, log_choice.dtype)
    wins = noisy >= gather(jax.ops.segment_max(noisy, lattice.src, nodes), lattice.src)
    way_out = jax.ops.segment_max(jnp.where(wins, arcs, -1), lattice.src, nodes)  # negative at a final node

    utterances = jnp.arange(len(lattice.start))
    first, end = (gather(sequences.reference_offsets, utterances + shift) for shift in (0, 1))
    column = jnp.arange(len(sequences.column), dtype=jnp.int32)[:, None]
    reference = gather(sequences.reference, first + column[:-1])

    def unfinished(walk: _Walk) -> Array:
        return ((walk.position < walk.stop) | (gather(way_out, walk.node, fill=-1) >= 0)).any()

    def advance(walk: _Walk) -> _Walk:
        arc = jnp.where(walk.position < walk.stop, -1, gather(way_out, walk.node, fill=-1))
        node = jnp.where(arc < 0, walk.node, gather(lattice.dst, arc))
        position = jnp.where(arc < 0, walk.position, gather(sequences.arc_offsets, arc))
        stop = jnp.where(arc < 0, walk.stop, gather(sequences.arc_offsets, arc + 1))
        substituted = walk.distance[:-1] + (reference != gather(sequences.label, position))
        row = (walk.distance + 1).at[1:].min(substituted)
        row = jax.lax.cummin(row - column) + column  # any number of deletions
        distance = jnp.where(position < stop, row, walk.distance)
        return _Walk(
            node, position + 1, stop, distance, scatter_add(walk.taken, arc, jnp.ones((), noisy.dtype))
        )

    zero = jnp.zeros_like(lattice.start)
    walk = jax.lax.while_loop(
        unfinished, advance, _Walk(lattice.start, zero, zero, column + zero, jnp.zeros_like(noisy))
    )
    return walk.distance[jnp.maximum(end - first, 0), utterances].astype(noisy.dtype), walk.taken
