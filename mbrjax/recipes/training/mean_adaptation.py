"""Adapt the means to a group of speakers: plan their speech once, then accumulate, update and checkpoint."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.affine import Choice, choose_form, free_entries, identity
from mbrjax.estimate.ebw import choose_d
from mbrjax.estimate.linear_regression import (
    Classes,
    Regressors,
    map_update,
    mbrlr_update,
    mllr_update,
    plan_regression,
)
from mbrjax.estimate.regression_tree import grow_regression_tree, silent_gaussians
from mbrjax.padding import Capacity, pad_like, stack
from mbrjax.recipes.training.mbr import ROUNDING
from mbrjax.recipes.training.plans import sum_statistics
from mbrjax.risk.accumulate import MbrStatistics
from mbrjax.risk.batch import Batch, Example, plan_batches
from mbrjax.risk.sharded import deal_batches, sum_sharded
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.mbr import MbrSettings

Tree = TypeVar("Tree")


@dataclass(frozen=True, eq=False)
class MeansState:
    """What is checkpointed: a group's transforms after some steps of the schedule."""

    step: int
    choices: tuple[Choice, ...]
    classes: Classes  # stacked
    transforms: Float[np.ndarray, "speakers leaves dim columns"]
    shift: Float[np.ndarray, "speakers gaussians dim"] | None
    risk: Float[np.ndarray, "steps speakers"]  # per frame, before the first step and after each
    damping: Float[np.ndarray, " speakers"]  # MBRLR's factor of D, doubled whenever the risk would rise
    broken: Int[np.ndarray, " speakers"]  # steps that were undone, as their results were not finite


