"""Kaldi's tables: archives of keyed objects, and the scripts (scp) that point into them."""

import glob
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.kaldi.compression import compress
from mbrjax.formats.kaldi.stream import BINARY_MARK, SIZED_INT, Reader, Source, open_object
from mbrjax.formats.kaldi.writer import Writer, spell
from mbrjax.formats.system import UnusableUtterance
from mbrjax.formats.text import decode_text, read_lines

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
Specifiers = PathLike | Sequence[PathLike]

_OPTION = r"(?:ark|scp|b|t|n?o|n?p|n?s|n?cs|n?f|bg)"
_PREFIX = re.compile(rf"({_OPTION}(?:,\s*{_OPTION})*):(.*)", re.DOTALL)
_PLAIN_COPY = re.compile(r"\s*(?:gunzip -c|gzip -[cd]{2}|zcat|cat) ([^|<>;&$`]+)\|\s*")
_TARGET = re.compile(r"(.+?)(?::(\d{1,18}))?(?:\[([^\[\]]*)\])?")
_RANGE = re.compile(r"(?:(\d{1,9}):(\d{1,9})|:)(?:,(?:(\d{1,9}):(\d{1,9})|:))?")
_SCRIPT_LINE = re.compile(rb"\s*\S+[ \t]+(?=[^\r\n]*[/\\.:|])[^\[\0\xd6\s][^\0\r\n]*([\r\n]|\Z)")
_OVERRUN = 3  # Kaldi lets a range pass the last row by this much, since segment times are rounded


class Place(NamedTuple):
    path: Path
    offset: int
    rows_and_columns: str | None = None


def split_specifier(specifier: PathLike) -> tuple[set[str], str]:
    """Return the options and the rest of `ark,t:name`. A plain name has no options."""
    match = _PREFIX.fullmatch(str(specifier))
    return (set(re.split(r",\s*", match[1])), match[2]) if match else (set(), str(specifier))


def table_files(specifiers: Specifiers) -> list[tuple[Path, bool]]:
    """Expand prefixes and wildcards into files, each with whether it is a script."""
    files = []
    for specifier in [specifiers] if isinstance(specifiers, str | os.PathLike) else specifiers:
        options, name = split_specifier(specifier)
        copied = _PLAIN_COPY.fullmatch(name)  # recipes write "ark:gunzip -c lat.*.gz|"; we read the files
        if name.rstrip().endswith("|") and not copied:
            raise InputError(f"{specifier}: commands are not run; write its output to a file and name that")
        for pattern in copied[1].split() if copied else [name]:
            matches = [] if Path(pattern).exists() else glob.glob(pattern)  # noqa: PTH207
            for path in sorted(matches, key=_in_number_order) or [pattern]:
                files.append((Path(path), "scp" in options or ("ark" not in options and is_script(path))))
    return files


def _in_number_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def is_script(path: PathLike) -> bool:
    """Whether a file's first line is a key and a file name, rather than a key and an object."""
    if Path(path).suffix == ".scp":
        return True
    if Path(path).suffix in (".gz", ".ark") or not os.access(path, os.R_OK) or Path(path).is_dir():
        return False
    return bool(_SCRIPT_LINE.match(Source(path).at(0).data[:8192]))


def script_places(script: Path) -> Iterator[tuple[str, Place]]:
    find = lru_cache(maxsize=None)(lambda name: locate(Path(name), script))
    for number, line in read_lines(script):
        key, *rest = line.split(maxsplit=1)
        target = _TARGET.fullmatch("".join(rest))
        if line.endswith("|"):
            raise InputError(f"{script}, line {number}: commands are not run; use copy-feats to make files")
        if target is None:
            raise InputError(f"{script}, line {number}: expected a key and a file name")
        yield key, Place(find(target[1]), int(target[2] or 0), target[3])


def locate(path: Path, script: Path) -> Path:
    """Find a file as Kaldi does, or else near the script: folders are moved, and recipes run from above."""
    folder = script.absolute().parent
    nearby = [above / path for above in (folder, *folder.parents)]
    moved = [folder / path.name, folder / "data" / path.name, folder.parent / path.name]
    try:
        return next((candidate for candidate in (path, *nearby, *moved) if candidate.is_file()), path)
    except OSError:  # opening it will say what is wrong
        return path


def _read_place(source: Source, place: Place, read: Callable[[Reader], Value]) -> Value:
    reader = source.at(place.offset)
    reader.start_object()
    value = read(reader)
    if place.rows_and_columns is None:
        return value
    match = _RANGE.fullmatch(place.rows_and_columns)
    if match is None or not isinstance(value, np.ndarray) or (match[3] and value.ndim < 2):
        raise reader.error(f"[{place.rows_and_columns}] is not a range of this entry")
    spans = []
    for first, last, size in zip(match.groups()[::2], match.groups()[1::2], value.shape, strict=False):
        if first and not (int(first) < size and int(first) <= int(last) < size + _OVERRUN):
            raise reader.error(f"the range [{place.rows_and_columns}] lies outside {value.shape}")
        if first and int(last) >= size:
            logger.warning(
                "%s: the range [%s] is cut to fit %s", place.path, place.rows_and_columns, value.shape
            )
        spans.append(slice(int(first), int(last) + 1) if first else slice(None))
    return cast(Value, value[tuple(spans)])


