"""A host's planned batches: written once, then passed over from memory or streamed from disk."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jax

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.formats.native import Archive, write_archive
from mbrjax.padding import pad_like
from mbrjax.parallel import thread_map
from mbrjax.recipes.work.hosts import Hosts
from mbrjax.recipes.work.progress import track
from mbrjax.risk.accumulate import MbrStatistics, accumulate
from mbrjax.risk.batch import Batch, Example, plan_batches
from mbrjax.risk.sharded import deal_batches, sum_sharded
from mbrjax.settings.mbr import MbrSettings

RESIDENT_BYTES = 256 << 20  # plans up to this size stay in memory; larger ones are read at each pass


def sum_statistics(gmm: Gmm, batches: Iterable[Batch], settings: MbrSettings) -> MbrStatistics:
    """Return the statistics of all batches, on one device. Waiting for each keeps few in memory."""
    gmm, total = jax.device_put(gmm), None
    for batch in batches:
        stats = jax.device_get(accumulate(gmm, batch, settings))
        total = stats if total is None else total + stats
    if total is None:
        raise InputError("there is no usable lattice to train on")
    return total


class Plans:
    def __init__(self, folder: Path, hosts: Hosts) -> None:
        self._archive, self._hosts = Archive(_path(folder, hosts), "plans", Batch), hosts
        self._is_sharded = hosts.count > 1 or jax.local_device_count() > 1
        counts = hosts.gather(len(self._archive), int)
        if not all(counts):
            whose = f" for host {counts.index(0)}" if any(counts) else ""
            raise InputError(f"there is no usable lattice{whose} to train on")

    @staticmethod
    def write(
        folder: Path, hosts: Hosts, model: AcousticModel, examples: Iterable[Example], settings: MbrSettings
    ) -> None:
        batches = plan_batches(model, examples, settings, devices=jax.local_device_count())
        write_archive(_path(folder, hosts), "plans", ((str(at), one) for at, one in enumerate(batches)))

    def statistics(self, gmm: Gmm, settings: MbrSettings) -> MbrStatistics:
        """Return the statistics of all hosts' batches."""
        steps = self._resident or self._stream()
        if self._is_sharded:
            return sum_sharded(gmm, steps, settings, all_hosts=self._hosts.count > 1)
        return sum_statistics(gmm, steps, settings)

    def batches(self) -> Iterator[Batch]:
        """Read ahead on another thread. The last batch is the largest, and one shape compiles once."""
        names = list(self._archive)
        largest = self._archive[names[-1]]
        read = thread_map(lambda name: pad_like(self._archive[name], largest), names, threads=1)
        return track(read, "statistics", len(names))

    @cached_property
    def _resident(self) -> list[Any]:
        return list(self._stream()) if self._archive.num_bytes <= RESIDENT_BYTES else []

    def _stream(self) -> Iterator[Any]:
        return deal_batches(self.batches()) if self._is_sharded else map(jax.device_put, self.batches())


def _path(folder: Path, hosts: Hosts) -> Path:
    return folder / f"plans-{hosts.index}.mbrjax"
