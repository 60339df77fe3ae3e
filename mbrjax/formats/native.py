"""Our own archive: records under ids, each read only when asked for, so that memory stays flat.

A file is the line `mbrjax KIND VERSION`, the records, a JSON index of their places and checksums, and the
index's own checksum and place.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write, file_errors
from mbrjax.formats.native_checks import has_fields
from mbrjax.formats.native_record import LENGTH, decode_record, encode_record, unflatten
from mbrjax.formats.text import read_text

Value = TypeVar("Value")
FORMAT_VERSION = 1
FIRST_LINE = re.compile(rb"mbrjax ([a-z_-]{1,40}) (\d{1,9})\n")


def first_line(kind: str) -> bytes:
    return f"mbrjax {kind} {FORMAT_VERSION}\n".encode()


@contextmanager
def damage_errors(path: Path, place: str) -> Iterator[None]:
    """Turn whatever comes of building a value from bad data into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: cannot read {place}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{path}: cannot read {place}: the file is truncated or damaged") from error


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
        with file_errors(path), path.open("rb") as file, damage_errors(path, "its index"):
            file.seek(-LENGTH.size, 2)
            (start,) = LENGTH.unpack(file.read())
            file.seek(min(start, self.num_bytes))
            index, _, checksum = file.read()[: -LENGTH.size].partition(b"\n")
            if checksum and int(checksum) != zlib.crc32(index):
                raise ValueError("wrong checksum")
            self._index = {str(key): (offset, size, crc) for key, offset, size, crc in json.loads(index)}
            if not all(0 <= offset <= offset + size <= start for offset, size, _ in self._index.values()):
                raise ValueError("a record lies outside the file")

    def __getitem__(self, key: str) -> Value:
        data = self.record(key)
        with damage_errors(self.path, f"entry {key!r}"):
            value = decode_record(data, self._value_type)
            is_typed = has_fields(self._value_type) or self._value_type is np.ndarray
            if is_typed and type(value) is not self._value_type:
                raise TypeError("another type")
            return value

    def record(self, key: str) -> np.ndarray:
        """Return an entry's bytes, if they are whole."""
        offset, size, checksum = self._index[key]
        with file_errors(self.path), self.path.open("rb") as file, damage_errors(self.path, f"entry {key!r}"):
            file.seek(offset)
            data = np.empty(size, np.uint8)
            if file.readinto(data.data) != size or zlib.crc32(data.data) != checksum:
                raise ValueError("wrong checksum")
            return data

    def __contains__(self, key: object) -> bool:
        return key in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


def is_whole(path: Path) -> bool:
    """Say whether an archive is there, with every checksum right."""
    try:
        archive = Archive(path, archive_kind(path) or "", object)
        return all(archive.record(key).size for key in archive)
    except InputError:
        return False


@contextmanager
def archive_writer(path: Path, kind: str) -> Iterator[Callable[[str, Any], None]]:
    """Yield a function that adds a value under an id. The file appears only once it is whole."""
    index = []
    with atomic_write(path) as file:

        def add(key: str, value: Any) -> None:
            record = encode_record(value)
            index.append((key, file.tell(), len(record), zlib.crc32(record)))
            file.write(record)

        file.write(first_line(kind))
        yield add
        listed = json.dumps(index).encode()
        file.write(b"%b\n%d%b" % (listed, zlib.crc32(listed), LENGTH.pack(file.tell())))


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


def write_json(path: Path, value: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(value, indent=2, ensure_ascii=False).encode(errors="backslashreplace") + b"\n")


def read_json(path: Path, kind: str, value_type: type[Value]) -> Value:
    """Read a dataclass of plain values, one of which is `version`, under the rules of an archive's."""
    text = read_text(path)
    with damage_errors(path, "its JSON"):
        outline = json.loads(text, object_hook=lambda fields: {"fields": fields})
        version = int(outline["fields"].get("version", FORMAT_VERSION))
    check_version(path, kind, version)
    with damage_errors(path, "its JSON"):
        return unflatten(outline, (), value_type)
