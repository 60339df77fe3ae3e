"""Our own archive: records under ids, each read only when asked for, so that memory stays flat.

A file is the line `mbrjax KIND VERSION`, the records, a JSON index of their places and checksums, and the
index's own place.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write, file_errors
from mbrjax.formats.native_record import LENGTH, decode_record, encode_record

Value = TypeVar("Value")
FORMAT_VERSION = 1
FIRST_LINE = re.compile(rb"mbrjax ([a-z_-]{1,40}) (\d{1,9})\n")


def check_version(path: Path, kind: str, version: int) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: this {kind} file has format version {version}, and this mbrjax reads up to version "
            f"{FORMAT_VERSION}. Upgrade mbrjax."
        )


def archive_kind(path: Path) -> str | None:
    """Return what one of our archives holds, or None for any other file."""
    with file_errors(path), path.open("rb") as file:
        match = FIRST_LINE.match(file.read(64))
    if match is None:
        return None
    check_version(path, match[1].decode(), int(match[2]))
    return match[1].decode()


class Archive(Mapping[str, Value]):
    """A read-only mapping over a file, in the order of writing. Threads may share it."""

    def __init__(self, path: Path, kind: str, value_type: type[Value]) -> None:
        self.path, self._value_type = path, value_type
        found = archive_kind(path)
        if found != kind:
            what = f"holds {found}" if found else "is not an mbrjax archive"
            raise InputError(f"{path}: expected {kind}, but the file {what}")
        self.num_bytes = path.stat().st_size
        with path.open("rb") as file, self._damage("its index"):
            file.seek(-LENGTH.size, 2)
            (start,) = LENGTH.unpack(file.read())
            file.seek(min(start, self.num_bytes))
            index = json.loads(file.read()[: -LENGTH.size])
            self._index = {str(key): (offset, size, checksum) for key, offset, size, checksum in index}
            if not all(0 <= offset <= offset + size <= start for offset, size, _ in self._index.values()):
                raise ValueError("a record lies outside the file")

    def __getitem__(self, key: str) -> Value:
        offset, size, checksum = self._index[key]
        with file_errors(self.path), self.path.open("rb") as file, self._damage(f"entry {key!r}"):
            file.seek(offset)
            data = np.empty(size, np.uint8)
            if file.readinto(data.data) != size or zlib.crc32(data.data) != checksum:
                raise ValueError("wrong checksum")
            value = decode_record(data, self._value_type)
            if is_dataclass(self._value_type) and type(value) is not self._value_type:
                raise TypeError("another type")
            return value

    def __contains__(self, key: object) -> bool:
        return key in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    @contextmanager
    def _damage(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: cannot read {place}: {error}") from None
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
            raise InputError(f"{self.path}: cannot read {place}: the file is truncated or damaged") from error


@contextmanager
def archive_writer(path: Path, kind: str) -> Iterator[Callable[[str, Any], None]]:
    """Yield a function that adds a value under an id. The file appears only once it is whole."""
    index = []
    with atomic_write(path) as file:

        def add(key: str, value: Any) -> None:
            record = encode_record(value)
            index.append((key, file.tell(), len(record), zlib.crc32(record)))
            file.write(record)

        file.write(f"mbrjax {kind} {FORMAT_VERSION}\n".encode())
        yield add
        file.write(json.dumps(index).encode() + LENGTH.pack(file.tell()))


def write_archive(path: Path, kind: str, entries: Iterable[tuple[str, Any]]) -> None:
    """Stream (id, value) pairs to a file. A value is an array, or dataclasses, tuples and dicts of them."""
    with archive_writer(path, kind) as add:
        for key, value in entries:
            add(key, value)


def write_value(path: Path, kind: str, value: Any) -> None:
    write_archive(path, kind, [(kind, value)])


def read_value(path: Path, kind: str, value_type: type[Value]) -> Value:
    archive = Archive(path, kind, value_type)
    if kind not in archive:
        raise InputError(f"{path}: the file is damaged: it has no entry {kind!r}")
    return archive[kind]
