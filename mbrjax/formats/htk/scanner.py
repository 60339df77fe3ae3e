"""The symbols, names and numbers of HTK's macro files, in text or binary."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.formats.content import read_bytes, read_head
from mbrjax.formats.htk.macros import KEYWORD_OF_CODE
from mbrjax.formats.htk.strings import unquote
from mbrjax.formats.text import decode_text, read_text

_SYMBOL = re.compile(rb"\s*(?:<(\w{1,40})>|~([A-Za-z])|:(.)|(\Z))", re.DOTALL)
_NAME = re.compile(rb"""\s*("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s"']\S*)""")
_INTEGER = re.compile(rb"\s*(\d{1,5})(?![\d.])")
_TEXT_NUMBERS = re.compile(rb"[^<~:]*")
_BINARY_KEYWORD = re.compile(rb":[\x05\x06\x0f\x14\x15\x1b]|:[\x5c\x6a]\x00")
END = "the end of the file"


class Scanner:
    """`symbol` is the next keyword or macro letter, and its values start at `at`.

    `refused` names the feature that each unsupported symbol belongs to.
    """

    def __init__(self, path: Path, refused: Mapping[str, str] | None = None) -> None:
        self.path, self._refused = path, refused or {}
        self.data = read_bytes(path) if read_head(path).lstrip().startswith((b"~", b":")) else b""
        if not _BINARY_KEYWORD.search(self.data):
            self.data = read_text(path).encode()
        self.at, self.symbol = 0, ""
        self.binary = self.is_binary = False  # this symbol, and any so far
        self.advance()

    def fail(self, cause: str) -> NoReturn:
        line = self.data.count(b"\n", 0, self.at) + 1
        place = f"byte {self.at}" if self.is_binary else f"line {line}"
        raise InputError(f"{self.path}, {place}: {cause}")

    def advance(self) -> None:
        if (match := _SYMBOL.match(self.data, self.at)) is None:
            self.fail(f"expected an HTK <keyword> or ~macro, found {self.data[self.at : self.at + 20]!r}")
        keyword, letter, code, _ = match.groups()
        self.at, self.binary = match.end(), code is not None
        self.is_binary |= self.binary
        if code is not None:
            self.symbol = f"<{KEYWORD_OF_CODE.get(code[0], code[0])}>"
        else:
            self.symbol = (
                f"<{keyword.decode().upper()}>" if keyword else f"~{letter.decode()}" if letter else END
            )
        if self.symbol in self._refused:
            self.fail(f"{self._refused[self.symbol]} ({self.symbol}) are not supported")
        self.symbol = self.symbol.lower() if letter else self.symbol

    def expect(self, symbol: str) -> None:
        if self.symbol != symbol:
            self.fail(f"{'truncated: ' * (self.symbol == END)}expected {symbol}, found {self.symbol}")

    def take(self, count: int) -> bytes:
        if self.at + count > len(self.data):
            self.fail(f"truncated inside {self.symbol}")
        self.at += count
        return self.data[self.at - count : self.at]

    def match(self, pattern: re.Pattern[bytes], what: str) -> bytes:
        if (match := pattern.match(self.data, self.at)) is None:
            self.fail(f"expected {what} after {self.symbol}")
        self.at = match.end()
        return match[match.lastindex or 0]

    def integer(self) -> int:
        return int.from_bytes(self.take(2), "big") if self.binary else int(self.match(_INTEGER, "a count"))

    def last_integer(self) -> int:
        value = self.integer()
        self.advance()
        return value

    def floats(self, count: int) -> Float[np.ndarray, " count"]:
        if self.binary:
            values = np.frombuffer(self.take(4 * count), ">f4").astype(np.float32)
        else:
            fields = self.match(_TEXT_NUMBERS, "numbers").split()
            if len(fields) != count:
                state = "truncated: " * (self.at == len(self.data))
                self.fail(f"{state}{self.symbol} needs {count} numbers, and has {len(fields)}")
            try:
                with np.errstate(over="ignore"):
                    values = np.array(list(map(float, fields)), np.float32)
            except ValueError:
                self.fail(f"{self.symbol} holds something that is not a number")
        if not np.isfinite(values).all():
            self.fail(f"{self.symbol} holds a number that is not finite")
        self.advance()
        return values

    def name(self) -> str:
        field = decode_text(self.match(_NAME, "a name"), self.path)
        self.advance()
        return unquote(field, str(self.path))
