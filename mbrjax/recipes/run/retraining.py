"""Learn feature transforms from a plain model's alignments, and train a second model on what they give."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.cmllr import fit_cmllr
from mbrjax.estimate.ml import accumulate_alignments, make_gmm, ml_update
from mbrjax.estimate.projection import gather_classes, lda, lda_mllt, smoothed_hlda
from mbrjax.estimate.units import base_of_states
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.formats.system import ViewedMapping
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.parallel import thread_map
from mbrjax.recipes.models.lattices import UNALIGNED
from mbrjax.recipes.models.recogniser import Adaptive, FirstPass, Warping
from mbrjax.recipes.run.bottleneck import add_bottleneck
from mbrjax.recipes.run.normalise import CMLLR, projected, transformed
from mbrjax.recipes.run.pipeline import Pipeline, Speech, Trained
from mbrjax.recipes.run.warps import find_warps
from mbrjax.recipes.training.adaptation import by_speaker
from mbrjax.recipes.training.ml import MlState, MlTrainer, align_all
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped
from mbrjax.settings.ml import MlSettings
from mbrjax.settings.transforms import TransformSettings

LDA_DIM = 40
FIRST_LATTICE_BEAM = 4.0
MAX_SPEAKER_FRAMES = 30_000  # evenly spread, that estimate a training speaker's transform
INDEPENDENT_PASSES = 3

FrameStates = Mapping[str, np.ndarray]

logger = logging.getLogger(__name__)


def train_model(
    pipeline: Pipeline, speech: Speech, config: Config, start: Trained | None = None
) -> tuple[Trained, Speech, FirstPass | None]:
    """Return the ML model, the speech as that model sees it, and what it needs to see a new speaker so."""
    settings = config.transforms
    if not (settings.is_used or config.bottleneck.is_used):
        return pipeline.ml(speech, config.ml, start), speech, None
    wide, dim = _projection_input(speech.front_end, settings)
    plain = pipeline.ml(speech, replace(config.ml, states=None, gaussians=None))
    alignments, warping = align(pipeline, plain, speech), None
    if settings.vtln:
        warps = find_warps(pipeline.stages, speech, alignments, plain.key, plain.model.hmms.phones, settings)
        speech = pipeline.features(speech.utterances, speech.front_end, "warped features", warps.by_speaker)
        warping = Warping(speech.front_end.settings, plain.model, warps.gaussians)
    if settings.projection != "none":
        matrix = _project(pipeline, projected(speech, wide), plain, alignments, settings, dim)
        speech = projected(speech, replace(wide, transform=matrix))
    if config.bottleneck.is_used:
        speech = add_bottleneck(pipeline, speech, plain, frame_states(alignments), config.bottleneck)
    key, state = retrain(pipeline, speech, plain, alignments, config.ml, settings.sat)

    assert state.ml.model
    adaptive = Adaptive(state.independent, state.ml.model.gmm) if state.independent else None
    search = replace(
        config.search,
        beam=min(settings.beam, config.search.beam),
        lattice_beam=min(FIRST_LATTICE_BEAM, config.search.lattice_beam),
    )
    first_pass = FirstPass(settings, search, warping, adaptive) if warping or adaptive else None
    return Trained(key, state.ml.model), transformed(speech, state.matrices), first_pass


def _projection_input(front_end: FrontEnd, settings: TransformSettings) -> tuple[FrontEnd, int]:
    """Return the front end whose output is to be projected, and the dimension to keep."""
    features = front_end.settings
    if settings.projection == "none":
        return front_end, front_end.dim
    if features.splice_left or features.splice_right or features.drop_last_static:
        raise InputError(
            "transforms.projection makes its own input, so leave out features.splice_left, "
            "features.splice_right and features.drop_last_static"
        )
    if settings.projection == "lda":
        wide = FrontEnd(
            replace(features, deltas=0, splice_left=settings.context, splice_right=settings.context)
        )
    else:
        wide = FrontEnd(replace(features, deltas=3))
    dim = settings.dim or min(LDA_DIM if settings.projection == "lda" else front_end.dim, wide.dim)
    if dim > wide.dim:
        raise InputError(f"transforms.dim is {dim}, but {settings.projection} has only {wide.dim} inputs")
    return wide, dim


def align(pipeline: Pipeline, trained: Trained, speech: Speech) -> Archive[Lattice]:
    def build(folder: Path, skipped: Skipped) -> None:
        aligned = align_all(trained.model, pipeline.lexicon, speech.features, pipeline.transcripts(speech))
        found = ((name, path) for name, path in track(aligned, "alignment", len(speech.ids)) if path)
        write_archive(folder / "alignments.mbrjax", "lattices", found)

    stage = pipeline.stages.run("alignment", trained.key, build)
    return Archive(stage.folder / "alignments.mbrjax", "lattices", Lattice)


def _is_speech(model: AcousticModel) -> np.ndarray:
    """Return a flag for each state."""
    phones = model.hmms.phones
    return np.isin(base_of_states(model.hmms), phones.base[~phones.is_silence])


def frame_states(alignments: Mapping[str, Lattice]) -> FrameStates:
    return ViewedMapping(alignments, lambda _, path: path.frame_states())


def _project(
    pipeline: Pipeline,
    wide: Speech,
    plain: Trained,
    alignments: Mapping[str, Lattice],
    settings: TransformSettings,
    dim: int,
) -> np.ndarray:
    """The classes are the plain model's tied states, without silence."""

    def build(folder: Path, skipped: Skipped) -> None:
        is_speech, aligned = _is_speech(plain.model), frame_states(alignments).items()
        spoken = ((wide.features[name][is_speech[own]], own[is_speech[own]]) for name, own in aligned)
        classes = gather_classes(spoken, len(is_speech), wide.front_end.dim)
        if settings.projection == "hlda":
            matrix = smoothed_hlda(classes, dim, settings.smoothing)
        else:
            matrix = lda_mllt(classes, dim) if settings.mllt else lda(classes)[:dim]
        if not np.isfinite(matrix).all():
            raise InputError(f"the training speech is too little or too uniform for {settings.projection}")
        write_value(folder / "matrix.mbrjax", "matrix", matrix)

    inputs = wide.features_key, plain.key, settings.projection, settings.mllt, settings.smoothing, dim
    stage = pipeline.stages.run("projection", inputs, build)
    return read_value(stage.folder / "matrix.mbrjax", "matrix", np.ndarray)


