"""Passes of speaker adaptation. Each finds references with the last one's transforms, and estimates anew."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.estimate.cmllr import estimate_cmllr
from mbrjax.formats.native import Archive, archive_writer, write_archive
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.parallel import thread_map
from mbrjax.recipes.corpus.words import printed_words
from mbrjax.recipes.models.decoding import decode_frames, decoded_path
from mbrjax.recipes.models.lattices import UNALIGNED, UNDECODED
from mbrjax.recipes.training.mean_adaptation import MeanAdapter, MeansState
from mbrjax.recipes.training.supervision import Supervisor
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, Stages, fingerprint
from mbrjax.risk.batch import Example
from mbrjax.search.aligner import Aligner
from mbrjax.search.decoder import Decoder
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.search import SearchSettings

GROUP_SPEAKERS = 8  # that are updated together, and whose speech is in memory at once
UNADAPTED = SpeakerTransform()

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Recordings:
    """Speakers' utterances. A transcript supervises, unless it serves the ideal confidence."""

    key: object  # identifies the features
    speakers: Mapping[str, Sequence[str]]
    features: Mapping[str, np.ndarray]
    frame_seconds: float
    transcripts: Mapping[str, Sequence[int]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Adapter:
    """`key` must identify the decoder, which is built only if it is needed."""

    model: AcousticModel
    lexicon: Lexicon
    search: SearchSettings
    make_decoder: Callable[[], Decoder]
    key: object
    settings: AdaptSettings
    first_gmm: Gmm | None = None  # for speech with no transform yet, if `model` was trained on adapted speech

    @cached_property
    def decoder(self) -> Decoder:
        return self.make_decoder()

    @cached_property
    def aligner(self) -> Aligner:
        return Aligner(self.model.hmms, self.lexicon)

    @cached_property
    def means(self) -> MeanAdapter:
        return MeanAdapter(self.model, self.settings, self.acoustic_scale)

    @property
    def acoustic_scale(self) -> float:
        return self.settings.acoustic_scale or 1 / self.search.lm_weight

    def adapt(
        self,
        stages: Stages,
        speech: Recordings,
        lattices: Archive[Lattice] | None = None,
        *,
        resumable: bool = True,
    ) -> Archive[SpeakerTransform]:
        """Return every speaker's transform. `lattices` are the first pass's, if they have been made."""
        settings, previous = self.settings, None
        names = [name for own in speech.speakers.values() for name in own]
        unsupervised = [name for name in names if name not in speech.transcripts]
        if settings.confidence == "ideal" and unsupervised:
            raise InputError(f"adapt.confidence = ideal needs transcripts, and {unsupervised[0]!r} has none")
        if settings.passes > 1:
            earlier = replace(settings, passes=settings.passes - 1)
            if settings.from_mllr and settings.method in ("mbrlr", "map"):
                earlier = replace(earlier, method="mllr", iterations=None)  # the others fit their own errors
            adapter = replace(self, settings=earlier, make_decoder=lambda: self.decoder)
            previous, lattices = adapter.adapt(stages, speech, lattices, resumable=resumable), None
        needed = names if settings.confidence == "ideal" or settings.method == "mbrlr" else unsupervised
        if needed and lattices is None:
            lattices = self.decode(stages, speech, previous, set(needed))
        return self._estimate(stages, speech, lattices, previous, resumable)

    def decode(
        self,
        stages: Stages,
        speech: Recordings,
        transforms: Archive[SpeakerTransform] | None,
        only: set[str] | None = None,
    ) -> Archive[Lattice]:
        """Return the lattices under the transforms. An utterance that would not decode has none."""
        speakers = {s: [n for n in own if only is None or n in only] for s, own in speech.speakers.items()}

        def inputs() -> Iterator[tuple[str, Gmm, np.ndarray]]:
            for speaker, names in speakers.items():
                transform = transforms[speaker] if transforms else UNADAPTED
                gmm = self.gmm_of(transform)
                yield from ((name, gmm, transform.adapt_features(speech.features[name])) for name in names)

        def build(folder: Path, skipped: Skipped) -> None:
            decoder = self.decoder
            decoded = thread_map(lambda entry: (entry[0], decode_frames(decoder, *entry[1:])), inputs())
            with archive_writer(folder / "lattices.mbrjax", "lattices") as add:
                for name, lattice in track(decoded, title, sum(map(len, speakers.values()))):
                    if lattice is None:
                        logger.warning("%s %s", name, UNDECODED)
                        skipped[UNDECODED].append(name)
                    else:
                        add(name, lattice)

        title = "adapted decoding" if transforms else "first-pass decoding"
        stage = stages.run(title, (self._identity, speech.key, speakers, _stage_key(transforms)), build)
        return Archive(stage.folder / "lattices.mbrjax", "lattices", Lattice)

    def words(self, lattices: Mapping[str, Lattice], names: Sequence[str]) -> dict[str, list[str]]:
        """Return each utterance's hypothesis, which is empty if it has no lattice."""
        paths = {name: decoded_path(lattices[name], self.search).words for name in names if name in lattices}
        return {name: printed_words(self.lexicon, paths.get(name, [])) for name in names}

    def gmm_of(self, transform: SpeakerTransform) -> Gmm:
        """A speaker with no transform at all keeps the first pass's GMM."""
        is_bare = transform.features is None and transform.means is None and transform.shift is None
        return self.first_gmm if self.first_gmm and is_bare else transform.adapt_gmm(self.model.gmm)

    def examples(
        self,
        speech: Recordings,
        speaker: str,
        lattices: Mapping[str, Lattice],
        transform: SpeakerTransform,
        skipped: Skipped,
    ) -> list[Example]:
        """Return a speaker's untransformed utterances, with references and their confidences."""
        gmm, aligner = self.gmm_of(transform), self.aligner if speech.transcripts else None
        grammar = self.decoder.grammar if aligner and self.settings.method == "mbrlr" else None
        supervisor = Supervisor(
            self.model.hmms, self.settings, self.search, self.acoustic_scale, speech.frame_seconds, grammar
        )

        def example(name: str) -> Example | str:
            features, truth = speech.features[name], None
            if aligner and name in speech.transcripts:
                adapted = transform.adapt_features(features)
                truth = aligner.align(gmm, adapted, speech.transcripts[name]) if len(features) else None
                if truth is None:
                    return UNALIGNED
            return supervisor.example(name, features, lattices.get(name), truth) or UNDECODED

        made = list(thread_map(example, speech.speakers[speaker]))
        for name, fault in zip(speech.speakers[speaker], made, strict=True):
            if isinstance(fault, str):
                logger.warning("%s %s, and is left out of adaptation", name, fault)
                skipped[fault].append(name)
        return [each for each in made if isinstance(each, Example)]

    @cached_property
    def _identity(self) -> str:
        return fingerprint(self.key, self.model, self.lexicon, self.search, self.first_gmm)

    def _estimate(
        self,
        stages: Stages,
        speech: Recordings,
        lattices: Archive[Lattice] | None,
        previous: Archive[SpeakerTransform] | None,
        resumable: bool,
    ) -> Archive[SpeakerTransform]:
        def transforms(folder: Path, skipped: Skipped) -> Iterator[tuple[str, SpeakerTransform]]:
            speakers = list(speech.speakers)
            for first in track(range(0, len(speakers), GROUP_SPEAKERS), "adaptation"):
                before = {
                    s: previous[s] if previous else UNADAPTED for s in speakers[first:][:GROUP_SPEAKERS]
                }
                examples = {s: self.examples(speech, s, lattices or {}, before[s], skipped) for s in before}
                checkpoints = (
                    Checkpoints(folder / f"group-{first}", MeansState, keep=2) if resumable else None
                )
                yield from self.estimate(examples, before, checkpoints).items()

        def build(folder: Path, skipped: Skipped) -> None:
            write_archive(folder / "transforms.mbrjax", "transforms", transforms(folder, skipped))

        data = speech.key, speech.speakers, speech.transcripts, _stage_key(lattices), _stage_key(previous)
        stage = stages.run("adaptation", (self._identity, replace(self.settings, passes=1), data), build)
        return Archive(stage.folder / "transforms.mbrjax", "transforms", SpeakerTransform)

    def estimate(
        self,
        examples: Mapping[str, Sequence[Example]],
        before: Mapping[str, SpeakerTransform] | None = None,
        checkpoints: Checkpoints[MeansState] | None = None,
    ) -> dict[str, SpeakerTransform]:
        """Return the transforms of a group of speakers. Constrained MLLR goes on from those `before`."""
        found = dict.fromkeys(
            examples, SpeakerTransform(notes=("fell back to no transform (no usable utterance)",))
        )
        heard = {speaker: own for speaker, own in examples.items() if own}
        for speaker, own in heard.items():
            start = before[speaker].features if before else None
            found[speaker] = self._constrained(own, start) if self.settings.is_constrained else UNADAPTED
        if self.settings.method == "cmllr" or not heard:
            return found

        state = checkpoints.latest() if checkpoints else None
        if state is None or state.step < len(self.means.schedule):
            plans = self.means.plan(
                [replace(each, features=found[speaker].adapt_features(each.features)) for each in own]
                for speaker, own in heard.items()
            )
            for state in self.means.iterate(plans, state):  # noqa: B020
                if checkpoints:
                    checkpoints.save(state.step, state)
        assert state is not None, "the schedule has a step"
        for index, speaker in enumerate(heard):
            means, features = self.means.transform(state, index), found[speaker]
            found[speaker] = replace(means, features=features.features, notes=features.notes + means.notes)
        return found

    def _constrained(self, examples: Sequence[Example], start: np.ndarray | None) -> SpeakerTransform:
        features, references = [each.features for each in examples], [each.reference for each in examples]
        weights = [np.ones(len(e.features)) if e.confidence is None else e.confidence for e in examples]
        matrix, choice = estimate_cmllr(
            self.model, features, references, self.settings, weights=weights, start=start
        )
        return SpeakerTransform(matrix if choice.form else None, notes=(choice.describe("constrained MLLR"),))


def by_speaker(speaker_of: Mapping[str, str]) -> dict[str, list[str]]:
    speakers = defaultdict(list)
    for name, speaker in speaker_of.items():
        speakers[speaker].append(name)
    return dict(speakers)


def _stage_key(archive: Archive | None) -> str | None:
    return None if archive is None else archive.path.parent.name
