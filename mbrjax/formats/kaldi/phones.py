"""Kaldi's phones as a `PhoneSet`: their names, their places in words, and which are silence."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mbrjax.acoustic.phones import PhoneSet, Position
from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike
from mbrjax.formats.text import read_lines, read_text

SUFFIXES = {"_B": Position.BEGIN, "_E": Position.END, "_I": Position.INTERNAL, "_S": Position.SINGLE}
BOUNDARY_NAMES = {
    "nonword": Position.ANY,
    "begin": Position.BEGIN,
    "end": Position.END,
    "internal": Position.INTERNAL,
    "singleton": Position.SINGLE,
}


def read_phone_ids(path: PathLike) -> set[int]:
    """Read a list such as `silence.csl` or `silence.int`."""
    fields = re.findall(r"[^:,\s]+", read_text(path))
    if not all(field.isdecimal() and len(field) < 10 for field in fields):
        raise InputError(f"{path}: expected phone numbers, as in 1:2:3")
    return set(map(int, fields))


def read_word_boundaries(path: PathLike) -> dict[int, Position]:
    """Read `word_boundary.int`."""
    positions = {}
    for number, line in read_lines(path):
        phone, *kind = line.split()
        if not phone.isdecimal() or len(phone) > 9 or " ".join(kind) not in BOUNDARY_NAMES:
            raise InputError(
                f"{path}, line {number}: expected a phone number and one of {', '.join(BOUNDARY_NAMES)}"
            )
        positions[int(phone)] = BOUNDARY_NAMES[kind[0]]
    return positions


def phone_set(
    ids: Sequence[int],
    symbols: Mapping[int, str],
    silence: Collection[int],
    boundaries: Mapping[int, Position],
) -> PhoneSet:
    """Number the phones from 0, in the order of `ids`. Their context classes are a tree's to give."""
    names = [symbols.get(phone, str(phone)) for phone in ids]
    # A few names that happen to end in _S or _E do not make a set of word-position phones.
    marked = {name[-2:] for name in names} >= {"_B", "_E"}
    suffixes = [name[-2:] if marked and name[-2:] in SUFFIXES else "" for name in names]
    bases = [name.removesuffix(suffix) for name, suffix in zip(names, suffixes, strict=True)]
    base_index = {base: index for index, base in enumerate(dict.fromkeys(bases))}
    by_suffix = [SUFFIXES.get(suffix, Position.ANY) for suffix in suffixes]
    return PhoneSet(
        names=tuple(names),
        base_names=tuple(base_index),
        base=np.array([base_index[base] for base in bases], np.int32),
        position=np.array(list(map(boundaries.get, ids, by_suffix)), np.int32),
        context=np.zeros(len(ids), np.int32),
        is_silence=np.isin(ids, list(silence)),
    )
