"""Alignments in a form that outlives the tree, and the first model of a new tree.

A *unit* is one step of a phone between two contexts.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import EDGE_CONTEXT, PhoneSet
from mbrjax.arrays import MAX_INDEX, offsets_of, ranges, row_of_items
from mbrjax.errors import InputError
from mbrjax.estimate.ml import MIN_VARIANCE, make_gmm
from mbrjax.estimate.questions import mean_and_variance, pool
from mbrjax.estimate.topology import allowed_transitions, num_steps, phones_of
from mbrjax.estimate.tying import UnitMoments
from mbrjax.language.lexicon import Lexicon

BACKOFF_COUNT = 5.0  # frames that a state borrows from its phone, and a phone from all speech
UNSEEN_NOISE_WIDENING = 4.0  # such a Gaussian aligns to anything, and fits nothing well enough to be decoded


class Runs(NamedTuple):
    """One utterance as runs of frames in one unit: 8 bytes a run, or about a megabyte an hour."""

    unit: Int[np.ndarray, " runs"]
    length: Int[np.ndarray, " runs"]


@dataclass(frozen=True, eq=False)
class Units:
    """Numbers the units of a phone set."""

    phones: PhoneSet
    num_steps: Int[np.ndarray, " bases"]

    @classmethod
    def of(cls, lexicon: Lexicon, silence_steps: int) -> "Units":
        phones = phones_of(lexicon)
        units = cls(phones, num_steps(allowed_transitions(phones, silence_steps)))
        if math.prod(units.shape) > MAX_INDEX:
            raise InputError(
                f"the lexicon has {len(phones.base_names)} phones, too many to number their triphones: "
                "spell its words with a smaller set"
            )
        return units

    @property
    def shape(self) -> tuple[int, int, int, int]:
        num_contexts = int(self.phones.context.max()) + 1
        return num_contexts, len(self.phones), num_contexts, int(self.num_steps.max())

    def runs(
        self,
        phone: Int[np.ndarray, " phones"],
        run_offsets: Int[np.ndarray, " phones+1"],
        step: Int[np.ndarray, " runs"],
        length: Int[np.ndarray, " runs"],
    ) -> Runs:
        """Return the runs of a phone sequence, given as `Marks` holds it."""
        context = np.concatenate([[EDGE_CONTEXT], self.phones.context[phone], [EDGE_CONTEXT]])
        at = row_of_items(run_offsets)
        unit = np.ravel_multi_index((context[at], phone[at], context[at + 2], step), self.shape)
        return Runs(unit.astype(np.int32), length.astype(np.int32))

    def equal_runs(self, phone: Int[np.ndarray, " phones"], num_frames: int) -> Runs | None:
        """Share the frames evenly among the phones' steps, if there is one for each."""
        steps = self.num_steps[self.phones.base[phone]]
        if not 0 < steps.sum() <= num_frames:
            return None
        length = np.diff(np.arange(steps.sum() + 1) * num_frames // steps.sum())
        return self.runs(phone, offsets_of(steps), ranges(np.zeros_like(steps), steps), length)

    def states(self, hmms: HmmSet, unit: Int[np.ndarray, " units"]) -> Int[np.ndarray, " units"]:
        triphone, step = np.divmod(unit, hmms.states.shape[1])
        return hmms.states[hmms.hmm_of.ravel()[triphone], step]

    def count_transitions(self, alignments: Iterable[Runs]) -> Float[np.ndarray, "bases rows rows"]:
        """Count the transitions that the alignments take, laid out as `HmmSet.log_transitions` is."""
        rows = self.shape[-1] + 1
        counts = np.zeros((len(self.num_steps), rows, rows))
        for unit, length in alignments:
            _, phone, _, step = np.unravel_index(unit, self.shape)
            base = self.phones.base[phone]
            # Only a last step can leave a phone. Where it can also return to the first, two silences
            # in a row count as one.
            continues = np.append(base[1:] == base[:-1], False) & self.phones.is_silence[phone]
            leaves = (step == self.num_steps[base] - 1) & ~continues
            np.add.at(counts, (base, step, step), length - 1.0)
            np.add.at(counts, (base, step, np.where(leaves, -1, np.roll(step, -1))), 1.0)
        return counts

    def moments(self, aligned: Iterable[tuple[Float[np.ndarray, "frames dim"], Runs]]) -> UnitMoments:
        """Add up each unit's frames."""

        def by_run(features: np.ndarray, length: np.ndarray) -> np.ndarray:
            frames = features.astype(np.float64)
            sums = np.add.reduceat(np.hstack([frames, frames**2]), offsets_of(length)[:-1])
            return np.column_stack([length, sums])

        return self.pool_moments((unit, by_run(features, length)) for features, (unit, length) in aligned)

    def pool_moments(
        self, parts: Iterable[tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows width"]]]
    ) -> UnitMoments:
        """Add up rows of (count, Σx, Σx²) by unit, in memory that grows only with the units seen."""
        row_of = np.full(np.prod(self.shape), -1, np.int32)
        seen, table = 0, np.zeros((0, 0))
        for unit, rows in parts:
            new = np.unique(unit[row_of[unit] < 0])
            row_of[new] = seen + np.arange(len(new))
            seen += len(new)
            if seen > len(table):
                table = np.pad(table, ((0, 2 * seen - len(table)), (0, rows.shape[1] - table.shape[1])))
            if len(unit):
                distinct, group = np.unique(unit, return_inverse=True)
                table[row_of[distinct]] += pool(rows, group, len(distinct))
        units = np.flatnonzero(row_of >= 0)
        left, phone, right, step = np.unravel_index(units, self.shape)
        return UnitMoments(left, phone, right, step, table[row_of[units]])


def floor_of(units: UnitMoments, variance_floor: float) -> Float[np.ndarray, " dim"]:
    """Return that share of the variance of all frames."""
    return np.maximum(variance_floor * mean_and_variance(units.moments.sum(axis=0))[1], MIN_VARIANCE)


def base_of_states(hmms: HmmSet) -> Int[np.ndarray, " states"]:
    """Return each state's base phone, in HMMs that have a transition matrix for each base phone."""
    base = np.zeros(hmms.states.max() + 1, np.int32)
    hmm, step = np.nonzero(hmms.states >= 0)
    base[hmms.states[hmm, step]] = hmms.matrix_of[hmm]
    return base


def speech_states(hmms: HmmSet) -> Bool[np.ndarray, " states"]:
    return np.isin(base_of_states(hmms), hmms.phones.base[~hmms.phones.is_silence])


def initial_gmm(units: UnitMoments, hmms: HmmSet, floor: Float[np.ndarray, " dim"]) -> Gmm:
    """Return one Gaussian for each state, whether or not it was seen."""
    phones, base_of = hmms.phones, base_of_states(hmms)
    num_states = len(base_of)
    state = hmms.states[hmms.hmm_of[units.left, units.phone, units.right], units.step]
    by_state = pool(units.moments, state, num_states)
    by_base = pool(by_state, base_of, len(phones.base_names))

    def backed_off(moments: np.ndarray, parent: np.ndarray) -> np.ndarray:
        return moments + BACKOFF_COUNT * parent / parent[..., :1]

    mean, variance = mean_and_variance(
        backed_off(by_state, backed_off(by_base, by_base.sum(axis=0))[base_of])
    )
    is_silence = np.isin(base_of, phones.base[phones.is_silence])
    variance[is_silence & (by_base[base_of, 0] == 0)] *= UNSEEN_NOISE_WIDENING
    return make_gmm(np.zeros(num_states), mean, np.maximum(variance, floor), np.arange(num_states))
