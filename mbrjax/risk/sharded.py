"""The statistics pass on many devices: each sums its own batches, and one `psum` ends the pass.

Until then no device waits for another host, so hosts may differ in their batches' shapes and number.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from mbrjax.acoustic.gmm import Gmm
from mbrjax.padding import stack
from mbrjax.risk.accumulate import MbrStatistics, accumulate
from mbrjax.risk.batch import Batch
from mbrjax.settings.mbr import MbrSettings

AXIS = "data"
SPLIT, COPIED = PartitionSpec(AXIS), PartitionSpec()


class Round(NamedTuple):
    """A batch for each of this host's devices, on a new first axis."""

    batches: Batch
    counts: Bool[Array, " devices"]  # False where a batch is repeated only to fill the round


def local_mesh() -> Mesh:
    return Mesh(jax.local_devices(), AXIS)


def deal_batches(batches: Iterable[Batch]) -> Iterator[Round]:
    """Put a batch on each of this host's devices, for as long as there are any."""
    mesh, remaining = local_mesh(), iter(batches)
    while some := list(islice(remaining, mesh.size)):
        filled = some + some[-1:] * (mesh.size - len(some))
        dealt = stack(filled), np.arange(mesh.size) < len(some)
        yield Round(*jax.device_put(dealt, NamedSharding(mesh, SPLIT)))


def sum_sharded(
    gmm: Gmm, rounds: Iterable[Round], settings: MbrSettings, *, all_hosts: bool = False
) -> MbrStatistics:
    """Return the statistics of one round or more. With `all_hosts`, each brings its own and gets the sum."""
    mesh = local_mesh()
    gmm, step = jax.device_put(jax.device_get(gmm), NamedSharding(mesh, COPIED)), round_step(mesh, settings)
    remaining = iter(rounds)
    totals = step(gmm, next(remaining))
    for dealt in remaining:
        totals = jax.block_until_ready(_add(totals, step(gmm, dealt)))  # or every round would be queued
    if all_hosts:
        mesh = Mesh(jax.devices(), AXIS)
        totals = jax.tree.map(lambda own: _among_all(own, mesh), totals)
    return jax.tree.map(lambda total: np.asarray(total.addressable_data(0)), reduction(mesh)(totals))


@lru_cache(maxsize=4)
def round_step(mesh: Mesh, settings: MbrSettings) -> Callable[[Gmm, Round], MbrStatistics]:
    """Return the function that gives each device the statistics of its batch."""

    def on_device(gmm: Gmm, dealt: Round) -> MbrStatistics:
        batch, counts = jax.tree.map(lambda leaf: leaf[0], dealt)
        return jax.tree.map(lambda sums: jnp.where(counts, sums, 0)[None], accumulate(gmm, batch, settings))

    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=(COPIED, SPLIT), out_specs=SPLIT))


@lru_cache(maxsize=2)
def reduction(mesh: Mesh) -> Callable[[MbrStatistics], MbrStatistics]:
    """Return the function that gives every device the sum of all devices' statistics."""

    def on_device(totals: MbrStatistics) -> MbrStatistics:
        return jax.lax.psum(jax.tree.map(lambda sums: sums[0], totals), AXIS)

    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=SPLIT, out_specs=COPIED))


@jax.jit
def _add(totals: MbrStatistics, more: MbrStatistics) -> MbrStatistics:
    return totals + more


def _among_all(own: jax.Array, mesh: Mesh) -> jax.Array:
    """View a host's rows as part of an array with a row on every device. Nothing is copied."""
    rows = [shard.data for shard in own.addressable_shards]
    shape = (mesh.size, *own.shape[1:])
    return jax.make_array_from_single_device_arrays(shape, NamedSharding(mesh, SPLIT), rows)
