"""Pronunciation lexicons as CMUdict, Sphinx, HTK, Kaldi and the Montreal Forced Aligner spell them.

One grammar covers them all: `word(2) [output] probability phone ... # comment`, where only the word
and one phone are required. What a single line leaves open is settled by the file as a whole.
"""

import logging
import math
import re
from collections import Counter
from dataclasses import replace
from typing import Literal

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.htk.strings import quote, split_fields, unquote
from mbrjax.formats.text import read_lines
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.spelling import listing

logger = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # a line's number and fields

_COMMENT_MARKS = frozenset({"#", "##", ";;"})
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DECIMAL = re.compile(r"^\W*\d+[.,．]\d+\W*$")
_OUTPUT = re.compile(r"\[.*]")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_DISAMBIGUATION = re.compile(r"#\d+")
_QUOTED = re.compile(r'^".+"$|\\(\W|[0-3][0-7][0-7])')  # not single quotes: CMUdict has the word 'n'
_OCTAL = re.compile(r"\\[0-3][0-7][0-7]")


def read_lexicon(path: PathLike) -> Lexicon:
    """Return every entry as the file has it: stress is kept, and no silence or unknown word is added."""
    lines = [(number, line) for number, line in read_lines(path) if not line.startswith(";;;")]
    rows = _without_comments(_split(lines, path))
    if not rows:
        raise InputError(f"{path}: the lexicon is empty")
    if any(fields == ["\\data\\"] for _, fields in rows):
        raise InputError(f"{path}: this is an ARPA language model, not a lexicon")
    if all(len(fields) > 2 and fields[0] == fields[1] for _, fields in rows):  # Kaldi's align_lexicon.txt
        rows = [(number, fields[1:]) for number, fields in rows]
    # X-SAMPA has phones such as `1` and `9`, so a whole number is a probability only if every line has one.
    all_weighted = all(any(map(_NUMBER.fullmatch, fields[1:3])) for _, fields in rows)
    entries, outputs, unspoken, problems = [], {}, [], []
    for number, fields in rows:
        try:
            entry, output = _parse_entry(fields, all_weighted, f"{path}, line {number}")
        except InputError as error:
            problems.append((str(number), error))
            continue
        if not entry.phones:
            unspoken.append(entry.word)
            continue
        entries.append(entry)
        if output != entry.word:
            outputs[entry.word] = output
    if problems:
        more = listing([number for number, _ in problems[1:]]).replace("'", "")
        raise InputError(f"{problems[0][1]}{f'; other bad lines: {more}' if more else ''}")
    if unspoken:
        logger.warning("%s: left out words that have neither phones nor output: %s", path, listing(unspoken))
    return Lexicon(_without_positions(entries), outputs=outputs)


def _parse_entry(row: list[str], all_weighted: bool, place: str) -> tuple[Pronunciation, str]:
    """Return a pronunciation and how its word prints. Only a word that does not print may have no phones."""
    head, *fields = row
    word = output = _unescape(_VARIANT.sub("", head), place)
    if fields == ["[]"]:
        return Pronunciation(word, ()), ""
    if len(fields) > 1 and _OUTPUT.fullmatch(fields[0]):
        output = _unescape(fields.pop(0)[1:-1], place)
    log_prob = _pop_probability(fields, all_weighted, place)
    if fields and _DISAMBIGUATION.fullmatch(fields[-1]):
        fields.pop()
    if not fields:
        raise InputError(f"{place}: the word {word[:80]!r} has no phones")
    if stray := next(filter(_DECIMAL.search, fields), None):
        raise InputError(f"{place}: {stray[:80]!r} is no phone; a word may have one number or four")
    phones = (_unescape(name, place) if _OCTAL.search(name) else name for name in fields)
    return Pronunciation(word, tuple(phones), log_prob), output


def _split(lines: list[tuple[int, str]], path: PathLike) -> list[Row]:
    """Split at white space, unless a tab sets the phones apart from head words that contain spaces."""
    rows = [(number, split_fields(line) if line[0] == '"' else line.split()) for number, line in lines]
    if not all("\t" in line and line[0] != '"' for _, line in lines):
        return rows
    phones = {phone for _, line in lines for phone in line.rpartition("\t")[2].split()}
    tails = [
        [field for field in line.rpartition("\t")[0].split()[1:] if not _is_annotation(field)]
        for _, line in lines
        if " # " not in line.replace("\t", " ")
    ]
    are_phones = [field in phones for tail in tails for field in tail]
    spaced = sum(" " in line.rpartition("\t")[2] for _, line in lines)
    if len(tails) < len(lines) or 2 * sum(are_phones) >= len(are_phones) or 2 * spaced < len(lines):
        return rows
    logger.warning("%s: joined with '_' the parts of %d head words", path, sum(map(bool, tails)))
    return [
        (number, ["_".join(fields[: 1 + len(tail)]), *fields[1 + len(tail) :]])
        for (number, fields), tail in zip(rows, tails, strict=True)
    ]


