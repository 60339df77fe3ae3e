"""Read master macro files, in text or binary (HTK Book, chapter 7)."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar, cast

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.formats.files import read_bytes
from mbrjax.formats.htk.kinds import Kind
from mbrjax.formats.htk.macros import KEYWORD_OF_CODE, Gaussian, Hmm, ModelSet, Numbers, Part, State
from mbrjax.formats.htk.strings import unquote
from mbrjax.formats.text import decode_text

MAX_STATES = 256  # in one HMM
_SYMBOL = re.compile(rb"\s*(?:<(\w{1,40})>|~([A-Za-z])|:(.)|(\Z))", re.DOTALL)
_NAME = re.compile(rb"""\s*("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s"']\S*)""")
_INTEGER = re.compile(rb"\s*(\d{1,5})(?![\d.])")
_TEXT_NUMBERS = re.compile(rb"[^<~:]*")
_BINARY_KEYWORD = re.compile(rb":[\x05\x06\x0f\x14\x15\x1b]")
_END = "the end of the file"
_UNSUPPORTED = {
    "full covariances": ("<FULLC>", "<INVCOVAR>", "<LLTC>", "<LLTCOVAR>", "<XFORMC>", "~i", "~c"),
    "inverse variances": ("<INVDIAGC>",),
    "tied-mixture systems": ("<TMIX>",),
    "discrete distributions": ("<DPROB>",),
    "duration models": ("<POISSOND>", "<GAMMAD>", "<RELD>", "<GEND>", "<DURATION>", "~d"),
    "transforms": (
        "<INPUTXFORM>",
        "<PARENTXFORM>",
        "<PROJSIZE>",
        "<XFORM>",
        "~x",
        "~j",
        "~a",
        "~f",
        "~g",
        "~y",
    ),
    "regression classes": ("<RCLASS>", "~r", "~b"),
    "multi-space distributions": ("<MSDINFO>",),
    "neural networks": ("~N", "~L", "~F", "~V", "~M"),
}
_FEATURE_OF = {symbol: feature for feature, symbols in _UNSUPPORTED.items() for symbol in symbols}
SomePart = TypeVar("SomePart", bound=Part)


def looks_like_mmf(head: bytes) -> bool:
    head = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # whatever its Unicode encoding
    return bool(re.match(rb'\s*(~o\s*[<:]|~[hstmuvw][\s"]|<BEGINHMM>)', head, re.IGNORECASE))


def read_mmf(path: Path) -> ModelSet:
    """Read a model set, after the `macros` file beside it if there is one."""
    models = ModelSet()
    companion = path.with_name("macros")
    if companion != path and companion.is_file():
        _Parser(companion, models).read_macros()
        models.in_macros_file = frozenset(models.macros)
    _Parser(path, models).read_macros()
    if not models.hmms:
        raise InputError(f"{path}: defines no HMM; give the file that does, such as hmmdefs")
    return models


class _Parser:
    """Recursive descent. `symbol` is the next keyword or macro letter, and its values start at `at`."""

    def __init__(self, path: Path, models: ModelSet) -> None:
        self.path, self.models, self.data = path, models, read_bytes(path)
        if not (self.data.lstrip().startswith((b"~", b":")) and _BINARY_KEYWORD.search(self.data)):
            self.data = decode_text(self.data, path).encode()
        self.at, self.symbol, self.binary = 0, "", False
        self.advance()

    def fail(self, cause: str) -> NoReturn:
        line = self.data.count(b"\n", 0, self.at) + 1
        place = f"byte {self.at}" if self.models.binary else f"line {line}"
        raise InputError(f"{self.path}, {place}: {cause}")

    def advance(self) -> None:
        if (match := _SYMBOL.match(self.data, self.at)) is None:
            self.fail(f"expected an HTK <keyword> or ~macro, found {self.data[self.at : self.at + 20]!r}")
        keyword, letter, code, _ = match.groups()
        self.at, self.binary = match.end(), code is not None
        self.models.binary |= self.binary
        if code is not None:
            self.symbol = f"<{KEYWORD_OF_CODE.get(code[0], code[0])}>"
        else:
            self.symbol = (
                f"<{keyword.decode().upper()}>" if keyword else f"~{letter.decode()}" if letter else _END
            )
        if self.symbol in _FEATURE_OF:
            self.fail(f"{_FEATURE_OF[self.symbol]} ({self.symbol}) are not supported")
        self.symbol = self.symbol.lower() if letter else self.symbol

    def expect(self, symbol: str) -> None:
        if self.symbol != symbol:
            self.fail(f"{'truncated: ' * (self.symbol == _END)}expected {symbol}, found {self.symbol}")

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

    def read_macros(self) -> None:
        readers: dict[str, Callable[[], Part]] = {
            "~h": self.hmm, "~s": self.state, "~m": self.gaussian, "~u": self.mean, "~v": self.variance,
            "~t": self.transitions, "~w": self.stream_weight,
        }  # fmt: skip
        defined = set()
        while (symbol := self.symbol) != _END:
            if symbol == "~o":
                self.advance()
                self.options()
            elif symbol == "<BEGINHMM>":  # a file of one HMM is named after it
                self.models.macros["h", self.path.name] = self.hmm()
            elif symbol in readers:
                key = (symbol[1], self.name())
                if key in defined:
                    self.fail(f"{symbol} {key[1]!r} is defined twice")
                defined.add(key)
                self.models.macros[key] = readers[symbol]()
            else:
                self.fail(f"expected a ~macro, found {symbol}")

    def shared(self, letter: str, read: Callable[[], SomePart]) -> SomePart:
        """Return the macro that is named here, or else read the part itself."""
        if self.symbol != f"~{letter}":
            return read()
        if (key := (letter, self.name())) not in self.models.macros:
            self.fail(f"~{letter} {key[1]!r} is not defined, here or in a `macros` file beside this one")
        return cast(SomePart, self.models.macros[key])

    def set_dim(self, dim: int) -> int:
        if dim < 1 or self.models.dim not in (0, dim):
            self.fail(f"a vector of dimension {dim}, where the model has {self.models.dim}")
        self.models.dim = dim
        return dim

    def options(self) -> int:
        """Read global options, and return the number of states if that is among them."""
        num_states = 0
        while True:
            if self.symbol == "<NUMSTATES>":
                num_states = self.last_integer()
            elif self.symbol == "<HMMSETID>":
                self.models.set_id = self.name()
            elif self.symbol in ("<STREAMINFO>", "<VECSIZE>"):
                if self.symbol == "<STREAMINFO>" and self.integer() != 1:
                    self.fail("several streams are not supported")
                self.set_dim(self.last_integer())
            elif self.symbol in ("<NULLD>", "<DIAGC>"):
                self.advance()
            elif kind := Kind.from_name(self.symbol[1:-1]):
                if kind.base == "DISCRETE":
                    self.fail("discrete distributions are not supported")
                self.models.kind = kind
                self.advance()
            else:
                return num_states

    def hmm(self) -> Hmm:
        self.expect("<BEGINHMM>")
        self.advance()
        size, states = self.options(), {}
        while self.symbol == "<STATE>":
            number = self.last_integer()
            states[number] = self.shared("s", self.state)
        transitions = self.shared("t", self.transitions)
        if len(transitions.values) != size or sorted(states) != list(range(2, size)):
            self.fail(f"an HMM of {size} states must define states 2 to {size - 1} and a matrix of that size")
        self.expect("<ENDHMM>")
        self.advance()
        return Hmm([states[number] for number in sorted(states)], transitions)

    def state(self) -> State:
        declared = self.last_integer() if self.symbol == "<NUMMIXES>" else 1
        if self.symbol in ("<SWEIGHTS>", "~w"):
            self.shared("w", self.stream_weight)
        if self.symbol == "<STREAM>" and self.last_integer() != 1:
            self.fail("several streams are not supported")
        found = {} if self.symbol == "<MIXTURE>" else {1: (1.0, self.shared("m", self.gaussian))}
        while self.symbol == "<MIXTURE>":
            number, weight = self.integer(), float(self.floats(1)[0])
            if not 1 <= number <= declared or number in found or weight < 0:
                self.fail(f"component {number} of {declared} is out of range, repeated or negative in weight")
            found[number] = weight, self.shared("m", self.gaussian)
        if not (numbers := sorted(number for number in found if found[number][0] > 0)):
            self.fail("a state has no component with any weight")
        weights = np.array([found[number][0] for number in numbers], np.float32)
        return State(weights, [found[number][1] for number in numbers], numbers, declared)

    def stream_weight(self) -> Numbers:
        self.expect("<SWEIGHTS>")
        if (values := self.floats(self.integer())).tolist() != [1.0]:
            self.fail("stream weights are not supported")
        return Numbers(values)

    def gaussian(self) -> Gaussian:
        gaussian = Gaussian(self.shared("u", self.mean), self.shared("v", self.variance))
        if gaussian.variance.values.min() <= 0:
            self.fail("a Gaussian's variance is not positive")
        if self.symbol == "<GCONST>":
            self.floats(1)
        return gaussian

    def mean(self) -> Numbers:
        self.expect("<MEAN>")
        return Numbers(self.floats(self.set_dim(self.integer())))

    def variance(self) -> Numbers:
        self.expect("<VARIANCE>")
        return Numbers(self.floats(self.set_dim(self.integer())))

    def transitions(self) -> Numbers:
        self.expect("<TRANSP>")
        if not 3 <= (size := self.integer()) <= MAX_STATES:
            self.fail(f"an HMM must have 3 to {MAX_STATES} states, and this one has {size}")
        matrix = self.floats(size * size).reshape(size, size)
        if matrix.min() < 0 or matrix.max() > 1.01 or np.abs(matrix[:-1].sum(axis=1) - 1).max() > 0.01:
            self.fail("a row of the transition matrix before this does not sum to 1")
        return Numbers(matrix)
