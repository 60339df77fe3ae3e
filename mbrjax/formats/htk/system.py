"""An HTK model with its companion files, as the commands use it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.likelihood import score_frames
from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.htk.companions import (
    config_values,
    find_dictionary,
    find_feature_settings,
    find_names,
    with_optional_silence,
)
from mbrjax.formats.htk.features import FeatureTable, Segment, find_features
from mbrjax.formats.htk.marks import align_phones, graph_of_labels, mark_phones, phones_of_links
from mbrjax.formats.htk.mlf import Label, read_mlf_levels
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.mmf_writer import write_mmf_as_read
from mbrjax.formats.htk.model import SILENCES, convert_model
from mbrjax.formats.htk.slf import find_lattices
from mbrjax.formats.htk.word_graph import WordGraph
from mbrjax.formats.system import SystemFiles, UnusableUtterance
from mbrjax.formats.text import read_text
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import SILENCE_NAMES, Speller, listing
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.limits import MAX_DELTA_WINDOW, MAX_TRIPHONES
from mbrjax.search.acoustics import Mixtures, host_mixtures, lazy_emissions
from mbrjax.search.aligner import Aligner
from mbrjax.search.marking import Marker


class Reference(NamedTuple):
    """One utterance's labels. Either level may be empty."""

    where: str
    phones: list[Label]
    words: list[Label]


@contextmanager
def _counted_as(reason: str) -> Iterator[None]:
    try:
        yield
    except UnusableUtterance:
        raise
    except InputError as error:
        raise UnusableUtterance(reason, str(error)) from None


def _refuse_repeats(source: str, repeated: set[str]) -> None:
    if repeated:
        raise InputError(f"{source}: these utterances were given before: {listing(sorted(repeated))}")


