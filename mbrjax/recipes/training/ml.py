"""Maximum-likelihood training from a flat start: monophones, then tied cross-word triphones."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate.ml import accumulate_batch, add_batches, frame_batches, ml_update
from mbrjax.estimate.split import allocate_gaussians, split_gaussians
from mbrjax.estimate.topology import allowed_transitions, estimate_transitions
from mbrjax.estimate.tying import UnitMoments, grow_tree, tie_hmms
from mbrjax.estimate.units import Runs, Units, base_of_states, floor_of, initial_gmm
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.parallel import thread_map
from mbrjax.recipes.training.ml_schedule import Iteration, plan_iterations
from mbrjax.recipes.work.hosts import ALONE, Hosts
from mbrjax.search.aligner import Aligner
from mbrjax.settings.ml import MlSettings

logger = logging.getLogger(__name__)

SILENCE_SHARE = 2.0  # silence holds every kind of noise, so it gets more Gaussians than its count would give

Features = Mapping[str, Float[np.ndarray, "frames dim"]]
Transcripts = Mapping[str, Sequence[int]]


@dataclass(frozen=True, eq=False)
class MlState:
    """All that training remembers."""

    step: int = 0  # the number done
    model: AcousticModel | None = None
    unaligned: tuple[str, ...] = ()  # the utterances that the latest step had to leave out


Hook = Callable[[int, AcousticModel, Iterator[tuple[str, Int[np.ndarray, " frames"]]]], Gmm]


class MlTrainer:
    """Viterbi training, as a schedule of steps that are each a pure function of an `MlState`.

    Given `alignments`, made by a model of the same lexicon and topology on any features of the same frame
    rate, it builds its one tree from them. `hook(step, model, each utterance's id and frame states)` is
    called between a step's alignment and its EM passes, and returns the GMM to go on from. It may change
    what `features` returns, which is how a feature transform is learnt along with the model.
    """

    def __init__(
        self,
        features: Features,
        transcripts: Transcripts,
        lexicon: Lexicon,
        settings: MlSettings,
        alignments: Mapping[str, Lattice] | None = None,
        hook: Hook | None = None,
        hosts: Hosts = ALONE,
    ) -> None:
        self.features, self.transcripts, self.lexicon = features, transcripts, lexicon
        self.settings, self.alignments, self.hook, self.hosts = settings, alignments, hook, hosts
        self.units = Units.of(lexicon, settings.silence_steps)
        self.phones = self.units.phones
        self.allowed = allowed_transitions(self.phones, settings.silence_steps)
        self.frames = {name: _checked_length(name, features) for name in sorted(transcripts)}
        if not any(self.frames.values()):
            raise InputError("there is no transcribed speech to train on")
        self.schedule = plan_iterations(
            self.frames, transcripts, lexicon, settings, flat_start=alignments is None
        )

    def step(self, state: MlState) -> MlState:
        """Align, build a new tree if one is due, and re-estimate the transitions and the growing mixtures."""
        iteration, rng = self.schedule[state.step], np.random.default_rng(state.step)
        aligned = self._align(state.model, iteration, rng)
        unaligned = tuple(name for name in iteration.utterances if name not in aligned)
        level = logging.WARNING if iteration is self.schedule[-1] else logging.DEBUG
        _report_unaligned(unaligned, len(iteration.utterances), level)
        transitions = estimate_transitions(self.units.count_transitions(aligned.values()), self.allowed)
        if iteration.states is not None:
            moments = self.units.moments((self.features[name], runs) for name, runs in aligned.items())
            model = tied_model(moments, self.units, transitions, iteration.states, self.settings)
        else:
            assert state.model is not None
            model = replace(state.model, hmms=replace(state.model.hmms, log_transitions=transitions))
        if self.hook:
            model = replace(model, gmm=self.hook(state.step, model, self._frame_states(model.hmms, aligned)))
        gmm = self._fit(model, aligned, iteration, rng)
        return MlState(state.step + 1, replace(model, gmm=gmm), unaligned)

    def _fit(
        self,
        model: AcousticModel,
        aligned: Mapping[str, Runs],
        iteration: Iteration,
        rng: np.random.Generator,
    ) -> Gmm:
        hmms, states = model.hmms, model.gmm.num_states
        occupancy = np.zeros(states)
        for runs in aligned.values():
            occupancy += np.bincount(self.units.states(hmms, runs.unit), runs.length, states)
        if iteration is self.schedule[-1]:
            self._report_unseen(hmms, occupancy)

        def statistics(gmm: Gmm) -> tuple[Statistics, float]:
            return self._statistics(gmm, self._frame_states(hmms, aligned))

        return grow_mixtures(
            model, occupancy, statistics, iteration.gaussians, iteration.growth, self.settings, rng
        )

    def _statistics(self, gmm: Gmm, states: Iterable[tuple[str, np.ndarray]]) -> tuple[Statistics, float]:
        def of_batch(batch: list[tuple[str, np.ndarray]]) -> tuple[Statistics, float]:
            return accumulate_batch(gmm, [(self.features[name], own) for name, own in batch])

        return add_batches(
            self.hosts.map(of_batch, frame_batches(states), tuple[Statistics, float], per_core=1)
        )

    def _align(
        self, model: AcousticModel | None, iteration: Iteration, rng: np.random.Generator
    ) -> dict[str, Runs]:
        names = iteration.utterances
        found: Iterable[Runs | None]
        if model is not None:
            align = _aligner(model, self.lexicon, self.features, self.transcripts)
            found = self.hosts.map(lambda name: self._runs_of(align(name)), names, Runs)
        elif self.alignments is not None:
            found = map(self._runs_of, map(self.alignments.get, names))
        else:
            found = self._equal_runs(names, rng)
        aligned = {name: runs for name, runs in zip(names, found, strict=True) if runs is not None}
        if not aligned:
            raise InputError(
                f"none of {len(names)} utterances would align: do the transcripts match the audio?"
            )
        for name, runs in aligned.items():
            if runs.length.sum() != self.frames[name]:
                raise InputError(
                    f"utterance {name!r} has {self.frames[name]} frames, but {runs.length.sum()} aligned"
                )
        return aligned

    def _runs_of(self, alignment: Lattice | None) -> Runs | None:
        if alignment is None or not alignment.num_frames:
            return None
        marks = alignment.require_marks()
        return self.units.runs(marks.phone, marks.run_offsets, marks.step, marks.length)

    def _equal_runs(self, names: Sequence[str], rng: np.random.Generator) -> Iterator[Runs | None]:
        """Spread each utterance evenly over its frames, with silence at both ends and any pronunciations."""
        spellings: list[list[tuple[str, ...]]] = [[] for _ in self.lexicon.words]
        for entry in self.lexicon.pronunciations:
            spellings[self.lexicon.word_ids[entry.word]].append(entry.phones)
        silence = [self.phones.find(self.lexicon.silence)] if self.lexicon.silence else []
        for name in names:
            chosen = (spellings[word][rng.integers(len(spellings[word]))] for word in self.transcripts[name])
            spoken = [phone for spelling in chosen for phone in self.phones.spell(spelling)]
            yield self.units.equal_runs(np.array(silence + spoken + silence, np.int32), self.frames[name])

    def _frame_states(self, hmms: HmmSet, aligned: Mapping[str, Runs]) -> Iterator[tuple[str, np.ndarray]]:
        for name, runs in aligned.items():
            yield name, np.repeat(self.units.states(hmms, runs.unit), runs.length)

    def _report_unseen(self, hmms: HmmSet, occupancy: Float[np.ndarray, " states"]) -> None:
        seen = base_of_states(hmms)[occupancy > 0]
        unseen = np.setdiff1d(self.phones.base[~self.phones.is_silence], seen)
        if unseen.size:
            names = " ".join(self.phones.base_names[base] for base in unseen)
            logger.warning(
                "%d phones have no training data, and are modelled as average speech: %s", unseen.size, names
            )


def tied_model(
    moments: UnitMoments, units: Units, transitions: np.ndarray, states: int, settings: MlSettings
) -> AcousticModel:
    """Return a model with a new tree, and one Gaussian for each state."""
    floor = floor_of(moments, settings.variance_floor)
    tree = grow_tree(
        moments, units.phones, units.num_steps, floor, max_states=states, min_count=settings.min_state_count
    )
    hmms = tie_hmms(tree, units.phones, transitions)
    return AcousticModel(initial_gmm(moments, hmms, floor), hmms, tree)


def grow_mixtures(
    model: AcousticModel,
    occupancy: Float[np.ndarray, " states"],
    statistics: Callable[[Gmm], tuple[Statistics, float]],
    gaussians: int,
    growth: Iterable[float],
    settings: MlSettings,
    rng: np.random.Generator,
) -> Gmm:
    """Alternate splitting and EM, with the alignment held. `growth` is as in `Iteration`."""
    gmm, phones = model.gmm, model.hmms.phones
    is_silence = np.isin(base_of_states(model.hmms), phones.base[phones.is_silence])
    share = occupancy**settings.occupancy_power * np.where(is_silence, SILENCE_SHARE, 1.0)
    limit = occupancy / settings.min_gaussian_count
    for grown in growth:
        wanted = round(gmm.num_states + grown * (gaussians - gmm.num_states))
        gmm = split_gaussians(gmm, allocate_gaussians(np.array(gmm.sizes), share, limit, wanted), rng)
        stats, total = statistics(gmm)
        logger.debug("%d Gaussians: log-likelihood %.3f", gmm.num_gaussians, total / occupancy.sum())
        gmm = ml_update(
            gmm,
            stats,
            variance_floor=settings.variance_floor,
            variance_smoothing=settings.variance_smoothing,
            min_count=settings.min_gaussian_count / 2,
        )
    return gmm


def align_all(
    model: AcousticModel, lexicon: Lexicon, features: Features, transcripts: Transcripts
) -> Iterator[tuple[str, Lattice | None]]:
    """Yield each utterance's id and alignment, or None. Those that would not align are named at the end."""
    failed = []
    found = thread_map(_aligner(model, lexicon, features, transcripts), transcripts)
    for name, alignment in zip(transcripts, found, strict=True):
        if alignment is None:
            failed.append(name)
        yield name, alignment
    _report_unaligned(failed, len(transcripts), logging.WARNING)


def _aligner(
    model: AcousticModel, lexicon: Lexicon, features: Features, transcripts: Transcripts
) -> Callable[[str], Lattice | None]:
    aligner = Aligner(model.hmms, lexicon)
    return lambda name: aligner.align(model.gmm, features[name], transcripts[name])


def _report_unaligned(failed: Sequence[str], total: int, level: int) -> None:
    if failed:
        logger.log(
            level,
            "%d of %d utterances would not align, and are left out: %s",
            len(failed),
            total,
            " ".join(failed),
        )


def _checked_length(name: str, features: Features) -> int:
    try:
        frames = features[name]
    except KeyError:
        raise InputError(f"utterance {name!r} has a transcript but no features") from None
    if not np.isfinite(frames).all():
        raise InputError(f"the features of utterance {name!r} are not all finite")
    return len(frames)
