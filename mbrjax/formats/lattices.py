"""Read word lattices of any kind, which is found from the content: Kaldi's, SLF, or our own archives."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.content import read_head
from mbrjax.formats.files import PathLike, first_file
from mbrjax.formats.htk.slf import SUFFIX, looks_like_slf, read_slf, slf_files_in
from mbrjax.formats.htk.strings import utterance_ids
from mbrjax.formats.kaldi.alignment import word_lattice
from mbrjax.formats.kaldi.lattices import KaldiLattice, read_lattice
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tables import read_entries, table_files
from mbrjax.formats.native import Archive, archive_kind
from mbrjax.formats.system import UnusableUtterance
from mbrjax.lattice.lattice import NO_WORD, Lattice

logger = logging.getLogger(__name__)

KALDI_ACOUSTIC_SCALE = 0.1

Converter = Callable[[KaldiLattice], Lattice]


@dataclass(frozen=True, eq=False)
class SpeltLattice:
    """An utterance's lattice with a word list of its own, and the scales that it was made for."""

    id: str
    lattice: Lattice
    words: tuple[str, ...]
    acoustic_scale: float = KALDI_ACOUSTIC_SCALE
    word_penalty: float = 0.0


def read_lattices(
    sources: Sequence[PathLike],
    symbols: Mapping[int, str] | None = None,
    period: float = 0.01,
    convert: Converter = word_lattice,
) -> Iterator[SpeltLattice]:
    """Yield the lattices of files, folders, wildcards and `ark:` or `scp:` names. Unusable ones are logged.

    `symbols` spells the words of archives, which hold numbers. Without it a Kaldi archive takes the
    `words.txt` beside it, and failing that a word is spelt as its number. `period` is a frame, in seconds.
    Kaldi's arcs end anywhere, unless `convert` is a model's `mark_lattice`, which aligns them to words.
    """
    seen: set[str] = set()
    for path, is_script in lattice_files(sources):
        for found in _read_file(path, is_script, symbols, period, convert):
            if found.id in seen:
                raise InputError(f"{path}: there is a second lattice for {found.id!r}")
            seen.add(found.id)
            yield found
    if not seen:
        raise InputError(f"{', '.join(map(str, sources))}: there is no usable lattice")


def lattice_files(sources: Sequence[PathLike]) -> Iterator[tuple[Path, bool]]:
    """Yield each file that these name, with whether it is a script."""
    for path, is_script in table_files(sources):
        if not path.is_dir():
            yield path, is_script
        elif inside := sorted(path.glob("lat.*.gz")) or slf_files_in(path):
            yield from ((file, False) for file in inside)
        else:
            raise InputError(f"{path}: holds no file named lat.*.gz, *.lat or *.slf")


def refuse_replacing(sources: Sequence[PathLike], folder: Path) -> None:
    """Stop before SLF files are written over those that are being read."""
    for path, _ in lattice_files(sources):
        if path.suffix == SUFFIX and path.resolve().parent == folder.resolve():
            raise InputError(f"{folder}: the output would replace {path}. Choose another folder.")


def _read_file(
    path: Path, is_script: bool, symbols: Mapping[int, str] | None, period: float, convert: Converter
) -> Iterator[SpeltLattice]:
    if first_file([path]) and archive_kind(path):
        if symbols is None:
            raise InputError(f"{path}: its words are numbers; give the folder of its model with --model")
        for name, lattice in Archive(path, "lattices", Lattice).items():
            yield _spell(name, lattice, symbols, path)
    elif _is_slf(path):
        graphs = read_slf(path)
        for graph in graphs:
            # A lone lattice's UTTERANCE= is often a path to its features, or stale: HTK goes by the file.
            name = utterance_ids(
                [graph.utterance if len(graphs) > 1 and graph.utterance else path.name], path
            )[0]
            lattice = graph.lattice({word: index for index, word in enumerate(graph.words)}, period=period)
            yield SpeltLattice(
                "_".join(name.split()), lattice, tuple(graph.words), graph.acoustic_scale, graph.word_penalty
            )
    else:
        try:
            yield from _read_kaldi(path, is_script, symbols, convert)
        except InputError as error:
            if str(error).startswith(str(path)):
                raise
            raise InputError(f"{path}, read as Kaldi's lattices or a script of them: {error}") from None


def _is_slf(path: Path) -> bool:
    head = read_head(path).replace(b"\0", b"")  # for any Unicode encoding
    return looks_like_slf(head.decode("ascii", errors="ignore"))


def _read_kaldi(
    path: Path, is_script: bool, symbols: Mapping[int, str] | None, convert: Converter
) -> Iterator[SpeltLattice]:
    if symbols is None and (beside := path.parent / "words.txt").is_file():
        symbols = read_symbols(beside)
    for name, raw in read_entries(f"{'scp' if is_script else 'ark'}:{path}", read_lattice):
        try:
            lattice = convert(raw)
        except UnusableUtterance as error:
            logger.warning("%s: %s is left out: %s", path, name, error)
        else:
            yield _spell(name, lattice, symbols, path)


def _spell(name: str, lattice: Lattice, symbols: Mapping[int, str] | None, path: Path) -> SpeltLattice:
    used = np.union1d(lattice.word, [NO_WORD])
    numbers = used[1:].tolist()
    if symbols is not None and (unknown := [number for number in numbers if number not in symbols]):
        raise InputError(f"{path}: {name} has word {unknown[0]}, which the word list lacks")
    words = tuple(str(number) if symbols is None else symbols[number] for number in numbers)
    word = (np.searchsorted(used, lattice.word) - 1).astype(np.int32)
    return SpeltLattice(name, replace(lattice, word=word), words)