class HtkSystem:
    """Marked lattices and alignments have no word on silence, whatever the dictionary calls it."""

    def __init__(self, path: Path, files: SystemFiles) -> None:
        self.path, self._files, self._config = path, files, config_values(path, files)
        self.models = read_mmf(path)
        names = find_names(path, self.models, files)
        if len(names.phones) * (len(names.contexts) + 1) ** 2 > MAX_TRIPHONES:
            sizes = f"{len(names.phones)} phones in {len(names.contexts)} contexts"
            raise InputError(f"{path}: its {sizes} make more than {MAX_TRIPHONES:,} triphones")
        self.dictionary = find_dictionary(path, names, files)  # as written, for networks that place silence
        self.lexicon = self.dictionary and with_optional_silence(self.dictionary, names.silence)
        entries = self.dictionary.pronunciations if self.dictionary else ()
        spellings = [entry.phones for entry in entries] + ([(names.silence,)] if names.silence else [])
        switches = {name: variable.is_true for name, variable in self._config.items()}
        self.expansion = names.choose_expansion(spellings, switches)
        silences = read_text(files.silence).replace(":", " ").split() if files.silence else SILENCES
        self.htk = convert_model(names, spellings, self.expansion, silences)
        self.model = self.htk.acoustic
        self.period = 0.01  # seconds a frame, until features say otherwise

        phones = self.model.hmms.phones
        silent = {phones.base_names[base] for base in phones.base[phones.is_silence]}
        self._spoken = {entry.word for entry in entries if not silent.issuperset(entry.phones)}
        self._word_ids = dict(self.lexicon.word_ids) if self.lexicon else {}
        self._silent_ids = [index for word, index in self._word_ids.items() if word not in self._spoken]

    @cached_property
    def front_end(self) -> FrontEnd | None:
        settings = find_feature_settings(self.path, self.models, self._files)
        return FrontEnd(settings) if settings else None

    def features(self, sources: Sequence[str]) -> FeatureTable:
        segments: dict[str, Segment] = {}
        for source in sources:
            found = find_features(Path(source))
            _refuse_repeats(source, found.keys() & segments.keys())
            segments |= found
        first, second, third = (self._window(name) for name in ("DELTAWINDOW", "ACCWINDOW", "THIRDWINDOW"))
        unsupported = sorted(self._config.keys() & {"CMEANDIR", "VARSCALEDIR", "MATTRANFN"})
        if segments:
            sample = next(iter(segments.values())).read()
            self.period = sample.period
            if sample.kind and sample.kind.without("ZN") != self.models.kind.without("ZNCK"):
                switches = sorted(self._config.keys() & {"SIMPLEDIFFS", "V1COMPAT"})
                unsupported += [name for name in switches if self._config[name].is_true]
        if name := next(iter(unsupported), None):
            raise InputError(f"{self._config[name].file}: {name} is not supported; apply it first with HCopy")
        return FeatureTable(segments, self.models.kind, self.models.dim, (first, second, third), self.period)

    def _window(self, name: str) -> int:
        text, file = self._config.get(name, ("2", None))
        if text not in map(str, range(1, MAX_DELTA_WINDOW + 1)):
            raise InputError(f"{file}: {name} is {text!r}, and must be from 1 to {MAX_DELTA_WINDOW}")
        return int(text)

    def lattices(self, sources: Sequence[str]) -> Iterator[tuple[str, WordGraph]]:
        for source in sources:
            yield from find_lattices(Path(source))

    def alignments(self, sources: Sequence[str]) -> dict[str, Reference]:
        """Read MLFs. One level of labels is of words, unless more of them are models than are words."""
        references: dict[str, Reference] = {}
        for source in sources:
            entries = read_mlf_levels(Path(source))
            _refuse_repeats(source, entries.keys() & references.keys())
            top = {label.name for levels in entries.values() for label in levels[-1]}
            models = sum(self.htk.names.find(name.partition("[")[0]) is not None for name in top)
            are_words = 2 * models <= len(top) or len(top & self._word_ids.keys()) >= models
            for name, levels in entries.items():
                words = levels.pop() if are_words else []
                references[name] = Reference(f"{source}: {name!r}", levels[-1] if levels else [], words)
        return references

    def mark_lattice(self, lattice: WordGraph, features: Float[np.ndarray, "frames dim"]) -> Lattice:
        with _counted_as("lattice does not fit the model or the features"):
            if marked := self._mark_timed_phones(lattice, features):
                return marked
        lexicon = self._require_lexicon("lattices that have no phone times (d=)")
        # Sentence marks that take no time, or that the dictionary lacks, are optional silence.
        links = [
            link._replace(word=None)
            if self._is_silence(link.word)
            and (link.word not in lexicon.word_ids or lattice.times[link.src] == lattice.times[link.dst])
            else link
            for link in lattice.links
        ]
        with _counted_as("lattice is malformed or has unknown words"):
            unmarked = replace(lattice, links=links).lattice(lexicon.word_ids, period=self.period)
        with _counted_as("lattice does not fit the model or the features"):
            return self._without_silent_words(
                self._marker.mark(unmarked, score_frames(self.model.gmm, features))
            )

    def mark_alignment(self, alignment: Reference, features: Float[np.ndarray, "frames dim"]) -> Lattice:
        where, phones, words = alignment
        if phones:
            with _counted_as("labels do not fit the model or the features"):
                if all(label.end is not None for label in phones):
                    path = self._mark_timed_phones(graph_of_labels(phones, words, where), features)
                else:
                    path = align_phones([label.name for label in phones], self.htk, features)
        else:
            lexicon = self._require_lexicon("labels that are words")
            needed = (word.name for word in words if not (lexicon.silence and self._is_silence(word.name)))
            spelt = self._speller.match(" ".join(needed))
            if unknown := [word for word in spelt if word not in lexicon.word_ids]:
                raise UnusableUtterance("word not in the dictionary", f"{where}: {listing(unknown)}")
            path = self._aligner.align(self.model.gmm, features, [lexicon.word_ids[word] for word in spelt])
        if path is None:
            raise UnusableUtterance("labels would not align", f"{where}: the labels would not align")
        return self._without_silent_words(path)

    def save(self, gmm: Gmm, folder: Path) -> Path:
        write_mmf_as_read(folder / self.path.name, self.htk.updated(gmm))
        return folder / self.path.name

    def _mark_timed_phones(
        self, graph: WordGraph, features: Float[np.ndarray, "frames dim"]
    ) -> Lattice | None:
        if (phones := phones_of_links(graph, self.htk)) is None or not any(phones):
            return None
        # Marked words need no pronunciation, so any word will do. A dictionary's own keep their ids.
        ids = {word: NO_WORD if self._is_silence(word) else self._word_id(word) for word in graph.words}
        return mark_phones(
            graph, phones, self.htk, ids, lazy_emissions(self._mixtures, features), self.period
        )

    def _word_id(self, word: str) -> int:
        return self._word_ids.setdefault(word, len(self._word_ids))

    def _is_silence(self, word: str | None) -> bool:
        is_listed = self.lexicon is not None and word in self.lexicon.word_ids
        return word not in self._spoken and (is_listed or (word or "").lower() in SILENCE_NAMES)

    def _without_silent_words(self, lattice: Lattice) -> Lattice:
        return replace(lattice, word=np.where(np.isin(lattice.word, self._silent_ids), NO_WORD, lattice.word))

    def _require_lexicon(self, purpose: str) -> Lexicon:
        if self.lexicon is None:
            raise InputError(f"{self.path}: {purpose} need a dictionary; give it with --lexicon")
        return self.lexicon

    @cached_property
    def _mixtures(self) -> Mixtures:
        return host_mixtures(self.model.gmm)

    @cached_property
    def _marker(self) -> Marker:
        return Marker(self.model.hmms, self._require_lexicon("lattices"))

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self.model.hmms, self._require_lexicon("words"))

    @cached_property
    def _speller(self) -> Speller:
        return Speller(self._require_lexicon("words").words)
