"""Finding and naming files, and replacing them safely. The system's errors become `InputError` here."""

import gzip
import hashlib
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mbrjax.errors import InputError

PathLike = str | os.PathLike[str]

_MAX_NAME_BYTES = 200
_SIBLING = re.compile(r"\.(.+)\.[0-9a-f]{8}\.(partial|previous)")
_UNSAFE_IN_NAME = re.compile(  # with the first letter of a name that Windows keeps for a device
    r'^[.-]|[\x00-\x1f\x7f-\x9f/\\:*?"<>|%]|^(?=(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|\Z)).', re.IGNORECASE
)


@contextmanager
def file_errors(path: PathLike, action: str = "read") -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot {action} it: {error.strerror or error}") from error


def first_file(paths: Iterable[Path]) -> Path | None:
    for path in paths:
        with suppress(OSError):  # such as a name that is too long
            if path.is_file():
                return path
    return None


def file_name_of(utterance_id: str) -> str:
    """Return a name for an utterance's own file, which no id can turn into a path or a hidden file."""
    name = _UNSAFE_IN_NAME.sub(lambda match: f"%{ord(match[0]):02X}", utterance_id)
    if 0 < len(encoded := name.encode(errors="replace")) <= _MAX_NAME_BYTES:
        return name
    return f"{encoded[:_MAX_NAME_BYTES].decode(errors='ignore')}_{hashlib.sha256(encoded).hexdigest()[:16]}"


def _sibling(path: Path, purpose: str) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.{purpose}")


@contextmanager
def atomic_write(path: PathLike, mode: str = "wb") -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is whole. Text is UTF-8; a `.gz` name is gzipped."""
    target = Path(path)
    with file_errors(path, "write"), ExitStack() as stack:
        if target.exists() and not target.is_file():  # such as /dev/stdout, which must not be replaced
            raw = stack.enter_context(target.open("wb"))
        else:
            raw = stack.enter_context(_replacement(target.resolve()))
        stream: Any = raw
        if target.suffix == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0))
        if "b" not in mode:
            stream = io.TextIOWrapper(stream, encoding="utf-8", newline="\n")
            stack.callback(stream.detach)
        yield stream


@contextmanager
def _replacement(target: Path) -> Iterator[io.BufferedWriter]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _sibling(target, "partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_directory(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder that replaces `path` once it is filled. The caller must own what was there."""
    target = Path(path).resolve()
    with file_errors(path, "write"), _scratch_beside(target) as partial:
        yield partial
        _swap_in(partial, target)


def clear_leftovers(folder: Path) -> None:
    """Remove what a killed process left half written, and put back what it had only moved aside."""
    for path in list(folder.iterdir()):
        if match := _SIBLING.fullmatch(path.name):
            if match[2] == "previous" and not (folder / match[1]).exists():
                path.rename(folder / match[1])
            _remove(path)


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    partial = _sibling(target, "partial")
    partial.mkdir(parents=True)
    try:
        yield partial
    finally:
        _remove(partial)


def _swap_in(new: Path, target: Path) -> None:
    """No system renames a folder over a full one, so that is first moved aside."""
    previous = _sibling(target, "previous")
    try:
        if new.is_dir() and target.is_dir():
            target.rename(previous)
        new.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        _remove(previous)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
