"""NIST's segment time marks: `recording channel speaker start end [<labels>] words` on each line."""

from collections.abc import Iterable

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.nist import parse_number, parse_words, read_records, spell_number, spell_words
from mbrjax.scoring.transcripts import Segment


def read_stm(path: PathLike) -> list[Segment]:
    segments = []
    for where, line in read_records(path):
        fields = line.split()
        if len(fields) < 5:
            raise InputError(f"{where}: expected a recording, a channel, a speaker, a start and an end")
        recording, channel, speaker, _, _, *rest = fields
        start, end = parse_number(fields[3], "start", where), parse_number(fields[4], "end", where)
        if end < start:
            raise InputError(f"{where}: the segment ends before it starts")
        labels = rest.pop(0) if rest and rest[0].startswith("<") else None
        segments.append(
            Segment(recording, channel, speaker, start, end, parse_words(" ".join(rest), where), labels)
        )
    return segments


def write_stm(path: PathLike, segments: Iterable[Segment]) -> None:
    with atomic_write(path, "w") as file:
        for segment in segments:
            words = spell_words(segment.words)
            # Empty labels are written before a word such as <unk>, which would be taken for them.
            labels = segment.labels or ("<>" if words.startswith("<") else "")
            times = spell_number(segment.start), spell_number(segment.end)
            fields = segment.recording, segment.channel, segment.speaker, *times, labels, words
            file.write(" ".join(filter(None, fields)) + "\n")
