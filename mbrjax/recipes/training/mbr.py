"""The MBR training loop: plan the lattices once, then accumulate, update and checkpoint."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import jax

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.ebw import UpdateReport, ebw_step
from mbrjax.formats.native import read_value, write_value
from mbrjax.padding import is_finite
from mbrjax.recipes.training.plans import Plans
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.hosts import ALONE, Hosts
from mbrjax.recipes.work.stages import Skipped, Stage, Stages, check_skipped, fingerprint
from mbrjax.risk.accumulate import MbrStatistics
from mbrjax.risk.batch import Example
from mbrjax.risk.weighting import weigh_levels
from mbrjax.settings.mbr import PLAN_SETTINGS, MbrSettings
from mbrjax.settings.recipe import DataSettings

DAMPINGS = (1.0, 2.0, 4.0, 16.0, 64.0)  # factors of D, tried in turn while an update raises the risk
ROUNDING = 1e-6  # a smaller relative rise is no rise
TOTALS_DISAGREE = "forward and backward totals disagree"
WEIGHING_SAMPLE = 500  # utterances on which levels are compared

Examples = Callable[[Skipped, Hosts], Iterable[Example]]  # yields this host's share, and notes what it skips

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class MbrState:
    """What is checkpointed: the model after some updates, and the risk per frame before and after each."""

    gmm: Gmm
    risk: tuple[float, ...]
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    failures: int = 0  # utterances whose forward and backward totals disagree

    @property
    def iteration(self) -> int:
        return len(self.risk) - 1


class MbrTraining:
    """Training on fixed lattices, resumed from whatever `stages` holds of it.

    `examples` is called only if no plan is stored. `inputs` must identify what it would yield.
    """

    name = "MBR"

    def __init__(
        self,
        stages: Stages,
        model: AcousticModel,
        examples: Examples,
        settings: MbrSettings,
        inputs: object,
        max_skipped: float = DataSettings.max_skipped,
    ) -> None:
        self._max_skipped = max_skipped
        self._stages, self._model, hosts = stages, model, stages.hosts
        planned = [getattr(settings, name) for name in PLAN_SETTINGS], settings.error_scale is None

        def plan(folder: Path, skipped: Skipped) -> None:
            sample = _Sample(lambda: examples(defaultdict(list), ALONE))
            weighed = hosts.on_first(lambda: weigh_levels(model, sample, settings), MbrSettings)
            if hosts.is_first:
                write_value(folder / "weights.mbrjax", "weights", (weighed.error_scale, weighed.word_weight))
            Plans.write(folder, hosts, model, examples(skipped, hosts), weighed)

        scales = (settings.acoustic_scale, settings.lm_scale) if _is_weighed(settings) else None
        data = fingerprint(inputs, fingerprint(model), planned, scales)
        devices = hosts.gather(jax.local_device_count(), int)  # plans depend on these; checkpoints do not
        self.planning = stages.run("planning", (data, devices), plan, together=True)
        error_scale, word_weight = read_value(self.planning.folder / "weights.mbrjax", "weights", tuple)
        self.settings = replace(
            settings,
            iterations=None,
            error_scale=settings.error_scale or error_scale,
            word_weight=word_weight,
        )
        self._plans = Plans(self.planning.folder, hosts)
        self._stage = self._place(data)
        self._checkpoints = Checkpoints(self._stage.folder, MbrState)
        self._newest: tuple[MbrState, MbrStatistics] | None = None

    def train(self, iterations: int) -> MbrState:
        """Return the state after this many updates, doing only those that no checkpoint holds."""
        hosts = self._stages.hosts
        hosts.agree(iterations, "the number of iterations")
        state = hosts.on_first(partial(self._checkpoints.latest, at_most=iterations), MbrState)
        if state and self._newest is None:
            logger.info("%s training: resuming after iteration %d", self.name, state.iteration)
        while state is None or state.iteration < iterations:
            wall, cpu = time.perf_counter(), time.process_time()
            state, stats = self._update(state) if state else self._start()
            seconds = state.seconds + time.perf_counter() - wall
            cpu_seconds = state.cpu_seconds + sum(hosts.gather(time.process_time() - cpu, float))
            state = replace(state, seconds=seconds, cpu_seconds=cpu_seconds, failures=int(stats.failures))
            if hosts.is_first:
                self._checkpoints.save(state.iteration, state)
            self._newest = state, stats
            logger.info("%s iteration %d: risk %.6f", self.name, state.iteration, state.risk[-1])
        self._stages.account(self._stage.key, f"{self.name} training", state.seconds, state.cpu_seconds)
        if state.failures:
            self._stages.unnamed[TOTALS_DISAGREE] = state.failures
        return state

    def _start(self) -> tuple[MbrState, MbrStatistics]:
        stats = self._pass(self._model.gmm)
        if stats.failures:
            own = sum(batch.summary().utterances for batch in self._plans.batches())
            total = sum(self._stages.hosts.gather(own, int))
            check_skipped({TOTALS_DISAGREE: range(int(stats.failures))}, total, self._max_skipped)
        if not is_finite(stats):
            raise InputError(
                "the statistics are not finite: the model, features or lattices hold extreme values"
            )
        return MbrState(self._model.gmm, (float(stats.risk_per_frame),)), stats

    def _update(self, state: MbrState) -> tuple[MbrState, MbrStatistics]:
        """Make one update. The pass that measures its risk also gives the next update's statistics."""
        known = self._newest
        stats = known[1] if known and known[0].iteration == state.iteration else self._pass(state.gmm)
        before, name = state.risk[-1], f"{self.name} iteration {state.iteration + 1}"
        for damping in DAMPINGS:
            gmm, report = jax.device_get(self._step(state.gmm, stats, damping))
            new_stats = self._pass(gmm)
            risk = float(new_stats.risk_per_frame)
            if not is_finite((gmm, new_stats)) or new_stats.failures > stats.failures:
                logger.warning("%s broke the model's arithmetic, so it is redone with a larger D", name)
                continue
            if risk > before + ROUNDING * abs(before):
                action = ", so it is redone with a larger D" if self.settings.safeguard else ""
                logger.warning("%s raised the risk from %.6f to %.6f%s", name, before, risk, action)
                if self.settings.safeguard:
                    continue
            if report.floored:
                logger.info("%s: %d variances were floored", name, report.floored)
            if report.unchanged and not state.iteration:
                logger.info("%s: %d Gaussians saw no data, and stay as they are", name, report.unchanged)
            return replace(state, gmm=gmm, risk=(*state.risk, risk)), new_stats
        logger.warning("%s leaves the model as it was: no D up to %g times the usual helped", name, damping)
        return replace(state, risk=(*state.risk, before)), stats

    def _place(self, data: str) -> Stage:
        return self._stages.place("MBR training", (data, self.settings))

    def _step(self, gmm: Gmm, stats: MbrStatistics, damping: float) -> tuple[Gmm, UpdateReport]:
        return ebw_step(gmm, stats, self.settings, damping=damping)

    def _pass(self, gmm: Gmm) -> MbrStatistics:
        stats = self._plans.statistics(gmm, self.settings)
        if stats.failures:
            logger.warning("%d utterances are left out: %s", stats.failures, TOTALS_DISAGREE)
        return stats


@dataclass(frozen=True)
class _Sample:
    """The first examples, read only if they are needed, and as often as they are."""

    examples: Callable[[], Iterable[Example]]

    def __iter__(self) -> Iterator[Example]:
        return islice(self.examples(), WEIGHING_SAMPLE)


def _is_weighed(settings: MbrSettings) -> bool:
    return settings.level != "phone" or settings.density is not None or settings.hypotheses != "lattice"
