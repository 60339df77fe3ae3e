"""A Kaldi model with the files that go with it, as a `System`."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import PhoneSet, Position
from mbrjax.acoustic.tree import DecisionTree
from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.files import atomic_write
from mbrjax.formats.kaldi.alignment import align, one_path
from mbrjax.formats.kaldi.boundaries import WordRules, rules_by_lexicon, rules_by_position
from mbrjax.formats.kaldi.hmms import HmmIndex
from mbrjax.formats.kaldi.lattices import KaldiLattice, read_lattice
from mbrjax.formats.kaldi.model import read_model, write_model
from mbrjax.formats.kaldi.phones import phone_set, read_phone_ids, read_word_boundaries
from mbrjax.formats.kaldi.pipeline import read_features, read_front_end
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tables import Table, read_alignment, read_entries
from mbrjax.formats.kaldi.transitions import NO_PDF
from mbrjax.formats.kaldi.tree import read_tree
from mbrjax.formats.kaldi.tying import Tying, fits_triphones, tabulate, to_decision_tree
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import SystemFiles, UnusableUtterance, ViewedMapping
from mbrjax.formats.text import read_table, read_text
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import Speller, listing
from mbrjax.lattice.lattice import NO_WORD, Lattice

logger = logging.getLogger(__name__)

# Where Kaldi's recipes keep things, seen from an experiment folder such as exp/tri3.
_FOLDERS = ("", "lang", "graph", "../../data/lang", "../../data/local/dict", "../../conf")
# What Kaldi's decoding scripts, or a second training, expect beside a new model.
_COPIED = (
    "tree",
    "phones.txt",
    "silence.csl",
    "cmvn_opts",
    "delta_opts",
    "splice_opts",
    "final.mat",
    "final.alimdl",
)
_SILENCE_NAMES = {"sil", "sp", "spn", "nsn", "<sil>"}
_UNKNOWN_WORDS = ("<UNK>", "<unk>")


class Alignment(NamedTuple):
    transition_ids: np.ndarray
    words: list[int]  # empty if there is no transcript


def _in_folders(sources: Sequence[str], pattern: str) -> list[str]:
    """Let a folder stand for the archives that Kaldi's jobs wrote into it."""
    found = [
        sorted(map(str, Path(source).glob(pattern))) if Path(source).is_dir() else [] for source in sources
    ]
    return [path for source, paths in zip(sources, found, strict=True) for path in paths or [source]]


