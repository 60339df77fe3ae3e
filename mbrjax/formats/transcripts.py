"""Read a file of transcripts of any kind, which is found from its content."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mbrjax.formats import trn
from mbrjax.formats.ctm import read_ctm
from mbrjax.formats.htk.mlf import HEADER, read_mlf
from mbrjax.formats.nist import read_records
from mbrjax.formats.stm import read_stm
from mbrjax.formats.text import read_table
from mbrjax.scoring.transcripts import Segment, Timed, Words

KINDS = ("text", "trn", "mlf", "ctm", "stm")
VOTING_LINES = 200  # the commonest kind wins, so that a damaged line is named rather than misread

_TIME = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|\*")


@dataclass(frozen=True)
class Transcripts:
    """Only the field that suits the kind is filled."""

    path: Path
    kind: str
    utterances: dict[str, Words] | None = None
    timed: list[Timed] | None = None
    segments: list[Segment] | None = None


def read_transcripts(path: Path, kind: str | None = None) -> Transcripts:
    kind = kind or transcript_kind(path)
    if kind == "ctm":
        return Transcripts(path, kind, timed=read_ctm(path))
    if kind == "stm":
        return Transcripts(path, kind, segments=read_stm(path))
    if kind == "trn":
        return Transcripts(path, kind, trn.read_trn(path))
    if kind == "mlf":
        entries = read_mlf(path).items()
        return Transcripts(
            path, kind, {name: tuple(label.name for label in labels) for name, labels in entries}
        )
    return Transcripts(path, kind, {name: tuple(text.split()) for name, text in read_table(path).items()})


def transcript_kind(path: Path) -> str:
    """Return one of KINDS. The file's name decides only if its times, if any, are whole numbers."""
    lines = [line for _, line in islice(read_records(path), VOTING_LINES)]
    if lines[:1] == [HEADER]:
        return "mlf"
    named = [suffix[1:] for suffix in map(str.lower, path.suffixes) if suffix in (".ctm", ".stm")]
    votes = Counter(map(_line_kind, lines))
    kind = max(("ctm", "stm", "trn", "text"), key=votes.__getitem__) if lines else "text"
    return named[-1] if named and kind == "text" else kind


def _line_kind(line: str) -> str:
    fields = line.split()

    def are_times(pair: list[str]) -> bool:
        return len(fields) >= 5 and all(map(_TIME.fullmatch, pair)) and not "".join(pair).isdigit()

    is_ctm, is_stm = are_times(fields[2:4]), are_times(fields[3:5])
    if is_ctm and is_stm:  # a number stands for a CTM's word or for an STM's speaker, and is a whole one
        return "stm" if fields[2].isdigit() and not fields[4].isdigit() else "ctm"
    if is_ctm or is_stm:
        return "ctm" if is_ctm else "stm"
    has_id = trn.ENDING.search(line) and not re.search(r"\S\(\d\)$", line)  # WORD(2) is a pronunciation
    return "trn" if has_id else "text"
