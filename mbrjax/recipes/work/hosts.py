"""The hosts of one job. All run the same program, share out its work, and leave the writing to the first.

With one host, nothing here communicates. With more, all must make the same calls in the same order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from types import GenericAlias
from typing import Any, TypeVar

import jax
import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.native import write_archive
from mbrjax.formats.native_record import decode_record, encode_record
from mbrjax.parallel import num_cores, thread_map

Item = TypeVar("Item")
Value = TypeVar("Value")
SMALLEST_MESSAGE = 1 << 12  # bytes; sizes are powers of two, since each one compiles


@dataclass(frozen=True)
class Hosts:
    index: int = 0
    count: int = 1

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def share(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield this host's share of the items."""
        return islice(items, self.index, None, self.count)

    def gather(self, value: Value, value_type: Any) -> list[Value]:
        """Return every host's value. It may be anything that an archive can hold."""
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        record = np.frombuffer(encode_record(value), np.uint8)
        longest = int(process_allgather(np.int32(len(record))).max())
        size = max(SMALLEST_MESSAGE, 1 << (longest - 1).bit_length())
        records = process_allgather(np.pad(record, (0, size - len(record))))
        return [decode_record(each.copy(), value_type) for each in records]

    def agree(self, value: str | int, subject: str) -> None:
        if len(set(self.gather(value, Any))) > 1:
            raise InputError(
                f"the hosts disagree about {subject}: give all the same settings, files and paths"
            )

    def on_first(self, function: Callable[[], Value], value_type: Any = Any) -> Value:
        """Call `function` on the first host, and give its result, or its complaint, to all."""
        if self.count == 1:
            return function()
        value = complaint = None
        try:
            value = function() if self.is_first else None
        except InputError as error:
            complaint = str(error)
        outcomes: list[Any] = self.gather((value, complaint), GenericAlias(tuple, (value_type, str)))
        if outcomes[0][1] is not None:
            raise InputError(outcomes[0][1])
        return outcomes[0][0]

    def map(
        self, function: Callable[[Item], Value], items: Iterable[Item], value_type: Any, per_core: int = 16
    ) -> Iterator[Value]:
        """`thread_map`, with the items dealt to the hosts and their devices. Every host gets every result.

        So what follows does not depend on their number. Results travel `per_core` for each core at a time.
        """

        def on_device(task: tuple[Item, Any]) -> Value:
            with jax.default_device(task[1]):
                return function(task[0])

        devices, own = jax.local_devices(), self.share(items)
        if len(devices) == 1:
            results = thread_map(function, own)
        else:
            results = thread_map(on_device, zip(own, cycle(devices)))
        return results if self.count == 1 else self._interleave(results, value_type, per_core)

    def _interleave(self, results: Iterator[Value], value_type: Any, per_core: int) -> Iterator[Value]:
        at_once = per_core * min(self.gather(num_cores(), int))
        while any(parts := self.gather(list(islice(results, at_once)), GenericAlias(list, value_type))):
            yield from (parts[at % self.count][at // self.count] for at in range(sum(map(len, parts))))

    def join_lists(self, lists: Mapping[str, list[str]]) -> dict[str, list[str]]:
        """Return all the hosts' lists, joined key by key."""
        joined: dict[str, list[str]] = defaultdict(list)
        for own in self.gather(lists, dict[str, list[str]]):
            for key, items in own.items():
                joined[key] += items
        return joined

    def write_archive(self, path: Path, kind: str, entries: Iterable[tuple[str, Any]]) -> None:
        """Write on the first host. The others go through the entries too, as they help to make them."""
        if self.is_first:
            write_archive(path, kind, entries)
        else:
            for _ in entries:
                pass


ALONE = Hosts()
