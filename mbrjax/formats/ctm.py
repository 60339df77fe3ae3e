"""NIST's word time marks: `recording channel start duration word [confidence]` on each line."""

from collections.abc import Iterable, Iterator

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.nist import parse_number, parse_word, read_records, spell_number, spell_word
from mbrjax.scoring.transcripts import Timed, TimedAlternatives, TimedWord

BEGIN, NEXT, END = "<ALT_BEGIN>", "<ALT>", "<ALT_END>"


def read_ctm(path: PathLike) -> list[Timed]:
    """Return the words in the file's order. Fields after the confidence (a type, a speaker) are not kept."""
    timed: list[Timed] = []
    runs: list[list[TimedWord]] = []  # of the alternatives that are open
    for where, line in read_records(path):
        fields = line.split()
        if len(fields) < 5:
            raise InputError(f"{where}: expected a recording, a channel, a start, a duration and a word")
        mark = fields[4].upper()
        if mark not in (BEGIN, NEXT, END):
            (runs[-1] if runs else timed).append(_parse_line(fields, where))
        elif (mark == BEGIN) == bool(runs):
            raise InputError(f"{where}: {mark} is out of place")
        elif mark != END:
            runs.append([])
        else:
            if any(runs):
                timed.append(TimedAlternatives(fields[0], fields[1], tuple(map(tuple, runs))))
            runs = []
    if runs:
        raise InputError(f"{path}: truncated: the last {BEGIN} has no {END}")
    return timed


def _parse_line(fields: list[str], where: str) -> TimedWord:
    start = parse_number(fields[2].removeprefix("&&"), "start", where)  # && marks a doubtful time
    duration = parse_number(fields[3], "duration", where)  # NIST's own samples have negative ones
    has_confidence = len(fields) > 5 and fields[5].upper() not in ("NA", "<NA>")
    confidence = parse_number(fields[5], "confidence", where) if has_confidence else None
    return TimedWord(fields[0], fields[1], start, duration, parse_word(fields[4]), confidence)


def ctm_lines(timed: Iterable[Timed]) -> Iterator[str]:
    for item in timed:
        source = f"{item.recording} {item.channel}"
        if isinstance(item, TimedWord):
            confidence = "" if item.confidence is None else f" {spell_number(item.confidence)}"
            times = f"{spell_number(item.start)} {spell_number(item.duration)}"
            yield f"{source} {times} {spell_word(item.word)}{confidence}"
        else:
            for number, run in enumerate(item.runs):
                yield f"{source} * * {NEXT if number else BEGIN}"
                yield from ctm_lines(run)
            yield f"{source} * * {END}"


def write_ctm(path: PathLike, timed: Iterable[Timed]) -> None:
    with atomic_write(path, "w") as file:
        file.writelines(f"{line}\n" for line in ctm_lines(timed))