def _is_annotation(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field) or _OUTPUT.fullmatch(field))


def _without_comments(rows: list[Row]) -> list[Row]:
    """Cut each line at a `#` that anything but phones follows: it is also some lexicons' word or phone."""
    if all(_COMMENT_MARKS.isdisjoint(fields) for _, fields in rows):
        return rows
    cuts = [
        next((i for i, field in enumerate(fields) if field in _COMMENT_MARKS), len(fields))
        for _, fields in rows
    ]
    phones = {"#"}.union(*(fields[1:cut] for (_, fields), cut in zip(rows, cuts, strict=True)))
    kept = [
        (number, fields if len(fields) > 1 and phones.issuperset(fields[cut + 1 :]) else fields[:cut])
        for (number, fields), cut in zip(rows, cuts, strict=True)
    ]
    return [(number, fields) for number, fields in kept if fields]


def _pop_probability(fields: list[str], all_weighted: bool, place: str) -> float:
    if not fields or not _NUMBER.fullmatch(fields[0]) or (fields[0].isdigit() and not all_weighted):
        return 0.0
    probability = float(fields.pop(0).replace(",", "."))
    if not 0 < probability <= 1:
        raise InputError(f"{place}: a pronunciation's probability must lie in (0, 1], not {probability:g}")
    if len(fields) > 3 and all(map(_NUMBER.fullmatch, fields[:3])) and not "".join(fields[:3]).isdigit():
        del fields[:3]  # Kaldi's and MFA's probability of silence after the word, and two corrections
    return math.log(probability)


def _unescape(field: str, place: str) -> str:
    return unquote(field, place) if _QUOTED.search(field) else field


def _without_positions(entries: list[Pronunciation]) -> tuple[Pronunciation, ...]:
    """Remove Kaldi's word-position marks, if this lexicon has them."""

    def is_marked(phones: tuple[str, ...]) -> bool:
        marks = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
        return all(len(phone) > 2 and phone.endswith(mark) for phone, mark in zip(phones, marks, strict=True))

    marked = [is_marked(entry.phones) for entry in entries]
    if 2 * sum(marked) <= len(entries):
        return tuple(entries)
    return tuple(
        replace(entry, phones=tuple(phone[:-2] for phone in entry.phones)) if has_marks else entry
        for entry, has_marks in zip(entries, marked, strict=True)
    )


def write_lexicon(
    path: PathLike, lexicon: Lexicon, spelling: Literal["kaldi", "htk", "sphinx"] | None = None
) -> None:
    """Write a lexicon. Only HTK's spelling has output symbols, so it is the default when there are some.

    Kaldi's is also MFA's, and is a `lexiconp.txt` if any probability is below 1. Sphinx's has none.
    """
    spelling = spelling or ("htk" if lexicon.outputs else "kaldi")
    is_weighted = any(entry.log_prob for entry in lexicon.pronunciations)
    if is_weighted and spelling == "sphinx":
        logger.warning("%s: Sphinx's spelling has no place for the pronunciations' probabilities", path)
    variants: Counter[str] = Counter()
    with atomic_write(path, "w") as file:
        for entry in lexicon.pronunciations:
            variants[entry.word] += 1
            fields = [_escape(entry.word, spelling)]
            if spelling == "sphinx" and variants[entry.word] > 1:
                fields[0] += f"({variants[entry.word]})"
            if spelling == "htk" and entry.word in lexicon.outputs:
                fields.append(f"[{_escape(lexicon.outputs[entry.word], spelling)}]")
            if spelling != "sphinx" and is_weighted:
                fields.append(repr(math.exp(min(entry.log_prob, 0))))
            file.write("\t".join([*fields, " ".join(entry.phones)]) + "\n")


def _escape(word: str, spelling: str) -> str:
    """Quote as HTK does: for HTK where it needs it, and for the others where we would misread the word."""
    if _QUOTED.search(word) or _VARIANT.search(word) or word.startswith(";;;") or word in _COMMENT_MARKS:
        return quote(word, always=True)
    return quote(word) if word and (spelling == "htk" or " " in word) else word
