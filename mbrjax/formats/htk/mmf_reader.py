"""Read master macro files, in text or binary (HTK Book, chapter 7)."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.htk.kinds import Kind
from mbrjax.formats.htk.macros import Gaussian, Hmm, ModelSet, Numbers, Part, State
from mbrjax.formats.htk.scanner import END, Scanner
from mbrjax.limits import MAX_HMM_STATES

_LARGEST_COUNT = 2**15 - 1  # HTK's are short integers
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


class _Parser(Scanner):
    """Recursive descent."""

    def __init__(self, path: Path, models: ModelSet) -> None:
        super().__init__(path, _FEATURE_OF)
        self.models = models

    def read_macros(self) -> None:
        readers: dict[str, Callable[[], Part]] = {
            "~h": self.hmm, "~s": self.state, "~m": self.gaussian, "~u": self.mean, "~v": self.variance,
            "~t": self.transitions, "~w": self.stream_weight,
        }  # fmt: skip
        defined = set()
        while (symbol := self.symbol) != END:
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
        self.models.binary |= self.is_binary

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
        if declared > _LARGEST_COUNT:
            self.fail(f"a state can have {_LARGEST_COUNT} Gaussians at most, not {declared}")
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
        if not 3 <= (size := self.integer()) <= MAX_HMM_STATES:
            self.fail(f"an HMM must have 3 to {MAX_HMM_STATES} states, and this one has {size}")
        matrix = self.floats(size * size).reshape(size, size)
        if matrix.min() < 0 or matrix.max() > 1.01 or np.abs(matrix[:-1].sum(axis=1) - 1).max() > 0.01:
            self.fail("a row of the transition matrix before this does not sum to 1")
        return Numbers(matrix)