class KaldiSystem:
    """Word ids in its lattices are those of `words.txt`."""

    def __init__(self, path: Path, files: SystemFiles | None = None) -> None:
        self.path, self.files = Path(path), files or SystemFiles()
        self.stored = read_model(path)
        topology = self.stored.transitions.topology
        if not topology.is_hmm:
            raise InputError(
                f"{path}: chain topologies, whose self-loops have their own pdfs, are not supported"
            )
        if any(state.pdf_class == NO_PDF for entry in topology.entries for state in entry[:-1]):
            raise InputError(f"{path}: non-emitting states inside a phone's topology are not supported")
        phones = self._read_phones()
        tree_path = self.files.tree or self._find("tree")
        try:
            tree, tying = self._read_tree(tree_path) if tree_path else (None, None)
            self._hmms = HmmIndex(self.stored.transitions, phones, tying)
        except (LookupError, RecursionError) as error:
            raise InputError(f"{tree_path}: this is not the tree of {path}: {error}") from None
        self._tree: DecisionTree | None = tree
        self._model: AcousticModel | None = None

    def _find(self, *names: str) -> Path | None:
        folders = [self.path.parent / folder / below for folder in _FOLDERS for below in ("", "phones")]
        return next(
            (folder / name for folder in folders for name in names if (folder / name).is_file()), None
        )

    def _read_phones(self) -> PhoneSet:
        ids = sorted(self.stored.transitions.topology.entry_of)
        symbols_path = self.files.phones or self._find("phones.txt")
        symbols = read_symbols(symbols_path) if symbols_path else {}
        marks = {number for number, name in symbols.items() if not number or name.startswith("#")}
        if symbols_path and (odd := set(ids) ^ (symbols.keys() - (marks - set(ids)))):
            raise InputError(f"{symbols_path}: not the list of {self.path}: only one has a phone {min(odd)}")
        boundary_path = self.files.word_boundary or self._find("word_boundary.int")
        boundaries = read_word_boundaries(boundary_path) if boundary_path else {}
        if silence_path := self.files.silence or self._find("silence.csl", "silence.int"):
            return phone_set(ids, symbols, read_phone_ids(silence_path), boundaries)
        phones = phone_set(ids, symbols, (), boundaries)
        if phones.position.any():  # only silences also occur outside words
            bases = np.unique(phones.base[phones.position == Position.ANY]).tolist()
        else:
            bases = [base for base, name in enumerate(phones.base_names) if name.lower() in _SILENCE_NAMES]
        names = " ".join(phones.base_names[base] for base in bases) or "none"
        logger.warning(
            "found no silence.csl (see --silence), so the silence phones are taken to be: %s", names
        )
        return replace(phones, is_silence=np.isin(phones.base, bases))

    def _read_tree(self, path: Path) -> tuple[DecisionTree, Tying] | tuple[None, None]:
        stored, cause = read_tree(path), "is wider than triphones"
        if fits_triphones(stored):
            tree, cause = to_decision_tree(stored, self.stored.transitions.topology), "has too many triphones"
            if tying := tabulate(tree):
                return tree, tying
        logger.info("%s %s: the model can be trained but cannot decode", path, cause)
        return None, None

    @property
    def model(self) -> AcousticModel:
        """With no tree, this has the HMMs of the lattices and alignments that have been marked so far."""
        if self._model is None or self._tree is None:
            log_weight, mean, variance = jax.device_put(self.stored.moments())
            gmm = Gmm(log_weight, mean, variance, self.stored.sizes)
            self._model = AcousticModel(gmm, self._hmms.hmm_set(), self._tree)
        return self._model

    @cached_property
    def word_ids(self) -> dict[str, int]:
        path = self.files.words or self._find("words.txt")
        return {word: number for number, word in read_symbols(path).items()} if path else {}

    @cached_property
    def lexicon(self) -> Lexicon | None:
        path = self.files.lexicon or self._find("lexiconp.txt", "lexicon.txt", "align_lexicon.txt")
        if path is None:
            return None
        phones, lexicon = self._hmms.phones, read_lexicon(path)
        base = {name: phones.base_names[index] for name, index in zip(phones.names, phones.base, strict=True)}
        entries = tuple(
            replace(entry, phones=tuple(base.get(phone, phone) for phone in entry.phones))
            for entry in lexicon.pronunciations
            if entry.word != "<eps>"
        )
        pause_path, unknown_path = self._find("optional_silence.txt"), self._find("oov.txt")
        pauses = [name for name, silent in zip(phones.names, phones.is_silence, strict=True) if silent]
        pauses = read_text(pause_path).split() if pause_path else pauses
        unknown = read_text(unknown_path).split() if unknown_path else _UNKNOWN_WORDS
        listed = next((word for word in unknown if word in lexicon.word_ids), None)
        return replace(lexicon, pronunciations=entries, silence=pauses[0] if pauses else None, unknown=listed)

    @cached_property
    def front_end(self) -> FrontEnd | None:
        path = self.files.feature_config or self._find("mfcc.conf", "plp.conf", "fbank.conf")
        if path and (self.path.parent / "final.alimdl").is_file() and self.path.name != "final.alimdl":
            logger.warning("%s expects fMLLR features; with audio, final.alimdl will do better", self.path)
        return read_front_end(self.path.parent, read_feature_config(path)) if path else None

    @cached_property
    def _rules(self) -> WordRules:
        phones = self._hmms.phones
        if not phones.position.any():
            if self.word_ids and self.lexicon:
                return rules_by_lexicon(phones, self.lexicon, self.word_ids)
            logger.warning(
                "with no word-position phones, --lexicon and --words, lattices are cut at phones only"
            )
        return rules_by_position(phones)

    def _transcripts(self) -> dict[str, list[int]]:
        """Return the reference's words. One that is not listed is the unknown word, as in `sym2int.pl`."""
        path = self.files.transcripts or self._find("text.int", "text")
        if path is None or not (self._hmms.phones.position.any() or len(self._rules.word_offsets)):
            return {}
        lines = {key: line.split() for key, line in read_table(path).items()}
        if path.suffix == ".int" and all(
            word.isdecimal() and len(word) < 10 for line in lines.values() for word in line
        ):
            return {key: list(map(int, line)) for key, line in lines.items()}
        if not self.word_ids:
            logger.warning("%s cannot be used without --words", path)
            return {}
        names = (self.lexicon.unknown if self.lexicon else None, *_UNKNOWN_WORDS)
        unknown = next((self.word_ids[name] for name in names if name in self.word_ids), 0)
        speller = Speller(self.word_ids)
        spelt = {key: speller.match(" ".join(line)) for key, line in lines.items()}
        if speller.respelt:
            logger.warning(
                "%s: matched to words.txt's case or punctuation: %s", path, listing(speller.respelt)
            )
        if lacking := Counter(word for line in spelt.values() for word in line if word not in self.word_ids):
            logger.warning("%s: not in words.txt, so taken as the unknown word: %s", path, listing(lacking))
        return {key: [self.word_ids.get(word, unknown) for word in line] for key, line in spelt.items()}

    def features(self, sources: Sequence[str]) -> Mapping[str, np.ndarray]:
        return read_features(sources, self.path.parent, self.stored.precision.shape[1], self.files)

    def lattices(self, sources: Sequence[str]) -> Iterator[tuple[str, KaldiLattice]]:
        return read_entries(_in_folders(sources, "lat.*.gz"), read_lattice)

    def alignments(self, sources: Sequence[str]) -> Mapping[str, Alignment]:
        table, words = Table(_in_folders(sources, "ali.*.gz"), read_alignment), self._transcripts()
        return ViewedMapping(table, lambda key, ids: Alignment(ids, words.get(key, [])))

    def mark_lattice(self, lattice: KaldiLattice, features: np.ndarray | None = None) -> Lattice:
        if self.word_ids and lattice.word.max(initial=0) > self._last_word:
            raise UnusableUtterance("another word list", f"words.txt has no word {lattice.word.max()}")
        return align(lattice, self._hmms, self._rules)

    @cached_property
    def _last_word(self) -> int:
        return max(self.word_ids.values())

    def mark_alignment(self, alignment: Alignment, features: np.ndarray | None = None) -> Lattice:
        """Return the reference, with no scores. It has words only if its transcript fits its phones."""
        ids, words = alignment
        try:
            path = align(one_path(ids, words), self._hmms, self._rules) if words else None
        except UnusableUtterance:
            path = None
        if path is not None and self._has_one_label_a_word(path):
            return path
        return align(one_path(ids, []), self._hmms, rules_by_position(self._hmms.phones, labelled=False))

    def _has_one_label_a_word(self, path: Lattice) -> bool:
        marks, phones = path.require_marks(), self._hmms.phones
        if not np.diff(marks.phone_offsets).all():
            return False
        unlabelled = marks.phone[marks.phone_offsets[:-1][path.word == NO_WORD]]
        return bool((phones.is_silence[unlabelled] & (phones.position[unlabelled] == Position.ANY)).all())

    def save(self, gmm: Gmm, folder: Path) -> Path:
        moments = (np.asarray(array, np.float32) for array in (gmm.log_weight, gmm.mean, gmm.variance))
        write_model(folder / self.path.name, self.stored.with_moments(*moments))
        for name in _COPIED:
            if (self.path.parent / name).is_file():
                _copy_if_absent(self.path.parent / name, folder / name)
        return folder / self.path.name


def _copy_if_absent(source: Path, target: Path) -> None:
    if not target.exists():
        with atomic_write(target) as file:
            file.write(source.read_bytes())
    elif target.read_bytes() != source.read_bytes():
        logger.warning("%s is left as it is, though it differs from the model's own %s", target, source)