def _scan(source: Source, read: Callable[[Reader], Value]) -> Iterator[tuple[str, Place, Value]]:
    reader = source.at(0)
    while not reader.at_end():
        if b"\0" in (word := reader.word()):
            raise reader.error(
                "expected a key, and found binary data; this is not a Kaldi archive, or is damaged"
            )
        key = word.decode() if word.isascii() else decode_text(word, source.path)
        if not reader.skip(b" ") and not reader.skip(b"\t") and reader.position == len(reader.data):
            raise reader.error("the file is truncated after a key")
        place = Place(source.path, reader.position)
        reader.source += f", entry {key[:80]!r}"
        reader.start_object()
        yield key, place, read(reader)
        reader = source.at(reader.position)


def read_entries(specifiers: Specifiers, read: Callable[[Reader], Value]) -> Iterator[tuple[str, Value]]:
    """Yield the keys and objects of archives and scripts, in order."""
    open_source = lru_cache(maxsize=1)(Source)
    for path, script in table_files(specifiers):
        if script:
            for key, place in script_places(path):
                try:
                    value = _read_place(open_source(place.path), place, read)
                except InputError as error:
                    raise InputError(f"{path}, key {key!r}: {error}") from None
                yield key, value
        else:
            yield from ((key, value) for key, _, value in _scan(Source(path), read))


class Table(Mapping[str, Value]):
    """Archives and scripts by key. An object is read when it is asked for, and not kept."""

    def __init__(self, specifiers: Specifiers, read: Callable[[Reader], Value]) -> None:
        self._read = read
        self._open = lru_cache(maxsize=128)(Source)
        self._places: dict[str, Place] = {}
        for path, script in table_files(specifiers):
            for key, place, *_ in script_places(path) if script else _scan(self._open(path), read):
                if key in self._places:
                    raise InputError(f"{path}: the key {key!r} is there twice, or in another file too")
                self._places[key] = place

    def __getitem__(self, key: str) -> Value:
        place = self._places[key]
        if not os.access(place.path, os.F_OK) or place.path.is_dir():
            raise UnusableUtterance("missing archive", f"{place.path}: there is no such file")
        return _read_place(self._open(place.path), place, self._read)

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def read_alignment(reader: Reader) -> np.ndarray:
    """Read the integers of one entry, such as an utterance's transition-ids."""
    if reader.binary:
        values = reader.integers(reader.integer())
        if reader.skip(b"\4"):  # a further number, where a key is due
            raise reader.error("these seem to be posteriors, which are not supported")
        return values
    return reader.parse(reader.line().split(), np.int32)


def encode_array(values: np.ndarray, binary: bool = True, compression: str | None = None) -> bytes:
    """Return a matrix, a vector or an alignment as an archive holds it. `compression` is CM, CM2 or CM3."""
    if compression and values.size:
        return BINARY_MARK + compress(compression, values)
    writer = Writer(binary)
    if values.dtype.kind == "f":
        writer.reals(values)
    elif binary:
        writer.integer(len(values))
        writer.data += np.rec.fromarrays([np.full(len(values), 4), values], SIZED_INT).tobytes()
    else:
        writer.token(*spell(values))
        writer.newline()
    return bytes(writer.data)


def write_archive(
    path: PathLike, entries: Iterable[tuple[str, bytes]], script: PathLike | None = None
) -> None:
    """Write encoded objects under their keys, and if asked a script that points at them."""
    lines, position = [], 0
    with atomic_write(path) as stream:
        for key, encoded in entries:
            if key.split() != [key]:
                raise InputError(f"{path}: {key!r} cannot be a Kaldi key, which is one word")
            head = f"{key} ".encode()
            lines.append(f"{key} {path}:{position + len(head)}\n")
            stream.write(head + encoded)
            position += len(head) + len(encoded)
    if script is not None:
        with atomic_write(script, "w") as stream:
            stream.writelines(lines)


def read_matrix(path: PathLike) -> np.ndarray:
    """Read a file of one matrix or vector, such as `final.mat` or global CMVN statistics."""
    reader = open_object(path)
    values = reader.reals()
    if not reader.at_end():
        raise reader.error("more follows the matrix; accumulators and the like are not supported")
    return values


def write_matrix(path: PathLike, matrix: np.ndarray, binary: bool = True) -> None:
    with atomic_write(path) as stream:
        stream.write(encode_array(matrix, binary))
