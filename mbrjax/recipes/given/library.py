"""Files for a script of one's own: any toolkit's model, its training examples, and search with it."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Array, Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.detect import model_file
from mbrjax.formats.features import open_features
from mbrjax.formats.files import PathLike, first_file
from mbrjax.formats.native import Archive, check_version, damage_errors
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.text import read_text
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.words import word_ids
from mbrjax.recipes.given.examples import ExampleReader, Sources
from mbrjax.recipes.given.recognition import Recognition
from mbrjax.recipes.given.speech import SpeechReader, lexicon_of
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.work.stages import Skipped
from mbrjax.risk.examples import Example
from mbrjax.search.aligner import Aligner
from mbrjax.settings.recipe import DataSettings
from mbrjax.settings.search import SearchSettings

Tables = PathLike | Sequence[PathLike]
Scores = Float[Array | np.ndarray, "frames states"]


class LoadedModel:
    """An acoustic model, with the means to read its toolkit's files and to write it back."""

    def __init__(
        self,
        path: Path,
        files: SystemFiles,
        lm: Path | None,
        grammar: Path | None,
        search: SearchSettings | None,
    ) -> None:
        self._path, self._files, self._system = path, files, load_system(path, files)
        self._lm, self._grammar, self._search = lm, grammar, search

    @property
    def acoustic(self) -> AcousticModel:
        """Without its tree, a Kaldi model learns its HMMs from the examples: ask after reading those."""
        return self._system.model

    def read_examples(
        self,
        *,
        features: Tables,
        lattices: Tables,
        alignments: Tables,
        max_skipped: float = DataSettings.max_skipped,
    ) -> Iterator[Example]:
        """Yield the utterances on which the files agree. The others are counted in a warning at the end."""
        reader = ExampleReader(
            self._system, Sources(*map(_names, (features, lattices, alignments))), max_skipped
        )
        skipped: Skipped = defaultdict(list)
        yield from reader.read(skipped)
        reader.report(skipped)

    def read_audio(self, path: PathLike) -> Float[np.ndarray, "frames dim"]:
        """Return the features of an audio file, normalised as one speaker."""
        speech = SpeechReader(self._system)
        utterance = Utterance(id=str(path), speaker=str(path), audio=AudioSource(Path(path)))
        if not (found := dict(speech.from_audio([utterance]))):
            raise InputError(f"{path}: {next(iter(speech.skipped), 'it gave no features')}")
        return found[utterance.id]

    def decode(self, log_likelihoods: Scores) -> Lattice | None:
        """Return the lattice, or None if no path reaches the end. The first call builds the graph."""
        return self._recognition.decoder.decode(np.asarray(log_likelihoods))

    def best_words(self, lattice: Lattice) -> list[str]:
        """Return the words of the best path through a lattice from `decode`."""
        return [label.name for label in self._recognition.labels(lattice, period=1.0)]

    def align(self, log_likelihoods: Scores, words: Sequence[str]) -> Lattice | None:
        """Return the best alignment of the words, or None if they do not fit."""
        if isinstance(words, str):
            raise TypeError("align takes a list of words, not one string")
        ids = word_ids(lexicon_of(self._system, self._files), words)
        return self._aligner.align_scores(np.asarray(log_likelihoods), ids)

    def save(self, gmm: Gmm, folder: PathLike) -> Path:
        """Write the model with these Gaussians into a folder, in the format and under the name it came in."""
        if Path(folder).resolve() in (model_file(self._path).resolve().parent, self._path.resolve()):
            raise InputError(f"{folder}: the new model would replace {self._path}. Choose another folder.")
        Path(folder).mkdir(parents=True, exist_ok=True)
        return self._system.save(gmm, Path(folder))

    @cached_property
    def _recognition(self) -> Recognition:
        changes = asdict(self._search) if self._search else {}
        return Recognition(self._path, self._files, lm=self._lm, network=self._grammar, changes=changes)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self.acoustic.hmms, lexicon_of(self._system, self._files))


def load_model(
    path: PathLike,
    *,
    lm: PathLike | None = None,
    grammar: PathLike | None = None,
    search: SearchSettings | None = None,
    **files: PathLike,
) -> LoadedModel:
    """Load our own model, Kaldi's or HTK's. `files` are named as the flags of `mbrjax train` are."""
    known = [field.name for field in fields(SystemFiles) if field.default is None]
    if unknown := files.keys() - known:
        raise TypeError(f"load_model takes no {min(unknown)!r}; a model's files are {', '.join(known)}")
    given: dict = {name: Path(file) for name, file in files.items()}
    lm, grammar = (Path(file) if file else None for file in (lm, grammar))
    return LoadedModel(Path(path), SystemFiles(**given), lm, grammar, search)


def read_run(folder: PathLike) -> Iterator[Example]:
    """Yield the examples on which `mbrjax run` trained its `mbr` model. They suit its `ml` model too."""
    results = Path(folder) / "results.json"
    text = read_text(results)
    with damage_errors(results, "its JSON"):
        stored = json.loads(text)
        version, stages = int(stored.get("version", 1)), stored.get("examples")
    check_version(results, "results", version)
    if stages is None:
        raise InputError(f"{results}: this is not from a run that did MBR training")
    with damage_errors(results, "its examples"):
        feature_file = Path(folder) / "stages" / stages["features"] / "features.mbrjax"
        lattice_files = [Path(folder) / "stages" / key / "lattices.mbrjax" for key in stages["lattices"]]
    if not lattice_files:
        raise InputError(f"{results}: this run used frame discrimination, and so made no lattices")
    if not first_file([feature_file]):
        raise InputError(
            f"{results}: its features, {feature_file}, were not found. "
            "A run with [transforms] may store no final features."
        )
    features = open_features(str(feature_file))
    with damage_errors(results, "its examples"):
        archives = [Archive(file, "training-lattices", TrainingLattices) for file in lattice_files]
    if lacking := [name for archive in archives for name in archive if name not in features]:
        raise InputError(f"{feature_file}: has no features for the lattice {lacking[0]!r}")
    return (
        Example(features[name], made.lattice, made.reference, numerator=made.numerator, name=name)
        for archive in archives
        for name, made in archive.items()
    )


def _names(tables: Tables) -> list[str]:
    return [str(tables)] if isinstance(tables, str | os.PathLike) else [*map(str, tables)]
