"""The bytes of a file or a pipe, gunzipped whatever its name, and never more than a limit."""

import gzip
import io
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, file_errors
from mbrjax.limits import ALWAYS_GUNZIPPED_BYTES, MAX_FILE_BYTES, MAX_GZIP_RATIO

GZIP_MAGIC = b"\x1f\x8b\x08"
HEAD_BYTES = 1 << 16
_CHUNK_BYTES = 1 << 20
_piped: dict[tuple[int, int], bytes] = {}  # by inode: a pipe gives its bytes once, and readers look twice


def read_head(path: PathLike, size: int = HEAD_BYTES) -> bytes:
    with _open(path) as (stream, _):
        return stream.read(size)


def read_chunks(path: PathLike, limit: int = MAX_FILE_BYTES) -> Iterator[bytes]:
    with _open(path) as (stream, size):
        if isinstance(stream, gzip.GzipFile):
            limit = min(limit, max(ALWAYS_GUNZIPPED_BYTES, MAX_GZIP_RATIO * size))
        elif size > limit:
            raise InputError(f"{path}: has {size >> 20:,} MiB, and the limit is {limit >> 20:,} MiB")
        yield from _at_most(limit, stream, f"{path}: expands to")


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    content = io.BytesIO()
    content.writelines(read_chunks(path, limit))
    return content.getvalue()


def content_size(path: PathLike) -> int:
    with _open(path) as (stream, size):
        return sum(map(len, read_chunks(path))) if isinstance(stream, gzip.GzipFile) else size


def drain(pipe: IO[bytes], name: object) -> bytes:
    """Return all that comes out of a pipe. It waits on disk, so that an endless one takes no memory."""
    with tempfile.TemporaryFile() as spool:
        spool.writelines(_at_most(MAX_FILE_BYTES, pipe, f"{name}: gives"))
        spool.seek(0)
        return spool.read()


def _at_most(limit: int, stream: IO[bytes] | gzip.GzipFile, subject: str) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        if (size := size + len(chunk)) > limit:
            raise InputError(f"{subject} more than the limit of {limit >> 20:,} MiB")
        yield chunk


@contextmanager
def _open(path: PathLike) -> Iterator[tuple[IO[bytes] | gzip.GzipFile, int]]:
    """Yield the content, and the size as it is stored."""
    with file_errors(path), _seekable(Path(path)) as raw:
        is_gzipped, size = raw.read(len(GZIP_MAGIC)) == GZIP_MAGIC, raw.seek(0, io.SEEK_END)
        raw.seek(0)
        try:
            yield gzip.GzipFile(fileobj=raw) if is_gzipped else raw, size
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip data is truncated or damaged ({error})") from error


def _seekable(path: Path) -> IO[bytes]:
    if path.is_file():
        return path.open("rb")
    status = path.stat()
    if (inode := (status.st_dev, status.st_ino)) not in _piped:
        with path.open("rb") as stream:
            if stream.seekable() and stream.peek(1):  # as /dev/zero is, but no pipe or terminal
                raise InputError(f"{path}: this is a device, not a file")
            _piped[inode] = drain(stream, path)
    return io.BytesIO(_piped[inode])
