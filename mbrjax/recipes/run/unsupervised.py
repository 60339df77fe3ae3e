"""Rounds of decoding untranscribed speech and training on the result (Fraga da Silva 2014, chapter 4)."""

import logging
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.estimate.labels import Labels, lattice_labels, path_labels
from mbrjax.estimate.units import Units
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.language.ngram import NgramModel, without_unknown
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_scores
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Pipeline, Speech, Trained
from mbrjax.recipes.training.ml import align_all
from mbrjax.recipes.training.soft_ml import train_on_labels
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, fingerprint
from mbrjax.settings.ml import MlSettings
from mbrjax.settings.unsupervised import ROUNDS, SUBSETS, UnsupervisedSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Round:
    """A finished round. Its stage is its checkpoint."""

    trained: Trained
    labels: Archive[Labels]
    lattices: Mapping[str, Lattice]  # from the model before it
    summary: dict[str, Any]


def split_pool(pool: Speech) -> dict[str, Speech]:
    """Cut the pool into quarters of about equal length. A speaker stays whole, if shorter than one."""
    ordered = sorted(pool.utterances, key=lambda each: (each.speaker, each.id))
    frames = {each.id: len(pool.features[each.id]) for each in ordered}
    quarter, of_speaker = sum(frames.values()) / len(SUBSETS), Counter[str]()
    for each in ordered:
        of_speaker[each.speaker] += frames[each.id]
    groups = [(each.speaker, each.id * (of_speaker[each.speaker] > quarter)) for each in ordered]
    sizes = Counter[tuple[str, str]]()
    for each, group in zip(ordered, groups, strict=True):
        sizes[group] += frames[each.id]
    lengths = np.array(list(sizes.values()))
    middles = np.cumsum(lengths) - lengths / 2
    place = dict(zip(sizes, np.searchsorted(quarter * np.arange(1, len(SUBSETS)), middles), strict=True))
    return {
        letter: pool.only(
            [each for each, group in zip(ordered, groups, strict=True) if place[group] == index]
        )
        for index, letter in enumerate(SUBSETS)
    }


def joined(first: Speech, second: Speech) -> Speech:
    """Return the utterances of both, which have one front end."""
    return Speech(
        fingerprint(first.features_key, second.features_key),
        first.utterances + second.utterances,
        ChainMap(first.features, second.features),  # type: ignore[arg-type]  # it is only read
        first.front_end,
        {**first.moments, **second.moments},
    )


class SelfTraining:
    """`language_models` gives some quarters of the pool another LM than the seed system's."""

    def __init__(
        self,
        pipeline: Pipeline,
        seed: Recogniser,
        transcribed: Speech,
        pool: Speech,
        ml: MlSettings,
        language_models: Mapping[str, NgramModel] | None = None,
    ) -> None:
        self.pipeline, self.seed, self.transcribed, self.ml = pipeline, seed, transcribed, ml
        self.speech, self.subsets = joined(transcribed, pool), split_pool(pool)
        self.language_models = language_models or {}
        self.units = Units.of(pipeline.lexicon, ml.silence_steps)

    def rounds(self, settings: UnsupervisedSettings) -> Iterator[Round]:
        model, schedule = self.seed.model, ROUNDS[settings.schedule]
        for number, letters in enumerate(schedule, 1):
            if any(self.subsets[letter].utterances for letter in letters):
                logger.info("unsupervised round %d of %d, on quarters %s", number, len(schedule), letters)
                done = self.round(model, letters, settings)
                model = done.trained.model
                yield done

    def round(self, model: AcousticModel, letters: str, settings: UnsupervisedSettings) -> Round:
        """Decode these quarters with the model, and train a new one on them."""
        pipeline, search = self.pipeline, replace(self.seed.search, beam=settings.beam)
        decoder = replace(self.seed, model=model, search=search)
        decoded = [
            pipeline.decode(
                replace(decoder, lm=without_unknown(self.language_models.get(letter, decoder.lm))),
                self.subsets[letter],
                "untranscribed decoding",
                "left out of this round",
            )
            for letter in letters
            if self.subsets[letter].utterances
        ]
        lattices: Mapping[str, Lattice] = ChainMap(*decoded)  # type: ignore[arg-type]  # it is only read
        transcripts = pipeline.transcripts(self.transcribed) if settings.keep_transcribed else {}

        def labelled() -> Iterator[tuple[str, Labels]]:
            for name, path in align_all(model, pipeline.lexicon, self.speech.features, transcripts):
                if path:
                    yield name, path_labels(path, self.units)
            for name, lattice in track(lattices.items(), "frame weights"):
                scores = arc_scores(lattice, 1 / search.lm_weight, search.word_penalty)
                yield name, lattice_labels(lattice, scores, model.hmms, self.units, settings)

        def label(folder: Path, skipped: Skipped) -> None:
            write_archive(folder / "labels.mbrjax", "labels", labelled())

        weighing = settings.method, settings.confidence, settings.threshold, settings.sharpness
        inputs = [each.path.parent.name for each in decoded], self.speech.features_key, transcripts, weighing
        stage = pipeline.stages.run("frame weights", inputs, label)
        labels = Archive(stage.folder / "labels.mbrjax", "labels", Labels)
        trained = self.train(self.speech, labels, settings.passes)
        summary = self._summary(letters, (labels[name] for name in lattices), trained.model)
        return Round(trained, labels, lattices, summary)

    def train(self, speech: Speech, labels: Archive[Labels], passes: int) -> Trained:
        """Fit a new model to a round's labels, on any features of the same frames."""

        def build(folder: Path, skipped: Skipped) -> None:
            model = train_on_labels(speech.features, labels, self.units, self.ml, passes)
            write_value(folder / "acoustic.mbrjax", "acoustic", model)

        inputs = speech.features_key, labels.path.parent.name, self.ml, passes
        stage = self.pipeline.stages.run("unsupervised training", inputs, build)
        return Trained(stage.key, read_value(stage.folder / "acoustic.mbrjax", "acoustic", AcousticModel))

    def _summary(self, letters: str, automatic: Iterator[Labels], model: AcousticModel) -> dict[str, Any]:
        sizes = sum((np.array([len(own.best), own.weight.sum()]) for own in automatic), np.zeros(2))
        decoded, weighted = np.round(sizes * self.speech.front_end.frame_seconds / 3600, 3).tolist()
        gmm = model.gmm
        logger.info(
            "  %.2f hours count as %.2f; the model has %d Gaussians", decoded, weighted, gmm.num_gaussians
        )
        return {
            "quarters": letters,
            "hours": decoded,
            "weighted_hours": weighted,
            "states": gmm.num_states,
            "gaussians": gmm.num_gaussians,
        }
