"""ML training from given alignments, which may learn each speaker's transform along with the model."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.estimate.cmllr import fit_cmllr
from mbrjax.estimate.ml import accumulate_alignments, make_gmm, ml_update
from mbrjax.estimate.units import speech_states
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.parallel import thread_map
from mbrjax.recipes.run.normalise import CMLLR, transformed
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.training.adaptation import by_speaker
from mbrjax.recipes.training.ml import MlState, MlTrainer
from mbrjax.settings.ml import MlSettings

MAX_SPEAKER_FRAMES = 30_000  # evenly spread, that estimate a training speaker's transform
INDEPENDENT_PASSES = 3

FrameStates = Mapping[str, np.ndarray]

logger = logging.getLogger(__name__)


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
        is_speech = speech_states(model.hmms)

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
