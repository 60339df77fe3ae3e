"""Master label files: transcripts, with optional times and scores, at one level or several."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write
from mbrjax.formats.htk.strings import quote, split_fields, unquote, utterance_ids
from mbrjax.formats.text import read_lines

HEADER = "#!MLF!#"
TICKS_PER_SECOND = 10_000_000
_NUMBER = re.compile(r"[-+]?(\d{1,20}(\.\d*)?|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)


@dataclass(frozen=True)
class Label:
    name: str
    start: float | None = None  # seconds
    end: float | None = None
    score: float | None = None


Levels = list[list[Label]]  # the finest first: states, then models, then words


def read_mlf(path: Path) -> dict[str, list[Label]]:
    """Return each utterance's labels at the highest level, which is the words if there are any."""
    return {name: levels[-1] for name, levels in read_mlf_levels(path).items()}


def read_mlf_levels(path: Path) -> dict[str, Levels]:
    """Return every level of each utterance. Of an N-best list's alternatives, the first is taken."""
    lines = iter(read_lines(path))
    if next(lines, (0, ""))[1] != HEADER:
        raise InputError(f"{path}: not a master label file: the first line is not {HEADER}")
    patterns, entries = [], []
    for number, line in lines:
        if line == HEADER:  # files are often joined with cat
            continue
        pattern, *rest = split_fields(line)
        if rest:
            cause = "labels in other files (-> and =>) are not supported"
            cause = cause if rest[0] in ("->", "=>") else f"expected a file name in quotes, found {line!r}"
            raise InputError(f"{path}, line {number}: {cause}")
        is_windows_path = re.search(r"\\(?![\\\"']|[0-3][0-7]{2})", pattern.replace("\\\\", ""))
        pattern = pattern.replace("\\", "/") if is_windows_path else pattern
        patterns.append(unquote(pattern, f"{path}, line {number}"))
        entries.append(_read_entry(lines, path, pattern))
    return dict(zip(utterance_ids(patterns, path), entries, strict=True))


def _read_entry(lines: Iterable[tuple[int, str]], path: Path, pattern: str) -> Levels:
    levels: Levels = [[]]
    is_first_alternative = True
    for number, line in lines:
        if line == ".":
            return levels
        if re.fullmatch(r'".*\.(lab|rec)"', line):
            raise InputError(f"{path}, line {number}: the labels of {pattern} do not end with a '.' line")
        is_first_alternative &= line != "///"
        if is_first_alternative:
            _add_line(levels, split_fields(line), f"{path}, line {number}")
    raise InputError(f"{path}: truncated: the labels of {pattern} do not end with a '.' line")


def _add_line(levels: Levels, fields: list[str], where: str) -> None:
    """Add `[start [end]] name [score] {name [score]}`, where each further name starts a higher label."""
    times: list[float | None] = []
    while len(times) < 2 and len(fields) > 1 and _NUMBER.fullmatch(fields[0]):
        times.append(float(fields.pop(0)) / TICKS_PER_SECOND)
    start, end = [*times, None, None][:2]
    level = 0
    while fields:
        name = unquote(fields.pop(0), where)
        score = float(fields.pop(0)) if fields and _NUMBER.fullmatch(fields[0]) else None
        if level == len(levels):
            levels.append([])
        levels[level].append(Label(name, start, end, score))
        level += 1
    for labels in levels[level:]:
        labels[-1] = replace(labels[-1], end=end)


def write_mlf(path: Path, entries: Iterable[tuple[str, Sequence[Label]]], extension: str = "rec") -> None:
    with atomic_write(path) as file:
        file.write(f"{HEADER}\n".encode())
        for name, labels in entries:
            lines = [quote(f"*/{name}.{extension}", always=True), *map(_label_line, labels), ".", ""]
            file.write("\n".join(lines).encode())


def _label_line(label: Label) -> str:
    times = [str(round(time * TICKS_PER_SECOND)) for time in (label.start, label.end) if time is not None]
    name = quote(label.name, always=label.name == "///" or label.name.startswith(tuple("0123456789+-.")))
    return " ".join([*times, name, *([] if label.score is None else [f"{label.score:f}"])])
