"""Lattices from one toolkit's format to another's."""

import logging
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.detect import HTK, KALDI
from mbrjax.formats.htk.slf_writer import slf_path, write_slf
from mbrjax.formats.kaldi.lattices import FINAL, KaldiLattice, encode_lattice, read_lattice
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tables import read_entries
from mbrjax.formats.lattices import SpeltLattice, read_lattices, refuse_replacing
from mbrjax.recipes.tools.convert_request import Request

logger = logging.getLogger(__name__)


def convert_lattices(request: Request) -> None:
    to, binary = request.choose(KALDI, HTK), request.binary is not False
    if to == HTK:
        refuse_replacing([request.source], request.target)
        return _write_slf_files(request.target, _spelt(request), into_folder=request.into_folder)
    if request.source_format == KALDI:
        entries = read_entries(request.source, read_lattice)
    elif request.files.words is None:
        raise InputError(f"{request.target}: Kaldi's lattices hold numbers; give their --words")
    else:
        ids = {word: number for number, word in read_symbols(request.files.words).items()}
        entries = ((one.id, _to_kaldi(one, ids)) for one in _spelt(request))
    return request.write_archive((key, encode_lattice(one, binary)) for key, one in entries)


def _spelt(request: Request) -> Iterator[SpeltLattice]:
    """Read lattices of any format. With their model, Kaldi's get true word times."""
    from mbrjax.formats.kaldi.system import KaldiSystem
    from mbrjax.recipes.models.systems import load_system

    system = load_system(request.model, request.files) if request.model else None
    symbols = read_symbols(request.files.words) if request.files.words else None
    if request.source_format == KALDI and isinstance(system, KaldiSystem):
        symbols = {number: word for word, number in system.word_ids.items()} or None
        return read_lattices([request.source], symbols, convert=system.mark_lattice)
    if request.source_format == KALDI:
        logger.warning("without --model, the times in Kaldi's lattices are not the ends of words")
    elif system and system.lexicon:
        symbols = dict(enumerate(system.lexicon.words))
    return read_lattices([request.source], symbols)


def _write_slf_files(target: Path, lattices: Iterator[SpeltLattice], *, into_folder: bool) -> None:
    if not into_folder:
        lattices = iter(first := list(islice(lattices, 2)))
        if len(first) != 1:
            raise InputError(f"{target}: an SLF file is for just one lattice; name a folder")
    for one in lattices:
        path = slf_path(target, one.id) if into_folder else target
        write_slf(
            path,
            one.id,
            one.lattice,
            one.words,
            acoustic_scale=one.acoustic_scale,
            word_penalty=one.word_penalty,
        )


def _to_kaldi(spelt: SpeltLattice, word_ids: Mapping[str, int]) -> KaldiLattice:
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
