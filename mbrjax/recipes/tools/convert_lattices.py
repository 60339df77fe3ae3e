"""Lattices from one toolkit's format to another's."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.detect import KALDI
from mbrjax.formats.files import file_name_of
from mbrjax.formats.htk.slf_writer import write_slf
from mbrjax.formats.kaldi.lattices import FINAL, KaldiLattice
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.lattices import SpeltLattice, read_lattices
from mbrjax.formats.system import SystemFiles, UnusableUtterance
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.recipes.models.systems import load_system

logger = logging.getLogger(__name__)


def spelt_lattices(
    source: str, source_format: str, model: Path | None, files: SystemFiles
) -> Iterator[SpeltLattice]:
    """Read lattices of any format. With their model, Kaldi's get true word times."""
    system = load_system(model, files) if model else None
    symbols = read_symbols(files.words) if files.words else None
    if source_format == KALDI and isinstance(system, KaldiSystem):
        yield from _aligned(system, source)
        return
    if source_format == KALDI:
        logger.warning("without --model, the times in Kaldi's lattices are not the ends of words")
    elif system and system.lexicon:
        symbols = dict(enumerate(system.lexicon.words))
    yield from read_lattices([source], symbols)


def _aligned(system: KaldiSystem, source: str) -> Iterator[SpeltLattice]:
    symbols = {number: word for word, number in system.word_ids.items()}
    for key, stored in system.lattices([source]):
        try:
            lattice = system.mark_lattice(stored)
        except UnusableUtterance as error:
            logger.warning("%s: %s is left out: %s", source, key, error)
        else:
            used = np.union1d(lattice.word, [NO_WORD])
            words = tuple(symbols.get(number, str(number)) for number in used[1:].tolist())
            yield SpeltLattice(key, replace(lattice, word=np.searchsorted(used, lattice.word) - 1), words)


def write_slf_files(target: Path, lattices: Iterator[SpeltLattice], *, into_folder: bool) -> None:
    if not into_folder:
        lattices = iter(first := list(islice(lattices, 2)))
        if len(first) != 1:
            raise InputError(f"{target}: an SLF file is for just one lattice; name a folder")
    for one in lattices:
        path = target / f"{file_name_of(one.id)}.slf" if into_folder else target
        write_slf(
            path,
            one.id,
            one.lattice,
            one.words,
            acoustic_scale=one.acoustic_scale,
            word_penalty=one.word_penalty,
        )


def to_kaldi_lattice(spelt: SpeltLattice, word_ids: Mapping[str, int]) -> KaldiLattice:
    """Return the words and scores. There are no transition-ids, and so no times."""
    if unknown := [word for word in spelt.words if word not in word_ids]:
        raise InputError(f"{spelt.id} has the word {unknown[0]!r}, which --words lacks")
    lattice = spelt.lattice
    word = np.array([*(word_ids[word] for word in spelt.words), 0], np.int32)[lattice.word]
    graph_cost = spelt.word_penalty * (word != 0) - lattice.lm - lattice.pronunciation
    return KaldiLattice(
        start=0,
        num_states=lattice.num_nodes,
        src=np.append(lattice.src, lattice.num_nodes - 1),
        dst=np.append(lattice.dst, FINAL),
        word=np.append(word, 0),
        costs=np.vstack([np.column_stack([graph_cost, -lattice.acoustic]), [0, 0]]).astype(np.float32),
        id_offsets=np.zeros(lattice.num_arcs + 2, np.int32),
        transition_ids=np.zeros(0, np.int32),
    )
