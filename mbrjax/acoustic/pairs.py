"""Likelihoods and statistics of chosen (frame, state) pairs, a tiny part of the dense matrix.

Pairs are sorted by state into *blocks* of frames, and each state's Gaussians are cut into *slices*. A *tile*
is one block against one slice: a small matrix product of a fixed shape, whatever the mixtures' sizes.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.likelihood import quadratic_form
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import LOG_ZERO, offsets_of, power_of_two, ranges, round_up, row_of_items
from mbrjax.padding import Planned, pad_rows

BLOCK_FRAMES = 32
CHUNK_TILES = 128  # the work of one loop step, which stays in cache

Carry = TypeVar("Carry")


class Tiles(struct.PyTreeNode):
    """Planned pairs. Values of pairs are flat arrays with a *slot* for each entry of `frame`."""

    frame: Int[Planned, "tiles block"]
    state: Int[Planned, " tiles"]
    slice: Int[Planned, " tiles"]
    rank: Int[Planned, " tiles"]  # among the tiles of its block; the one of rank 0 holds the block's slots
    count: Int[Planned, ""]  # of the tiles that are not padding


class Slices(struct.PyTreeNode):
    """A GMM's parameters, slice by slice. Padding has no weight."""

    log_weight: Float[Array, "slices gaussians"]
    mean: Float[Array, "slices gaussians dim"]
    variance: Float[Array, "slices gaussians dim"]


class _Layout(NamedTuple):
    width: int  # Gaussians in a slice
    first_slice: Int[np.ndarray, " states+1"]
    place: Int[np.ndarray, " gaussians"]  # in the flattened slices


