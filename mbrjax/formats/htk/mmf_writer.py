"""Write master macro files as HTK lays them out, in text or binary."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mbrjax.formats.files import atomic_write
from mbrjax.formats.htk.macros import KEYWORD_OF_CODE, Gaussian, Hmm, MacroName, ModelSet, Part, State
from mbrjax.formats.htk.strings import quote

_CODE_OF = {keyword: code for code, keyword in KEYWORD_OF_CODE.items()}
_KEYWORD_OF_LETTER = {"u": "MEAN", "v": "VARIANCE", "t": "TRANSP", "w": "SWEIGHTS"}


def write_mmf(path: Path, models: ModelSet, names: Iterable[MacroName] | None = None) -> None:
    """Write the named macros, or else all of them, to one file."""
    writer = _Writer(models)
    with atomic_write(path) as file:
        file.write(b"".join(writer.options()))
        for name in models.macros if names is None else names:
            file.write(writer.header(name) + b"".join(writer.body(name[0], models.macros[name])))


def write_mmf_as_read(path: Path, models: ModelSet) -> None:
    """Write the set, with a `macros` file beside it if it came with one."""
    apart = models.in_macros_file
    if apart is not None:
        write_mmf(path.with_name("macros"), models, [name for name in models.macros if name in apart])
    write_mmf(path, models, [name for name in models.macros if name not in (apart or ())])


class _Writer:
    def __init__(self, models: ModelSet) -> None:
        self.models = models
        self.name_of = {part: name for name, part in models.macros.items()}
        self.newline = b"" if models.binary else b"\n"

    def header(self, name: MacroName) -> bytes:
        return f"~{name[0]} {quote(name[1], always=True)}".encode() + self.newline

    def keyword(self, keyword: str, *counts: int) -> bytes:
        if self.models.binary:
            return b":" + bytes([_CODE_OF[keyword]]) + np.array(counts, ">i2").tobytes()
        return " ".join([f"<{keyword}>", *map(str, counts)]).encode()

    def line(self, keyword: str, *counts: int) -> bytes:
        return self.keyword(keyword, *counts) + self.newline

    def floats(self, values: np.ndarray) -> bytes:
        if self.models.binary:
            return values.astype(">f4").tobytes()
        # HTK's seven digits where they are exact, so that an unchanged model keeps its text.
        template = " %e" * len(values)
        text = template % tuple(values.tolist())
        if not np.array_equal(np.array(text.split(), np.float32), values):
            text = template.replace("%e", "%.8e") % tuple(values.tolist())
        return f"{text}\n".encode()

    def options(self) -> Iterator[bytes]:
        models = self.models
        yield b"~o\n"
        if models.set_id is not None:
            yield self.keyword("HMMSETID") + f" {quote(models.set_id)}\n".encode()
        yield self.line("STREAMINFO", 1, models.dim) + self.keyword("VECSIZE", models.dim)
        yield self.keyword("NULLD") + f"<{models.kind}><DIAGC>".encode() + self.newline

    def use(self, letter: str, part: Part) -> Iterable[bytes]:
        return [self.header(self.name_of[part])] if part in self.name_of else self.body(letter, part)

    def body(self, letter: str, part: Part) -> Iterator[bytes]:
        if isinstance(part, Hmm):
            yield self.line("BEGINHMM") + self.line("NUMSTATES", len(part.states) + 2)
            for number, state in enumerate(part.states, 2):
                yield self.line("STATE", number)
                yield from self.use("s", state)
            yield from self.use("t", part.transitions)
            yield self.line("ENDHMM")
        elif isinstance(part, State):
            if part.declared > 1:
                yield self.line("NUMMIXES", part.declared)
            for at, (number, gaussian) in enumerate(zip(part.numbers, part.gaussians, strict=True)):
                if part.declared > 1:
                    yield self.keyword("MIXTURE", number) + self.floats(part.weights[at : at + 1])
                yield from self.use("m", gaussian)
        elif isinstance(part, Gaussian):
            yield from self.use("u", part.mean)
            yield from self.use("v", part.variance)
            constant = np.log(2 * np.pi * part.variance.values.astype(np.float64)).sum()
            yield self.keyword("GCONST") + self.floats(np.array([f"{constant:e}"], np.float32))
        else:
            yield self.line(_KEYWORD_OF_LETTER[letter], len(part.values))
            yield from map(self.floats, np.atleast_2d(part.values))
