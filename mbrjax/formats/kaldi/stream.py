"""Read Kaldi's streams of tokens, numbers, vectors and matrices, in binary or in text."""

import math
import mmap
import re
import struct
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mbrjax.errors import InputError
from mbrjax.formats.content import GZIP_MAGIC, read_chunks, read_head
from mbrjax.formats.files import PathLike, file_errors
from mbrjax.formats.kaldi.compression import decompress, payload_size
from mbrjax.formats.text import read_text
from mbrjax.limits import MAX_LARGE_FILE_BYTES

BINARY_MARK = b"\0B"
SIZED_INT = np.dtype([("size", "i1"), ("value", "<i4")])  # a binary number follows its size in bytes

_TOKEN = re.compile(rb"\s*(\S{1,4096})")
_SPACE = re.compile(rb"\s*")
_BRACKETS = re.compile(rb"\s*\[([^\]\0]*+)\]")
_LINE = re.compile(rb"[^\r\n\0]*+(\r\n|\r|\n|\Z)")


class Source:
    """A file that is mapped anew for each entry, so that memory stays flat however large it is."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._copy = None
        is_encoded = _is_encoded(read_head(path, 8))
        with file_errors(path):
            if self.path.is_file() and not is_encoded:
                with self.path.open("rb") as stream:
                    if stream.read(len(GZIP_MAGIC)) != GZIP_MAGIC:
                        return
            self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._copy.close)
            chunks = [read_text(path).encode()] if is_encoded else read_chunks(path, MAX_LARGE_FILE_BYTES)
            self._copy.writelines(chunks)
            self._copy.flush()

    def at(self, offset: int) -> "Reader":
        with file_errors(self.path):
            if self._copy is not None:
                return Reader(_mapped(self._copy.fileno()), self.path, offset)
            with self.path.open("rb") as stream:
                return Reader(_mapped(stream.fileno()), self.path, offset)


def _is_encoded(head: bytes) -> bool:
    """Tell text that is in UTF-16, or has a byte-order mark."""
    is_utf16 = len(head) == 8 and (not any(head[::2]) or not any(head[1::2]))
    return is_utf16 or head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"))


def _mapped(descriptor: int) -> bytes | mmap.mmap:
    try:
        return mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    except ValueError:  # an empty file cannot be mapped
        return b""


def open_object(path: PathLike) -> "Reader":
    """Open a file that holds one object, such as a model or a tree."""
    reader = Source(path).at(0)
    reader.start_object()
    return reader


class Reader:
    """A place in a file. Every size is checked against the bytes that are left."""

    def __init__(self, data: bytes | mmap.mmap, source: PathLike, position: int = 0) -> None:
        self.data, self.source, self.position = data, str(source), position
        self.binary = False

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}, byte {self.position}: {cause}")

    def start_object(self) -> None:
        self.binary = self.skip(BINARY_MARK)

    def skip(self, prefix: bytes) -> bool:
        """Pass over these bytes if they come next."""
        found = self.data[self.position : self.position + len(prefix)] == prefix
        self.position += found * len(prefix)
        return found

    def at_end(self) -> bool:
        space = _SPACE.match(self.data, self.position)
        return space is None or space.end() >= len(self.data)

    def take(self, size: int) -> bytes:
        left = len(self.data) - self.position
        if not 0 <= size <= left:
            raise self.error(f"the file is truncated or damaged: {size} bytes are wanted and {left} are left")
        self.position += size
        return self.data[self.position - size : self.position]

    def array(self, dtype: DTypeLike, count: int) -> np.ndarray:
        return np.frombuffer(self.take(np.dtype(dtype).itemsize * count), dtype)

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def line(self) -> bytes:
        if (match := _LINE.match(self.data, self.position)) is None:
            raise self.error("expected a line of text, and found binary data")
        return self.take(match.end() - self.position)

    def word(self) -> bytes:
        match = _TOKEN.match(self.data, self.position)
        if match is None:
            raise self.error("the file is truncated")
        self.position = match.end()
        return match[1]

    def token(self) -> str:
        word = self.word()
        self.position += self.binary and self.position < len(self.data)  # one space ends a binary token
        return word.decode("latin-1")

    def expect(self, *choices: str) -> str:
        token = self.token()
        if token not in choices:
            raise self.error(f"expected {' or '.join(choices)}, found {token[:40]!a}")
        return token

    def parse(self, words: list[bytes], dtype: DTypeLike) -> np.ndarray:
        """Return the numbers that these words spell."""
        try:
            with np.errstate(over="ignore"):
                return np.array(list(map(int if np.dtype(dtype).kind == "i" else float, words)), dtype)
        except (ValueError, OverflowError) as error:
            raise self.error(f"expected a number ({str(error)[:80]})") from None

    def integer(self) -> int:
        if not self.binary:
            return int(self.parse([self.word()], np.int32)[0])
        size, value = self.unpack("<bi")
        if abs(size) != 4:
            raise self.error("expected a 4-byte integer")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(self.parse([self.word()], np.float32)[0])
        (size,) = self.unpack("b")
        if size not in (4, 8):
            raise self.error("expected a floating-point number")
        return self.unpack("<f" if size == 4 else "<d")[0]

    def integers(self, count: int) -> np.ndarray:
        """Read this many single integers."""
        if not self.binary:
            return self.parse([self.word() for _ in range(count)], np.int32)
        items = self.array(SIZED_INT, count)
        if (items["size"] != 4).any():
            raise self.error("expected 4-byte integers")
        return items["value"].astype(np.int32)

    def integer_vector(self) -> np.ndarray:
        if self.binary:
            return self.array("<i4", self.integer())
        return self.parse(self._bracketed().split(), np.int32)

    def _bracketed(self) -> bytes:
        match = _BRACKETS.match(self.data, self.position)
        if match is None:
            raise self.error("expected numbers between [ and ]; the file may be truncated")
        self.position = match.end()
        return match[1]

    def reals(self) -> np.ndarray:
        """Read a vector or a matrix, whichever is here. Doubles stay double."""
        if not self.binary:
            return self._text_reals()
        kind = self.expect("FM", "DM", "FV", "DV", "CM", "CM2", "CM3")
        if kind.startswith("C"):
            low, span, rows, columns = self.unpack("<ffII")
            if rows == columns == 0:
                self.skip(bytes(4))  # Kaldi writes a longer header for an empty matrix
            return decompress(kind, low, span, rows, columns, self.take(payload_size(kind, rows, columns)))
        shape = [self.integer() for _ in range(2 if kind[1] == "M" else 1)]
        if min(shape) < 0:
            raise self.error("a matrix has a negative size")
        dtype = "<f4" if kind[0] == "F" else "<f8"
        return self.array(dtype, math.prod(shape)).reshape(shape)

    def _text_reals(self) -> np.ndarray:
        lines = self._bracketed().replace(b";", b"\n").splitlines()
        rows = [words for line in lines if (words := line.split())]
        if len({len(row) for row in rows}) > 1:
            raise self.error("the rows of a matrix differ in length")
        values = self.parse([word for row in rows for word in row], np.float32)
        return values.reshape(len(rows), -1) if rows and len(lines) > 1 else values

    def matrix(self) -> np.ndarray:
        values = self.reals()
        if values.ndim == 1 and self.binary:
            raise self.error("expected a matrix, found a vector")
        return np.atleast_2d(values) if values.size or values.ndim == 2 else values.reshape(0, 0)

    def vector(self) -> np.ndarray:
        values = self.reals()
        if values.ndim == 2 and self.binary:
            raise self.error("expected a vector, found a matrix")
        return values.ravel()