@lru_cache(maxsize=8)
def _layout(sizes: tuple[int, ...]) -> _Layout:
    size = np.asarray(sizes, np.int32)
    width = 8 if np.median(size) <= 8 else 16
    first_slice = offsets_of(-(-size // width))
    return _Layout(width, first_slice, ranges(first_slice[:-1] * width, size))


def slice_gmm(gmm: Gmm, capacity: int | None = None) -> Slices:
    """Cut a GMM into slices, padded to `capacity` of them. NumPy parameters stay on the host."""
    width, first_slice, place = _layout(gmm.sizes)
    members = np.zeros((capacity or first_slice[-1], width), np.int32)
    absent = np.full(members.shape, LOG_ZERO, np.float32)
    members.flat[place], absent.flat[place] = np.arange(len(place)), 0
    return Slices(gmm.log_weight[members] + absent, gmm.mean[members], gmm.variance[members])


def unslice(gmm: Gmm, sliced: Statistics) -> Statistics:
    """Put statistics back in the order of the GMM's Gaussians."""
    place = _layout(gmm.sizes).place
    return jax.tree.map(lambda moment: moment.reshape(-1, *moment.shape[2:])[place], sliced)


def plan_tiles(
    gmm: Gmm, frame: Int[np.ndarray, " pairs"], state: Int[np.ndarray, " pairs"]
) -> tuple[Tiles, Int[np.ndarray, " pairs"]]:
    """Lay pairs out in whole chunks of tiles, and return each pair's slot."""
    first_slice = _layout(gmm.sizes).first_slice
    pairs, slices = np.bincount(state, minlength=gmm.num_states), np.diff(first_slice)
    first_tile = offsets_of(-(-pairs // BLOCK_FRAMES) * slices)
    order = np.argsort(state.astype(np.min_scalar_type(gmm.num_states)), kind="stable")  # a radix sort
    block, lane = np.divmod(ranges(np.zeros_like(pairs), pairs), BLOCK_FRAMES)
    slot = np.empty(len(state), np.int32)
    slot[order] = (np.repeat(first_tile[:-1], pairs) + block * np.repeat(slices, pairs)) * BLOCK_FRAMES + lane

    tile_state = row_of_items(first_tile)
    tile = np.arange(len(tile_state), dtype=np.int32)
    rank = (tile - first_tile[tile_state]) % slices[tile_state]
    frames = np.zeros((len(tile), BLOCK_FRAMES), np.int32)
    frames.flat[slot] = frame
    fields = frames[tile - rank], tile_state, first_slice[tile_state] + rank, rank
    capacity = round_up(len(tile), CHUNK_TILES)
    return Tiles(*(pad_rows(field, capacity, 0) for field in (*fields, np.array(len(tile), np.int32)))), slot


class PairScores(NamedTuple):
    """Slots that hold no pair are finite and mean nothing."""

    log_likelihood: Float[Array, " slots"]  # log p(frame | state)
    components: Float[Array, "tiles gaussians block"]  # log weight + log p(frame | Gaussian)


def score_pairs(slices: Slices, features: Float[Array, "frames dim"], tiles: Tiles) -> PairScores:
    """Score every planned pair."""
    centre = slices.mean[:, :1]
    constant, linear, square = quadratic_form(slices.log_weight, slices.mean - centre, slices.variance)

    def step(scores: tuple[Array, Array], start: Array, which: Array, centred: Array) -> tuple[Array, Array]:
        components = (
            _rows(constant, which)[..., None]
            + jnp.einsum("ckd,cbd->ckb", _rows(linear, which), centred, precision="highest")
            + jnp.einsum("ckd,cbd->ckb", _rows(square, which), centred**2, precision="highest")
        )
        best = components.max(1)
        total = best + jnp.log(jnp.exp(components - best[:, None]).sum(1))
        return jax.tree.map(partial(_put_chunk, start=start), scores, (total, components))

    zeros = jnp.zeros_like(tiles.frame, constant.dtype)
    blank = zeros, jnp.broadcast_to(zeros[:, None], (len(zeros), constant.shape[1], BLOCK_FRAMES))
    totals, components = _fold_chunks(step, blank, centre, features, tiles)

    head = jnp.arange(len(totals)) - tiles.rank  # add up the slices of each state
    best = totals.at[head].max(totals)[head]
    mass = jnp.zeros_like(totals).at[head].add(jnp.exp(totals - best))[head]
    return PairScores((best + jnp.log(mass)).ravel(), components)


def pair_statistics(
    slices: Slices,
    features: Float[Array, "frames dim"],
    tiles: Tiles,
    scores: PairScores,
    weights: list[Float[Array, " slots"]],
) -> list[Statistics]:
    """Share each pair's weight among its Gaussians by their posteriors; one result for each set of weights.

    The results are sliced. Under `jit`, a moment that the caller does not use is not computed.
    """
    centre, totals = slices.mean[:, :1], scores.log_likelihood.reshape(tiles.frame.shape)
    head = jnp.arange(len(totals)) - tiles.rank
    by_tile = [weight.reshape(totals.shape)[head] for weight in weights]

    def step(sums: list[Statistics], start: Array, which: Array, centred: Array) -> list[Statistics]:
        posterior = jnp.exp(_chunk(scores.components, start) - _chunk(totals, start)[:, None])

        def moments(weight: Array) -> Statistics:
            occupancy = posterior * _chunk(weight, start)[:, None]
            first = jnp.einsum("ckb,cbd->ckd", occupancy, centred, precision="highest")
            second = jnp.einsum("ckb,cbd->ckd", occupancy, centred**2, precision="highest")
            return Statistics(occupancy.sum(-1), first, second)

        return jax.tree.map(lambda total, new: total.at[which].add(new), sums, [*map(moments, by_tile)])

    zero = jnp.zeros_like(tiles.count, centre.dtype)  # made from the batch, as `shard_map` requires
    zeros = Statistics(*(jnp.broadcast_to(zero, like.shape) for like in jax.tree.leaves(slices)))
    sums = _fold_chunks(step, [zeros] * len(weights), centre, features, tiles)
    return [total.shifted(slices.mean - centre) for total in sums]


def _fold_chunks(
    step: Callable[[Carry, Array, Array, Array], Carry],
    carry: Carry,
    centre: Float[Array, "slices 1 dim"],
    features: Float[Array, "frames dim"],
    tiles: Tiles,
) -> Carry:
    """Fold `step(carry, first tile, tiles' slices, tiles' frames)` over the chunks that are not all padding.

    Frames are measured from their slice's centre, which limits cancellation.
    """

    def run(chunk: Array, carry: Carry) -> Carry:
        start = chunk * CHUNK_TILES
        which = _chunk(tiles.slice, start)
        return step(carry, start, which, _rows(features, _chunk(tiles.frame, start)) - _rows(centre, which))

    return jax.lax.fori_loop(0, -(-tiles.count // CHUNK_TILES), run, carry)


def _chunk(array: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, start, CHUNK_TILES)


def _put_chunk(array: Array, chunk: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, chunk, start, 0)


def _rows(array: Array, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class FrameBatch(struct.PyTreeNode):
    """Weighted pairs, as alignments give them, planned for one set of mixture sizes."""

    features: Float[Planned, "frames dim"]
    tiles: Tiles
    weight: Float[Planned, " slots"]


def plan_frames(
    gmm: Gmm,
    features: Float[np.ndarray, "frames dim"],
    frame: Int[np.ndarray, " pairs"],
    state: Int[np.ndarray, " pairs"],
    weight: Float[np.ndarray, " pairs"] | None = None,
) -> FrameBatch:
    """Plan weighted pairs. Shapes are rounded up so far that a growing model seldom changes them."""
    tiles, slot = plan_tiles(gmm, frame, state)
    num_frames = power_of_two(len(features), 1 << 15)
    capacity = power_of_two(max(len(tiles.slice), 2 * num_frames // BLOCK_FRAMES), CHUNK_TILES)
    tiles = jax.tree.map(lambda field: pad_rows(field, capacity), tiles)
    slot_weight = np.zeros(capacity * BLOCK_FRAMES, gmm.mean.dtype)
    slot_weight[slot] = 1 if weight is None else weight
    return FrameBatch(pad_rows(features.astype(gmm.mean.dtype, copy=False), num_frames), tiles, slot_weight)


@jax.jit
def _accumulate_slices(slices: Slices, batch: FrameBatch) -> tuple[Statistics, Float[Array, ""]]:
    scores = score_pairs(slices, batch.features, batch.tiles)
    (statistics,) = pair_statistics(slices, batch.features, batch.tiles, scores, [batch.weight])
    return statistics, (batch.weight * scores.log_likelihood).sum()


def accumulate_frames(gmm: Gmm, batch: FrameBatch) -> tuple[Statistics, Float[Array, ""]]:
    """Return the pairs' statistics and their weighted total log-likelihood.

    Outside `jit` the results are NumPy arrays, and splitting mixtures compiles nothing new.
    """
    capacity = power_of_two(int(_layout(gmm.sizes).first_slice[-1]), 512)
    statistics, total = _on_host(_accumulate_slices(slice_gmm(_on_host(gmm), capacity), batch))
    return unslice(gmm, statistics), total


def _on_host(tree: Carry) -> Carry:
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree)
