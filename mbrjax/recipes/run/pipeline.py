"""The stages from a corpus to hypotheses. Each returns its product with a key that later stages depend on."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.native import Archive, read_value, write_value
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.check import UNREADABLE
from mbrjax.recipes.corpus.features import extract_features
from mbrjax.recipes.corpus.words import word_ids
from mbrjax.recipes.models.decoding import decode_frames, make_decoder
from mbrjax.recipes.models.lattices import UNALIGNED, UNDECODED, LatticeMaker, TrainingLattices
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.training.fd import FdTraining
from mbrjax.recipes.training.mbr import MbrTraining
from mbrjax.recipes.training.ml import MlState, MlTrainer
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.hosts import Hosts
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, Stage, Stages, check_skipped, file_stamp, fingerprint
from mbrjax.risk.batch import Example
from mbrjax.search.aligner import Aligner
from mbrjax.settings.fd import FdSettings
from mbrjax.settings.mbr import MbrSettings
from mbrjax.settings.ml import MlSettings
from mbrjax.settings.recipe import DataSettings, LatticeSettings

LM_ORDER = 3  # of a language model that we estimate
REFIT_ALIGNMENTS = 2
MAX_NAMED_FAULTS = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Speech:
    """Utterances and their features."""

    features_key: str
    utterances: tuple[Utterance, ...]
    features: Mapping[str, np.ndarray]
    front_end: FrontEnd
    moments: Mapping[str, Moments]  # each speaker's, by which the features were normalised
    warps: Mapping[str, float] = field(default_factory=dict)  # that have been applied, by speaker
    matrices: Mapping[str, np.ndarray] = field(default_factory=dict)  # and so for constrained MLLR

    @property
    def ids(self) -> list[str]:
        return [utterance.id for utterance in self.utterances]

    def only(self, utterances: Sequence[Utterance]) -> "Speech":
        return replace(self, utterances=tuple(utterances))


@dataclass(frozen=True, eq=False)
class Trained:
    key: str
    model: AcousticModel


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Stages over one lexicon. Scripts that share a `Stages` folder share their work."""

    stages: Stages
    lexicon: Lexicon
    data: DataSettings

    @property
    def hosts(self) -> Hosts:
        return self.stages.hosts

    def features(
        self,
        utterances: Sequence[Utterance],
        front_end: FrontEnd,
        name: str = "features",
        warps: Mapping[str, float] | None = None,
        *,
        may_skip: bool = False,
    ) -> Speech:
        """With `may_skip`, audio that proves to be damaged is left out of the result's utterances."""

        def build(folder: Path, skipped: Skipped) -> None:
            def skip(key: str, fault: str) -> None:
                skipped[UNREADABLE].append(key)
                if self.hosts.is_first and len(skipped[UNREADABLE]) <= MAX_NAMED_FAULTS:
                    logger.warning("%s", fault)

            moments: dict[str, Moments] = {}
            features = extract_features(
                front_end,
                utterances,
                warps=warps,
                moments=moments,
                hosts=self.hosts,
                skip=skip if may_skip else None,
            )
            self.hosts.write_archive(
                folder / "features.mbrjax", "features", track(features, name, len(utterances))
            )
            self.hosts.write_archive(folder / "speakers.mbrjax", "moments", moments.items())

        audio = [(each.id, each.speaker, _audio_stamp(each.audio)) for each in utterances]
        stage = self.stages.run(
            name, (audio, front_end, warps) if warps else (audio, front_end), build, together=True
        )
        if skipped := self.stages.skipped(stage):
            _warn({f"have {UNREADABLE}": skipped[UNREADABLE]}, "left out")
        features = Archive(stage.folder / "features.mbrjax", "features", np.ndarray)
        moments = Archive(stage.folder / "speakers.mbrjax", "moments", Moments)
        speech = Speech(stage.key, tuple(utterances), features, front_end, moments, warps or {})
        self.checked(stage, speech)
        return speech.only([each for each in utterances if each.id in features])

    def language_model(self, utterances: Sequence[Utterance], order: int = LM_ORDER) -> NgramModel:
        return estimate_ngrams([each.words or () for each in utterances], order, self.lexicon.words)

    def ml(self, speech: Speech, settings: MlSettings, start: Trained | None = None) -> Trained:
        """Train from a flat start; or refit `start` to this speech, keeping its tree and so its lattices."""
        transcripts = self.transcripts(speech)
        if start:  # so that the last steps build no tree
            count = REFIT_ALIGNMENTS + 1
            settings = replace(settings, monophone_iterations=count, triphone_iterations=count)

        def build(folder: Path, skipped: Skipped) -> None:
            trainer = MlTrainer(speech.features, transcripts, self.lexicon, settings, hosts=self.hosts)
            checkpoints = Checkpoints(folder / "checkpoints", MlState, keep=2)
            first = MlState(len(trainer.schedule) - REFIT_ALIGNMENTS, start.model) if start else MlState()
            state = self.hosts.on_first(checkpoints.latest, MlState) or first
            left = trainer.schedule[state.step :]
            for _ in track(left, "ML iterations", costs=[iteration.frames for iteration in left]):
                state = trainer.step(state)
                if self.hosts.is_first:
                    checkpoints.save(state.step, state)
            skipped[UNALIGNED] += state.unaligned
            if self.hosts.is_first:
                write_value(folder / "acoustic.mbrjax", "acoustic", state.model)

        inputs = speech.features_key, transcripts, self.lexicon, settings, start and start.key
        stage = self.checked(self.stages.run("ML training", inputs, build, together=True), speech)
        return Trained(stage.key, read_value(stage.folder / "acoustic.mbrjax", "acoustic", AcousticModel))

    def lattices(
        self,
        trained: Trained,
        speech: Speech,
        settings: LatticeSettings,
        *,
        numerators: bool = False,
        text: Speech | None = None,
    ) -> Stage:
        """Make training lattices. Their LM comes from the transcripts of `text`, or else of `speech`."""
        transcripts, sentences = self.transcripts(speech), list(self.transcripts(text or speech).values())

        def build(folder: Path, skipped: Skipped) -> None:
            seconds = speech.front_end.frame_seconds
            maker = LatticeMaker(
                trained.model, self.lexicon, sentences, settings, frame_seconds=seconds, numerators=numerators
            )
            made = self.hosts.map(
                lambda name: maker.make(speech.features[name], transcripts[name]),
                transcripts,
                TrainingLattices,
            )
            entries = _successes(track(transcripts, "training lattices"), made, skipped)
            self.hosts.write_archive(folder / "lattices.mbrjax", "training-lattices", entries)
            _warn(skipped, "left out of MBR training")

        inputs = trained.key, speech.features_key, transcripts, sentences, settings, numerators
        return self.checked(
            self.stages.run("training lattices", inputs, build, together=True), text or speech
        )

    def mbr(
        self, trained: Trained, speech: Speech, lattices: Sequence[Stage], settings: MbrSettings
    ) -> MbrTraining:
        """Return the training on these lattices, whose iterations are done as they are asked for."""

        def examples(skipped: Skipped, hosts: Hosts) -> Iterator[Example]:
            for stage in lattices:
                archive = Archive(stage.folder / "lattices.mbrjax", "training-lattices", TrainingLattices)
                for name in track(list(hosts.share(archive)), "planning"):
                    made = archive[name]
                    yield Example(
                        speech.features[name],
                        made.lattice,
                        made.reference,
                        numerator=made.numerator,
                        name=name,
                    )

        inputs = speech.features_key, [stage.key for stage in lattices]
        return MbrTraining(self.stages, trained.model, examples, settings, inputs, self.data.max_skipped)

    def align(self, model: AcousticModel, speech: Speech) -> Archive[Lattice]:
        """Return the transcripts' best paths. An utterance that would not align has none."""
        transcripts = self.transcripts(speech)

        def build(folder: Path, skipped: Skipped) -> None:
            align = Aligner(model.hmms, self.lexicon).align
            aligned = self.hosts.map(
                lambda name: align(model.gmm, speech.features[name], transcripts[name]) or UNALIGNED,
                transcripts,
                Lattice,
            )
            entries = _successes(track(transcripts, "alignment"), aligned, skipped)
            self.hosts.write_archive(folder / "lattices.mbrjax", "lattices", entries)
            _warn(skipped, "left out")

        inputs = fingerprint(model), self.lexicon, speech.features_key, transcripts
        stage = self.checked(self.stages.run("alignment", inputs, build, together=True), speech)
        return Archive(stage.folder / "lattices.mbrjax", "lattices", Lattice)

    def fd(self, trained: Trained, speech: Speech, settings: MbrSettings, fd: FdSettings) -> FdTraining:
        """Return the frame discrimination of this model, on its own alignments."""
        paths = self.align(trained.model, speech)

        def examples(_: Skipped, hosts: Hosts) -> Iterator[Example]:
            for name in hosts.share(paths):
                yield Example(speech.features[name], path := paths[name], path, name=name)

        return FdTraining(self.stages, trained.model, examples, settings, fd, paths.path.parent.name)

    def decode(
        self,
        recogniser: Recogniser,
        speech: Speech,
        name: str = "decoding",
        consequence: str = "scored as all deletions",
    ) -> Archive[Lattice]:
        """Return the lattices. An utterance that would not decode has none."""

        def build(folder: Path, skipped: Skipped) -> None:
            decoder, gmm = make_decoder(recogniser), recogniser.model.gmm
            decoded = self.hosts.map(
                lambda each: decode_frames(decoder, gmm, speech.features[each]) or UNDECODED,
                speech.ids,
                Lattice,
            )
            entries = _successes(track(speech.ids, name), decoded, skipped)
            self.hosts.write_archive(folder / "lattices.mbrjax", "lattices", entries)
            _warn(skipped, consequence)

        last_pass = {part: value for part, value in vars(recogniser).items() if part != "first_pass"}
        stage = self.stages.run(
            name, (fingerprint(last_pass), speech.features_key, speech.ids), build, together=True
        )
        return Archive(stage.folder / "lattices.mbrjax", "lattices", Lattice)

    def transcripts(self, speech: Speech) -> dict[str, list[int]]:
        return {each.id: word_ids(self.lexicon, each.words or ()) for each in speech.utterances}

    def checked(self, stage: Stage, speech: Speech) -> Stage:
        check_skipped(self.stages.skipped(stage), len(speech.utterances), self.data.max_skipped)
        return stage


def _audio_stamp(audio: AudioSource) -> tuple[object, ...]:
    content = (str(audio.path.resolve()), audio.command) if audio.command else file_stamp(audio.path)
    return content, audio.start, audio.end, audio.channel


def _successes(
    ids: Iterable[str], results: Iterable[object], skipped: Skipped
) -> Iterator[tuple[str, object]]:
    """Yield each id with its result. A string in place of a result is the reason why there is none."""
    for name, result in zip(ids, results, strict=True):
        if isinstance(result, str):
            skipped[result].append(name)
        else:
            yield name, result


def _warn(skipped: Skipped, consequence: str) -> None:
    for reason, ids in skipped.items():
        logger.warning("%d utterances %s, and are %s: %s", len(ids), reason, consequence, listing(ids))
