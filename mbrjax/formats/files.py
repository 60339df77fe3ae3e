"""Reading whole files and replacing them safely. The system's errors become `InputError` here."""

import gzip
import hashlib
import io
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mbrjax.errors import InputError

PathLike = str | os.PathLike[str]

GZIP_MAGIC = b"\x1f\x8b\x08"
MAX_GUNZIPPED_BYTES = 4 << 30
MAX_GZIP_RATIO = 200  # real files reach about 20, and deflate's limit is 1,000
_ALWAYS_ALLOWED_BYTES = 64 << 20
_MAX_NAME_BYTES = 200
_CHUNK_BYTES = 1 << 22


@contextmanager
def file_errors(path: PathLike, action: str = "read") -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot {action} it: {error.strerror or error}") from error


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, decompressed if it is gzipped, whatever its name."""
    with file_errors(path):
        data = Path(path).read_bytes()
    return _gunzip(data, path) if data.startswith(GZIP_MAGIC) else data


def _gunzip(data: bytes, path: PathLike) -> bytes:
    limit = min(MAX_GUNZIPPED_BYTES, max(_ALWAYS_ALLOWED_BYTES, MAX_GZIP_RATIO * len(data)))
    content = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                if content.tell() + len(chunk) > limit:
                    raise InputError(
                        f"{path}: expands to more than {limit >> 20} MB; gunzip or split it first"
                    )
                content.write(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is truncated or damaged ({error})") from error
    return content.getvalue()


def file_name_of(utterance_id: str) -> str:
    """Return a name for an utterance's own file, which no id can turn into a path or a hidden file."""
    name = re.sub(r'^[.-]|[\x00-\x1f\x7f/\\:*?"<>|%]', lambda match: f"%{ord(match[0]):02X}", utterance_id)
    if 0 < len(encoded := name.encode(errors="replace")) <= _MAX_NAME_BYTES:
        return name
    return f"{encoded[:_MAX_NAME_BYTES].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"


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
    partial, previous = _sibling(target, "partial"), _sibling(target, "previous")
    with file_errors(path, "write"):
        partial.mkdir(parents=True)
        try:
            yield partial
            if target.is_dir():
                target.rename(previous)
            partial.rename(target)
        finally:
            if previous.exists() and not target.exists():
                previous.rename(target)
            shutil.rmtree(partial, ignore_errors=True)
            shutil.rmtree(previous, ignore_errors=True)
