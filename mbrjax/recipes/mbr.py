"""The MBR training loop: plan the lattices once, then accumulate, update and checkpoint."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import jax
import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.ebw import ebw_step
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.padding import pad_like
from mbrjax.parallel import thread_map
from mbrjax.recipes.checkpoint import Checkpoints
from mbrjax.recipes.progress import track
from mbrjax.recipes.stages import Skipped, Stages, fingerprint
from mbrjax.risk.accumulate import MbrStatistics, accumulate
from mbrjax.risk.batch import Batch, Example, plan_batches
from mbrjax.risk.weighting import weigh_levels
from mbrjax.settings.mbr import PLAN_SETTINGS, MbrSettings

DAMPINGS = (1.0, 2.0, 4.0, 16.0, 64.0)  # factors of D, tried in turn while an update raises the risk
ROUNDING = 1e-6  # a smaller relative rise is no rise
RESIDENT_BYTES = 256 << 20  # plans up to this size stay in memory; larger ones are read at each pass
WEIGHING_SAMPLE = 500  # utterances on which levels are compared

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class MbrState:
    """What is checkpointed: the model after some updates, and the risk per frame before and after each."""

    gmm: Gmm
    risk: tuple[float, ...]
    seconds: float = 0.0
    cpu_seconds: float = 0.0

    @property
    def iteration(self) -> int:
        return len(self.risk) - 1


def sum_statistics(gmm: Gmm, batches: Iterable[Batch], settings: MbrSettings) -> MbrStatistics:
    """Return the statistics of all batches. Waiting for each one keeps only a few in memory."""
    gmm, total = jax.device_put(gmm), None
    for batch in batches:
        stats = jax.device_get(accumulate(gmm, batch, settings))
        total = stats if total is None else total + stats
    if total is None:
        raise InputError("there is no usable lattice to train on")
    return total


class MbrTraining:
    """Training on fixed lattices, resumed from whatever `stages` holds of it.

    `examples(skipped)` is called only if no plan is stored. `inputs` must identify what it would yield.
    """

    def __init__(
        self,
        stages: Stages,
        model: AcousticModel,
        examples: Callable[[Skipped], Iterable[Example]],
        settings: MbrSettings,
        inputs: object,
    ) -> None:
        self._stages, self._model = stages, model
        planned = [getattr(settings, name) for name in PLAN_SETTINGS], settings.error_scale is None

        def plan(folder: Path, skipped: Skipped) -> None:
            sample = _Sample(lambda: examples(defaultdict(list)))
            weighed = weigh_levels(model, sample, settings)
            write_value(folder / "weights.mbrjax", "weights", (weighed.error_scale, weighed.word_weight))
            batches = plan_batches(model, examples(skipped), weighed)
            write_archive(
                folder / "plans.mbrjax", "plans", ((str(at), one) for at, one in enumerate(batches))
            )

        scales = (settings.acoustic_scale, settings.lm_scale) if _is_weighed(settings) else None
        self.planning = stages.run("planning", (inputs, fingerprint(model), planned, scales), plan)
        error_scale, word_weight = read_value(self.planning.folder / "weights.mbrjax", "weights", tuple)
        self.settings = replace(
            settings,
            iterations=None,
            error_scale=settings.error_scale or error_scale,
            word_weight=word_weight,
        )
        self._plans = Archive(self.planning.folder / "plans.mbrjax", "plans", Batch)
        self._stage = stages.place("MBR training", (self.planning.key, self.settings))
        self._checkpoints = Checkpoints(self._stage.folder, MbrState)
        self._newest: tuple[MbrState, MbrStatistics] | None = None

    def train(self, iterations: int) -> MbrState:
        """Return the state after this many updates, doing only those that no checkpoint holds."""
        state = self._checkpoints.latest(at_most=iterations)
        if state and self._newest is None:
            logger.info("MBR training: resuming after iteration %d", state.iteration)
        while state is None or state.iteration < iterations:
            wall, cpu = time.perf_counter(), time.process_time()
            state, stats = self._update(state) if state else self._start()
            seconds = state.seconds + time.perf_counter() - wall
            state = replace(state, seconds=seconds, cpu_seconds=state.cpu_seconds + time.process_time() - cpu)
            self._checkpoints.save(state.iteration, state)
            self._newest = state, stats
            logger.info("MBR iteration %d: risk %.6f", state.iteration, state.risk[-1])
        self._stages.account(self._stage.key, "MBR training", state.seconds, state.cpu_seconds)
        return state

    def _start(self) -> tuple[MbrState, MbrStatistics]:
        stats = self._pass(self._model.gmm)
        if not _is_finite(stats):
            raise InputError(
                "the statistics are not finite: the model, features or lattices hold extreme values"
            )
        return MbrState(self._model.gmm, (float(stats.risk_per_frame),)), stats

    def _update(self, state: MbrState) -> tuple[MbrState, MbrStatistics]:
        """Make one update. The pass that measures its risk also gives the next update's statistics."""
        known = self._newest
        stats = known[1] if known and known[0].iteration == state.iteration else self._pass(state.gmm)
        before, name = state.risk[-1], f"MBR iteration {state.iteration + 1}"
        for damping in DAMPINGS:
            gmm, report = jax.device_get(ebw_step(state.gmm, stats, self.settings, damping=damping))
            new_stats = self._pass(gmm)
            risk = float(new_stats.risk_per_frame)
            if not _is_finite((gmm, new_stats)) or new_stats.failures > stats.failures:
                logger.warning("%s broke the model's arithmetic, so it is redone with a larger D", name)
                continue
            if risk > before + ROUNDING * abs(before):
                action = ", so it is redone with a larger D" if self.settings.safeguard else ""
                logger.warning("%s raised the risk from %.6f to %.6f%s", name, before, risk, action)
                if self.settings.safeguard:
                    continue
            if report.floored:
                logger.info("%s: %d variances were floored", name, report.floored)
            return replace(state, gmm=gmm, risk=(*state.risk, risk)), new_stats
        logger.warning("%s leaves the model as it was: no D up to %g times the usual helped", name, damping)
        return replace(state, risk=(*state.risk, before)), stats

    def _pass(self, gmm: Gmm) -> MbrStatistics:
        batches = self._resident or self._read_batches()
        stats = sum_statistics(gmm, track(batches, "statistics", len(self._plans)), self.settings)
        if stats.failures:
            logger.warning("%d utterances are left out: forward and backward totals disagree", stats.failures)
        return stats

    @cached_property
    def _resident(self) -> list[Batch]:
        return jax.device_put(list(self._read_batches())) if self._plans.num_bytes <= RESIDENT_BYTES else []

    def _read_batches(self) -> Iterator[Batch]:
        """Read ahead on another thread. The last batch is the largest, and one shape compiles once."""
        names = list(self._plans)
        largest = self._plans[names[-1]] if names else None
        return thread_map(lambda name: pad_like(self._plans[name], largest), names, threads=1)


@dataclass(frozen=True)
class _Sample:
    """The first examples, read only if they are needed, and as often as they are."""

    examples: Callable[[], Iterable[Example]]

    def __iter__(self) -> Iterator[Example]:
        return islice(self.examples(), WEIGHING_SAMPLE)


def _is_weighed(settings: MbrSettings) -> bool:
    return settings.level != "phone" or settings.density is not None or settings.hypotheses != "lattice"


def _is_finite(tree: object) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
