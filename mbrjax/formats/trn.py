"""NIST's and Sphinx's transcripts: `words (id)` on each line."""

import re
from collections.abc import Mapping

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.nist import parse_words, read_records, spell_words
from mbrjax.scoring.transcripts import Words

ENDING = re.compile(r"\(\s*([^\s()]+)(?:\s[^()]*)?\)$")  # Sphinx's decoders put a score after the id


def read_trn(path: PathLike) -> dict[str, Words]:
    transcripts: dict[str, Words] = {}
    for where, line in read_records(path):
        ending = ENDING.search(line)
        if not ending:
            raise InputError(f"{where}: the line does not end with an utterance's id in parentheses")
        if ending[1] in transcripts:
            raise InputError(f"{where}: the id {ending[1]!r} is there twice")
        transcripts[ending[1]] = parse_words(line[: ending.start()], where)
    return transcripts


def write_trn(path: PathLike, transcripts: Mapping[str, Words]) -> None:
    with atomic_write(path, "w") as file:
        for name, words in transcripts.items():
            file.write(f"{spell_words(words)} ({name})\n".lstrip())
