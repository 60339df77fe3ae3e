"""One pass of HERest: re-estimate an HTK model from features and model-level labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import jax
import numpy as np

from mbrjax.acoustic.likelihood import score_frames
from mbrjax.acoustic.pairs import accumulate_frames, plan_frames
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate.baum_welch import (
    Occupancy,
    chain_occupancy,
    update_gaussians,
    update_transitions,
)
from mbrjax.formats.htk.macros import VARIANCE_FLOOR, ModelSet, Numbers
from mbrjax.formats.htk.mlf import Label
from mbrjax.formats.htk.model import HtkModel
from mbrjax.formats.system import UnusableUtterance
from mbrjax.limits import MAX_TRELLIS_CELLS
from mbrjax.parallel import thread_map
from mbrjax.recipes.work.progress import track

MIN_EXAMPLES = 3  # of a model in the labels, for it to be updated
BATCH_FRAMES = 1 << 14
_MIN_POSTERIOR = 1e-8


@dataclass
class Reestimation:
    """The sums of a pass over the data."""

    model: HtkModel
    log_likelihood: float = 0.0
    frames: int = 0
    skipped: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        gmm, hmms = self.model.acoustic.gmm, self.model.acoustic.hmms
        self.examples = np.zeros(len(hmms.states), np.int64)
        self.transitions = np.zeros(hmms.log_transitions.shape)
        self.stats = jax.tree.map(lambda zeros: np.zeros(zeros.shape), jax.eval_shape(Statistics.zeros, gmm))

    def accumulate(self, features: Mapping[str, np.ndarray], labels: Mapping[str, list[Label]]) -> None:
        """Add the utterances that have features; the labels may cover more."""
        gmm = self.model.acoustic.gmm
        for batch in self._batches(features, labels):
            stats, _ = accumulate_frames(
                gmm, plan_frames(gmm, *map(np.concatenate, zip(*batch, strict=True)))
            )
            self.stats += stats

    def _batches(
        self, features: Mapping[str, np.ndarray], labels: Mapping[str, list[Label]]
    ) -> Iterator[list[tuple[np.ndarray, ...]]]:
        """Yield utterances' frames with their weighted (frame, state) pairs, and sum all else on the way."""

        def attempt(name: str) -> tuple[np.ndarray, np.ndarray, Occupancy] | UnusableUtterance:
            try:
                return self._occupancy(features[name], labels.get(name))
            except UnusableUtterance as fault:
                return fault

        batch, batch_start = list[tuple[np.ndarray, ...]](), self.frames
        results = track(thread_map(attempt, features), "re-estimating", len(features))
        for name, result in zip(features, results, strict=True):
            if isinstance(result, UnusableUtterance):
                self.skipped.setdefault(result.reason, []).append(name)
                continue
            values, chain, occupancy = result
            frame, state = np.nonzero(occupancy.states > _MIN_POSTERIOR)
            batch.append((values, frame + self.frames - batch_start, state, occupancy.states[frame, state]))
            np.add.at(self.examples, chain, 1)
            self.transitions += occupancy.transitions
            self.log_likelihood += occupancy.log_likelihood
            self.frames += len(values)
            if self.frames - batch_start >= BATCH_FRAMES:
                yield batch
                batch, batch_start = [], self.frames
        if batch:
            yield batch

    def _occupancy(
        self, values: np.ndarray, labels: list[Label] | None
    ) -> tuple[np.ndarray, np.ndarray, Occupancy]:
        acoustic = self.model.acoustic
        if not labels:
            raise UnusableUtterance("no labels")
        if not np.isfinite(values).all():
            raise UnusableUtterance("NaN or infinite features")
        if len(values) * len(labels) * acoustic.hmms.log_transitions.shape[1] > MAX_TRELLIS_CELLS:
            raise UnusableUtterance("too long")
        chain = np.array([self.model.phone_and_hmm(label.name)[1] for label in labels])
        if (occupancy := chain_occupancy(acoustic.hmms, chain, score_frames(acoustic.gmm, values))) is None:
            raise UnusableUtterance("too few frames for the labels")
        return values, chain, occupancy

    def update(self) -> ModelSet:
        """A tied state or matrix pools all its counts, and is updated if any model that has it is."""
        if not self.frames:
            raise InputError("no utterance has both features and labels that fit them")
        gmm, hmms = self.model.acoustic.gmm, self.model.acoustic.hmms
        enough = self.examples >= MIN_EXAMPLES
        floor = self.model.names.models.macros.get(VARIANCE_FLOOR)
        floors = floor.values if isinstance(floor, Numbers) else np.zeros(gmm.dim, np.float32)
        new = update_gaussians(
            gmm, self.stats, np.isin(np.arange(gmm.num_states), hmms.states[enough]), floors
        )
        matrices = np.isin(np.arange(len(self.transitions)), hmms.matrix_of[enough])
        transitions = update_transitions(hmms.log_transitions, self.transitions, matrices)
        return self.model.updated(new, transitions, np.asarray(self.stats.count) + _MIN_POSTERIOR)
