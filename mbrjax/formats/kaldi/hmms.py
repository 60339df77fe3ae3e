"""Kaldi's transition model as an `HmmSet`, and its transition-ids as marks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numba import njit

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import LOG_ZERO
from mbrjax.formats.kaldi.transitions import EXIT, TransitionModel
from mbrjax.formats.kaldi.tying import Tying, random_keys
from mbrjax.formats.system import UnusableUtterance
from mbrjax.lattice.lattice import Marks


class IdTable(NamedTuple):
    """What the compiled loops need to know of each transition-id."""

    state: Int[np.ndarray, " ids+1"]  # the transition state
    phone: Int[np.ndarray, " ids+1"]
    loops: Bool[np.ndarray, " ids+1"]
    exits: Bool[np.ndarray, " ids+1"]


@njit(cache=True, nogil=True)
def phone_end(
    state: np.ndarray, loops: np.ndarray, exits: np.ndarray, ids: np.ndarray, at: int, end: int
) -> int:
    """Return where the phone that starts at `at` ends, or `end` if no other is seen to begin.

    In a reordered graph a state's self-loops follow its way out. Elsewhere none does: one rule serves both.
    """
    while at < end and not exits[ids[at]]:
        at += 1
    at += 1
    while at < end and loops[ids[at]] and state[ids[at]] == state[ids[at - 1]]:
        at += 1
    return min(at, end)


@njit(cache=True, nogil=True)
def _runs(table: IdTable, keys: np.ndarray, ids: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple:
    """Split each arc's transition-ids into phones and runs. A phone's key sums those of its states."""
    state, _, loops, exits = table
    phone_offsets, run_offsets = np.zeros(len(starts) + 1, np.int32), np.zeros(len(ids) + 1, np.int32)
    run_id, length = np.empty(len(ids), np.int32), np.empty(len(ids), np.int32)
    phone_key, last_seen_in = np.empty(len(ids), np.int64), np.full(len(keys), -1, np.int32)
    phones = runs = 0
    for arc in range(len(starts)):
        start = starts[arc]
        while start < ends[arc]:
            end = phone_end(state, loops, exits, ids, start, ends[arc])
            key, previous = 0, -1
            for at in range(start, end):
                current = state[ids[at]]
                if current != previous:
                    run_id[runs], length[runs], previous = ids[at], 0, current
                    runs += 1
                    if last_seen_in[current] != phones:
                        last_seen_in[current] = phones
                        key += keys[current]
                length[runs - 1] += 1
            phone_key[phones], run_offsets[phones + 1], start = key, runs, end
            phones += 1
        phone_offsets[arc + 1] = phones
    return (
        phone_offsets,
        phone_key[:phones],
        run_offsets[: phones + 1].copy(),
        run_id[:runs],
        length[:runs].copy(),
    )


class HmmIndex:
    """Finds the HMM of a phone from its transition states. With no tree, it lists HMMs as it meets them."""

    def __init__(self, model: TransitionModel, phones: PhoneSet, tying: Tying | None) -> None:
        self.model, self.phones, self.tying = model, phones, tying
        phone_id, self._step, self._pdf, _ = model.tuples.T.astype(np.int32)
        self._phone = np.searchsorted(sorted(model.topology.entry_of), phone_id).astype(np.int32)
        state, target = model.state_of, model.target_of
        self.table = IdTable(state, self._phone[state], target == self._step[state], target == EXIT)
        self._keys = random_keys(len(model.tuples))
        # An HMM is a row of transition states. A path may skip some, and these defaults then stand in.
        self._defaults = np.full((len(phones), max(map(len, model.topology.entries)) - 1), -1, np.int32)
        self._defaults[self._phone, self._step] = np.arange(len(model.tuples))
        self._listed = self._defaults if tying is None else self._transition_states(tying)
        self._met: list[np.ndarray] = []
        self._by_key: dict[int, int] = {}
        listed_keys = np.where(self._listed >= 0, self._keys[self._listed], 0).sum(axis=1)
        self._order = np.argsort(listed_keys).astype(np.int32)
        self._sorted_keys = listed_keys[self._order]

    def _transition_states(self, tying: Tying) -> Int[np.ndarray, "hmms steps"]:
        shape = *self._defaults.shape, 1 + int(max(self._pdf.max(), tying.states.max(initial=0)))
        known = np.ravel_multi_index((self._phone, self._step, self._pdf), shape)
        wanted = np.ravel_multi_index(
            (tying.phone[:, None], np.arange(shape[1]), tying.states), shape, "clip"
        )
        order = np.argsort(known)
        found = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
        if not len(found) or (known[found] != wanted)[tying.states >= 0].any():
            raise LookupError("it gives a phone a pdf that the model does not")
        return np.where(tying.states >= 0, found, -1).astype(np.int32)

    def hmm_set(self) -> HmmSet:
        """Return the HMMs, each with its own transition matrix: Kaldi trains them for each phone and pdf."""
        rows = np.vstack([self._listed, *self._met])
        count, steps = rows.shape
        leaving = np.full((len(self._keys) + 1, steps + 1), LOG_ZERO, np.float32)
        np.logaddexp.at(leaving, (self.table.state[1:], self.model.target_of[1:]), self.model.log_probs[1:])
        log_transitions = np.full((count, steps + 1, steps + 1), LOG_ZERO, np.float32)
        log_transitions[:, :-1], log_transitions[:, -1, 0] = leaving[rows], 0
        if self.tying is None:
            context, hmm_of = (
                np.zeros_like(self.phones.context),
                np.full((1, len(self.phones), 1), -1, np.int32),
            )
        else:
            context, hmm_of = self.tying.context, self.tying.hmm_of
        states = np.where(rows >= 0, self._pdf[rows], -1).astype(np.int32)
        matrix_of = np.arange(count, dtype=np.int32)
        return HmmSet(replace(self.phones, context=context), hmm_of, states, matrix_of, log_transitions)

    def marks(self, ids: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Marks:
        """Mark arcs whose transition-ids, `ids[start:end]`, are whole phones."""
        phone_offsets, keys, run_offsets, run_id, length = _runs(
            self.table, self._keys, ids, starts.astype(np.int64), ends.astype(np.int64)
        )
        state = self.table.state[run_id]
        phone = self._phone[state[run_offsets[:-1]]]
        if (np.repeat(phone, np.diff(run_offsets)) != self._phone[state]).any():
            raise UnusableUtterance("made with another model", "a phone changes before it has ended")
        distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        place = np.searchsorted(self._sorted_keys, distinct).clip(max=len(self._order) - 1)
        hmm = self._order[place]
        for index in np.flatnonzero(self._sorted_keys[place] != distinct):
            if (key := int(distinct[index])) not in self._by_key:
                self._by_key[key] = self._find(
                    state[run_offsets[first[index]] : run_offsets[first[index] + 1]]
                )
            hmm[index] = self._by_key[key]
        return Marks(
            phone_offsets, phone, hmm[inverse], run_offsets, self._step[state], self._pdf[state], length
        )

    def _find(self, visited: Int[np.ndarray, " runs"]) -> int:
        """Return an HMM that has these transition states, which are not just those of a listed one."""
        row = self._defaults[self._phone[visited[0]]].copy()
        row[self._step[visited]] = visited
        if (row[self._step[visited]] == visited).all():
            if self.tying is None:
                if (row == self._defaults[self._phone[visited[0]]]).all():
                    return int(self._phone[visited[0]])
                self._met.append(row)
                return len(self._listed) + len(self._met) - 1
            candidates = np.flatnonzero(self.tying.phone == self._phone[visited[0]])
            fits = (self._listed[candidates][:, self._step[visited]] == visited).all(axis=1)
            if fits.any():
                return int(candidates[fits.argmax()])
        raise UnusableUtterance("made with another model", "a phone's pdfs are not those of any context")