@dataclass(frozen=True, eq=False)
class Retraining:
    """All that the second training remembers."""

    ml: MlState
    matrices: dict[str, np.ndarray]  # the speakers' constrained MLLR
    independent: Gmm | None = None  # fitted to the untransformed speech


class AdaptiveTrainer:
    """ML training that, if `sat`, updates the speakers' transforms at each alignment (Gales 1998)."""

    def __init__(
        self,
        pipeline: Pipeline,
        speech: Speech,
        alignments: Mapping[str, Lattice],
        settings: MlSettings,
        sat: bool,
    ) -> None:
        self.speech, self.settings = speech, settings
        self.speakers = by_speaker({each.id: each.speaker for each in speech.utterances})
        parts = pipeline.transcripts(speech), pipeline.lexicon, settings, alignments
        self.trainer = MlTrainer(speech.features, *parts, self._hook if sat else None)
        self._remember(Retraining(MlState(), {}))

    def start(self, plain: AcousticModel, states: FrameStates) -> Retraining:
        """Adapt to one Gaussian for each state of the plain model, so the tree sees adapted speech."""
        count, dim = plain.gmm.num_states, self.speech.front_end.dim
        flat = make_gmm(np.zeros(count), np.zeros((count, dim)), np.ones((count, dim)), np.arange(count))
        self._adapt(replace(plain, gmm=self._refit(flat, states)), states)
        return self._state

    def step(self, state: Retraining) -> Retraining:
        self._remember(state)
        ml = self.trainer.step(state.ml)
        return replace(self._state, ml=ml)

    def _remember(self, state: Retraining) -> None:
        self._state, self.trainer.features = state, transformed(self.speech, state.matrices).features

    def _hook(self, step: int, model: AcousticModel, aligned: Iterable[tuple[str, np.ndarray]]) -> Gmm:
        states, is_last = dict(aligned), step == len(self.trainer.schedule) - 1
        self._adapt(model, states)
        if is_last:
            gmm = model.gmm
            for _ in range(INDEPENDENT_PASSES):
                gmm = self._refit(gmm, states)
            self._remember(replace(self._state, independent=gmm))
            if bare := [speaker for speaker in self.speakers if speaker not in self._state.matrices]:
                logger.warning("%d speakers say too little to be transformed: %s", len(bare), listing(bare))
        return model.gmm

    def _adapt(self, model: AcousticModel, states: FrameStates) -> None:
        is_speech = _is_speech(model)

        def spoken(names: Iterable[str], stride: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for name in filter(states.__contains__, names):
                own = states[name]
                kept = np.flatnonzero(is_speech[own])[::stride]
                yield self.speech.features[name][kept], own[kept]

        def estimate(speaker: str) -> np.ndarray | None:
            names = self.speakers[speaker]
            stride = 1 + sum(self.trainer.frames[name] for name in names) // MAX_SPEAKER_FRAMES
            if not (parts := list(spoken(names, stride))):
                return None
            frames, state = map(np.concatenate, zip(*parts, strict=True))
            weight, start = np.ones(len(state), frames.dtype), self._state.matrices.get(speaker)
            matrix, choice = fit_cmllr(
                model.gmm, frames, state, weight, len(state), replace(CMLLR, iterations=1), start
            )
            return matrix if choice.form else None

        found = zip(self.speakers, thread_map(estimate, self.speakers), strict=True)
        self._remember(
            replace(self._state, matrices={s: matrix for s, matrix in found if matrix is not None})
        )

    def _refit(self, gmm: Gmm, states: FrameStates) -> Gmm:
        """Do a pass of EM on the untransformed speech."""
        stats, _ = accumulate_alignments(
            gmm, ((self.speech.features[name], own) for name, own in states.items())
        )
        floor, smoothing = self.settings.variance_floor, self.settings.variance_smoothing
        return ml_update(gmm, stats, variance_floor=floor, variance_smoothing=smoothing)


def retrain(
    pipeline: Pipeline,
    speech: Speech,
    plain: Trained,
    alignments: Mapping[str, Lattice],
    settings: MlSettings,
    sat: bool,
) -> tuple[str, Retraining]:
    def build(folder: Path, skipped: Skipped) -> None:
        trainer = AdaptiveTrainer(pipeline, speech, alignments, settings, sat)
        checkpoints = Checkpoints(folder / "checkpoints", Retraining, keep=2)
        state = checkpoints.latest()
        if state is None:
            state = trainer.start(plain.model, frame_states(alignments)) if sat else Retraining(MlState(), {})
        for _ in track(trainer.trainer.schedule[state.ml.step :], "ML iterations"):
            state = trainer.step(state)
            checkpoints.save(state.ml.step, state)
        skipped[UNALIGNED] += state.ml.unaligned
        write_value(folder / "retraining.mbrjax", "retraining", state)

    name = "adaptive training" if sat else "ML retraining"
    stage = pipeline.checked(
        pipeline.stages.run(name, (speech.features_key, plain.key, settings), build), speech
    )
    return stage.key, read_value(stage.folder / "retraining.mbrjax", "retraining", Retraining)