class MeanAdapter:
    """MLLR, MBRLR or MAP, by `settings.method`. Only MBRLR needs more in a lattice than the reference."""

    def __init__(self, model: AcousticModel, settings: AdaptSettings, acoustic_scale: float) -> None:
        self.model, self.settings = replace(model, gmm=jax.device_get(model.gmm)), settings
        self.criterion = MbrSettings(
            level=settings.level, acoustic_scale=acoustic_scale, lm_scale=1.0, prior="ml"
        )
        self.tree = grow_regression_tree(self.model, settings.classes)
        self._regressors = plan_regression(self.model.gmm, self.tree.leaf_of)
        self._speech, self._capacity = ~silent_gaussians(model), Capacity()
        self.methods = list(dict.fromkeys(["mllr"] * settings.from_mllr + [settings.method]))
        self.schedule = [method for method in self.methods for _ in range(settings.iterations_of(method))]

    def plan(self, speakers: Iterable[Iterable[Example]]) -> list[list[Batch]]:
        """Return each speaker's batches, all of one shape so that they compile once."""
        planned = partial(plan_batches, self.model, settings=self.criterion, devices=jax.local_device_count())
        plans = [[*map(self._capacity.pad, planned(own))] for own in speakers]
        return [[pad_like(batch, plans[-1][-1]) for batch in own] for own in plans]

    def iterate(
        self, plans: Sequence[Sequence[Batch]], state: MeansState | None = None
    ) -> Iterator[MeansState]:
        """Yield the state after each step of the schedule that `state` has not had."""
        stats = self._accumulate(plans, state)
        state = state or self._start(stats)
        for method in self.schedule[state.step :]:
            new = self._update(method, state, stats)
            new_stats = self._accumulate(plans, new)
            is_sound = _is_finite((new.transforms, new.shift, new_stats)) & (
                new_stats.failures <= stats.failures
            )
            must_descend = method == "mbrlr" and not self.settings.tau  # a prior may cost some risk
            rose = must_descend & (new_stats.risk > stats.risk * (1 + ROUNDING))
            transforms, shift, stats = _select(
                is_sound & ~rose,
                (new.transforms, new.shift, new_stats),
                (state.transforms, state.shift, stats),
            )
            state = replace(
                state,
                step=state.step + 1,
                transforms=transforms,
                shift=shift,
                risk=np.vstack([state.risk, stats.risk_per_frame]),
                damping=state.damping * np.where(rose, 2, 1).astype(state.damping.dtype),
                broken=state.broken + ~is_sound,
            )
            yield state

    def transform(self, state: MeansState, speaker: int) -> SpeakerTransform:
        """Return one speaker's part of a state, with a matrix for each class in use."""
        choice, notes = state.choices[speaker], []
        transform = SpeakerTransform(shift=None if state.shift is None else state.shift[speaker])
        if regressions := " + ".join(method.upper() for method in self.methods if method != "map"):
            notes.append(choice.describe(regressions))
            if choice.form:
                _, leaves, class_of = np.unique(
                    state.classes.node[speaker], return_index=True, return_inverse=True
                )
                class_of = class_of.astype(np.int16)[self.tree.leaf_of]
                transform = replace(transform, means=state.transforms[speaker, leaves], class_of=class_of)
                notes[-1] += f" in {len(leaves)} class{'es' * (len(leaves) > 1)}"
        notes += ["MAP"] * (state.shift is not None)
        notes += [f"undid {count} updates that were not finite" for count in [state.broken[speaker]] if count]
        return replace(transform, notes=tuple(notes))

    def _accumulate(self, plans: Sequence[Sequence[Batch]], state: MeansState | None) -> MbrStatistics:
        def of_speaker(speaker: int) -> MbrStatistics:
            gmm = self.transform(state, speaker).adapt_gmm(self.model.gmm) if state else self.model.gmm
            if jax.local_device_count() > 1:
                return sum_sharded(gmm, deal_batches(plans[speaker]), self.criterion)
            return sum_statistics(gmm, plans[speaker], self.criterion)

        return stack([*map(of_speaker, range(len(plans)))])

    def _start(self, stats: MbrStatistics) -> MeansState:
        """Choose the classes by the ML occupancies, which the confidences have weighted."""
        gmm, settings, occupancies = self.model.gmm, self.settings, np.asarray(_ml(stats).count, float)
        mean, choices, classes = np.asarray(gmm.mean), [], []
        for occupancy in occupancies:
            choice = choose_form(mean, occupancy, occupancy[self._speech].sum(), settings)
            free = free_entries(choice.form, gmm.dim, settings.blocks)
            min_frames = np.inf if choice.reason else settings.min_frames  # a fallback is global
            node = self.tree.choose_nodes(mean, np.nan_to_num(occupancy, posinf=0), free, min_frames)
            choices.append(choice)
            classes.append(Classes(*jax.device_put((node, self.tree.holds[node], free))))
        count = len(choices)
        return MeansState(
            step=0,
            choices=tuple(choices),
            classes=stack(classes),
            transforms=np.tile(identity(gmm.dim, mean.dtype), (count, self.tree.holds.shape[1], 1, 1)),
            shift=np.zeros((count, *mean.shape), mean.dtype) if "map" in self.methods else None,
            risk=np.asarray(stats.risk_per_frame)[None],
            damping=np.ones(count, mean.dtype),
            broken=np.zeros(count, np.int32),
        )

    def _update(self, method: str, state: MeansState, stats: MbrStatistics) -> MeansState:
        settings, common = self.settings, (self._regressors, state.classes, state.transforms)
        if method == "map":
            return replace(state, shift=np.asarray(_map(state.shift, _ml(stats), settings.map_tau)))
        if method == "mllr":
            return replace(state, transforms=np.asarray(_mllr(*common, _ml(stats))))
        constants = self.model.gmm.variance, settings.E, settings.tau or None
        return replace(state, transforms=np.asarray(_mbrlr(*common, stats, state.damping, *constants)))


_mllr = jax.jit(jax.vmap(mllr_update, (None, 0, 0, 0)))
_map = jax.jit(jax.vmap(map_update, (0, 0, None)))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, None, None, None))
def _mbrlr(
    regressors: Regressors,
    classes: Classes,
    transforms: Array,
    stats: MbrStatistics,
    damping: Array,
    variance: Array,
    e: float,
    tau: float | None,
) -> Array:
    d = damping * choose_d(stats.signed, variance, e * stats.denominator)
    prior = None if tau is None else _ml(stats).scaled(tau)
    return mbrlr_update(regressors, classes, transforms, stats.signed, d, prior)


def _ml(stats: MbrStatistics) -> Statistics:
    assert stats.ml is not None, "the criterion's prior is ML"
    return stats.ml


def _is_finite(tree: object) -> Bool[np.ndarray, " speakers"]:
    return np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(tree)], axis=0)


def _select(is_new: Bool[np.ndarray, " speakers"], new: Tree, old: Tree) -> Tree:
    return new if is_new.all() else jax.tree.map(lambda a, b: np.where(is_new, a.T, b.T).T, new, old)
