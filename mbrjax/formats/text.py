"""The one place where bytes become text: any Unicode encoding and line ending, composed accents."""

import codecs
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from mbrjax.errors import InputError
from mbrjax.formats.content import HEAD_BYTES, read_bytes, read_head
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.limits import MAX_FILE_BYTES

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_fallback: ContextVar[str | None] = ContextVar("fallback_encoding", default=None)


@contextmanager
def fallback_encoding(encoding: str | None) -> Iterator[None]:
    """Within this block, read in `encoding` the files that are not Unicode. None changes nothing."""
    token = _fallback.set(_checked(encoding) if encoding else _fallback.get())
    try:
        yield
    finally:
        _fallback.reset(token)


def _checked(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"--encoding: {encoding!r} is not a known encoding; try cp1252 or gb18030") from None
    return encoding


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by its spaces and line ends, whose zero bytes all fall on one side.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if len(data) % 2 == 0 and max(even, odd) > 4 * min(even, odd) + len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode_text(data: bytes, source: PathLike, *, is_whole: bool = True) -> str:
    """Return NFC text whose lines end in a line feed. Data that is not whole may end inside a character."""
    for candidate in filter(None, (_unicode_encoding(data), _fallback.get())):
        try:
            text = codecs.getincrementaldecoder(candidate)().decode(data, is_whole)
            break
        except UnicodeDecodeError as error:
            before = data[: error.start].decode(candidate, errors="replace")
            line = 1 + max(before.count("\n"), before.count("\r"))
            failure = f"{source}, line {line}: byte 0x{data[error.start]:02x} is not valid {candidate}"
    else:
        if b"\0\0\0" in data[:HEAD_BYTES] and not data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            raise InputError(f"{source}: holds a run of zero bytes, so this is not a text file")
        raise InputError(f"{failure}; name the file's encoding, as in --encoding cp1252, or save it as UTF-8")
    if "\0" in text:
        line = 1 + text.count("\n", 0, text.index("\0"))
        raise InputError(f"{source}, line {line}: holds a zero byte, so this is not a text file")
    # Marks are also found inside files that were joined with `cat`; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def read_text_head(path: PathLike, size: int = HEAD_BYTES) -> str:
    head = read_head(path, size)
    return decode_text(head, path, is_whole=len(head) < size)


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """Return the text of a plain or gzipped file."""
    read_text_head(path)  # so that a large binary file is refused unread
    return decode_text(read_bytes(path, limit), path)


def read_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, stripped, after its number."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if stripped := line.strip():
            yield number, stripped


def read_table(path: PathLike, *, problems: list[str] | None = None) -> dict[str, str]:
    """Map each line's first field to the rest. A repeated id is refused, or else added to `problems`."""
    table: dict[str, str] = {}
    for number, line in read_lines(path):
        key, *rest = line.split(maxsplit=1)
        if key in table:
            problem = f"{path}, line {number}: the id {key!r} is there twice"
            if problems is None:
                raise InputError(problem)
            problems.append(problem)
        table.setdefault(key, "".join(rest))
    return table


def write_table(path: PathLike, table: Mapping[str, Iterable[object]]) -> None:
    """Write a line for each id: the id and then its fields, as in Kaldi's `text`."""
    with atomic_write(path, "w") as file:
        file.writelines(" ".join([key, *map(str, fields)]) + "\n" for key, fields in table.items())
