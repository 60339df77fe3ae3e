"""Replace a lattice's language model scores, by composing it with a grammar."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int
from numba import njit

from mbrjax.arrays import LOG_ZERO
from mbrjax.language.grammar import Grammar
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_offsets, arc_scores, backward_scores
from mbrjax.lattice.prune import surviving_arcs

BEAM_MARGIN = 6.0  # added while expanding, since what is still to come is only estimated
MAX_HISTORIES = 64  # copies of one node under a finite beam: this bounds the work when scores are flat
UNLIKELY = -30.0  # the estimate for an arc that its best history does not allow
REJECTED = LOG_ZERO / 2

# A new arc's integer fields. BEFORE links the new arcs that wait at one old node; DST stays -1 if pruned.
OLD_ARC, SRC, DST, STATE, BEFORE = range(5)
LM, FORWARD = range(2)


def rescore(
    lattice: Lattice,
    grammar: Grammar,
    *,
    acoustic_scale: float = 0.1,
    word_penalty: float = 0.0,
    beam: float = np.inf,
    labels: Int[np.ndarray, " arcs"] | None = None,
) -> Lattice | None:
    """Return the paths that the grammar accepts, with its scores as `lm`, or None if there are none.

    A node is split into a copy for each grammar state that reaches it. With no beam that is exact. A finite
    beam also prunes while expanding. The old scores may be too rough to guide that, so a first pass scores
    each arc after its best history alone. `labels` are the arcs' words as the grammar numbers them, if that
    differs; NO_WORD leaves the grammar's state as it is.
    """
    bare, labels = replace(lattice, marks=None), lattice.word if labels is None else labels
    expand = partial(_expand, labels=labels, grammar=grammar, scale=acoustic_scale, penalty=word_penalty)
    if beam == np.inf:
        expansion = expand(bare, beam=beam, histories=grammar.num_states)
    else:
        if first_pass := expand(bare, beam=np.inf, histories=1):
            estimate = np.full_like(lattice.lm, UNLIKELY)
            estimate[first_pass[1]] = first_pass[0].lm
            bare = replace(bare, lm=estimate)
        expansion = expand(bare, beam=beam + BEAM_MARGIN, histories=MAX_HISTORIES)
        # The estimates may have led only to paths that are rejected.
        expansion = expansion or expand(bare, beam=np.inf, histories=MAX_HISTORIES)
    if expansion is None:
        return None
    expanded, old_arc = expansion
    kept = surviving_arcs(expanded, arc_scores(expanded, acoustic_scale, word_penalty), beam)
    return replace(expanded.take(kept), marks=lattice.marks.take(old_arc[kept]) if lattice.marks else None)


def _expand(
    lattice: Lattice,
    labels: Int[np.ndarray, " arcs"],
    grammar: Grammar,
    scale: float,
    penalty: float,
    beam: float,
    histories: int,
) -> tuple[Lattice, Int[np.ndarray, " new_arcs"]] | None:
    """Return the composition, which still has dead ends, and the old arc behind each of its arcs."""
    ahead = backward_scores(lattice, arc_scores(lattice, scale, penalty))
    other_scores = arc_scores(replace(lattice, lm=np.zeros_like(lattice.lm)), scale, penalty)
    graph = arc_offsets(lattice), lattice.dst.astype(np.int32), labels.astype(np.int32)
    acceptor = (
        *(grammar.arc_offsets, grammar.word, grammar.log_prob, grammar.next_state),
        *(grammar.backoff_state, grammar.log_backoff, grammar.log_final),
    )
    count, capacity = -1, lattice.num_arcs + 64
    while count < 0:
        capacity *= 4
        arcs, values = np.empty((capacity, 5), np.int32), np.empty((capacity, 2))
        node_work = np.full(lattice.num_nodes, -1, np.int32), np.full(lattice.num_nodes, -np.inf)
        copy_work = np.zeros(grammar.num_states, np.int32), np.empty(capacity, np.int32), np.empty(capacity)
        limits = int(grammar.start), float(beam), int(histories)
        count = _compose(
            *graph, other_scores, ahead, *acceptor, *limits, arcs, values, *node_work, *copy_work
        )
    live = np.flatnonzero(arcs[:count, DST] >= 0)
    old_arc, src, dst = (arcs[live, field] for field in (OLD_ARC, SRC, DST))
    if not np.any(lattice.dst[old_arc] == lattice.num_nodes - 1):
        return None
    node_frame = np.full(dst.max() + 1, lattice.node_frame[0], np.int32)
    node_frame[dst] = lattice.node_frame[lattice.dst[old_arc]]
    expanded = lattice.rewire(old_arc, src, dst, node_frame)
    return replace(expanded, lm=values[live, LM].astype(np.float32)), old_arc


@njit(cache=True, nogil=True)
def _compose(
    offsets: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    other_scores: np.ndarray,
    ahead: np.ndarray,
    state_offsets: np.ndarray,
    state_word: np.ndarray,
    log_prob: np.ndarray,
    next_state: np.ndarray,
    backoff_state: np.ndarray,
    log_backoff: np.ndarray,
    log_final: np.ndarray,
    start: int,
    beam: float,
    histories: int,
    arcs: np.ndarray,
    values: np.ndarray,
    waiting: np.ndarray,
    promise: np.ndarray,
    copy_of_state: np.ndarray,
    copy_state: np.ndarray,
    copy_forward: np.ndarray,
) -> int:
    """Fill `arcs` and `values`, old node by old node. Return how many there are, or -1 if they overflow.

    A node's `promise` is its best forward score plus its estimated backward score. The beam hangs from the
    best promise among the nodes not yet expanded, since every path must pass through one of those.
    """
    last = len(ahead) - 1
    count = first = leader = furthest = 0
    copies = 1
    copy_state[0], copy_forward[0], promise[0] = start, 0.0, ahead[0]
    for node in range(last + 1):
        floor = promise[leader] - beam - ahead[node] if beam < math.inf else -math.inf
        if leader == node < last:  # its arcs may all fall short of its promise, and must not be held to it
            leader += 1
            for later in range(leader, furthest + 1):
                if promise[later] > promise[leader]:
                    leader = later

        arc = waiting[node]
        while arc >= 0:
            if values[arc, FORWARD] >= floor:
                state = arcs[arc, STATE]
                if copy_of_state[state] < first:  # what is there belongs to an earlier node
                    copy_of_state[state], copy_state[copies], copy_forward[copies] = copies, state, -math.inf
                    copies += 1
                copy = arcs[arc, DST] = copy_of_state[state]
                if values[arc, FORWARD] > copy_forward[copy]:
                    copy_forward[copy] = values[arc, FORWARD]
            arc = arcs[arc, BEFORE]

        for copy in range(first, copies):
            if copies - first > histories:
                rank = 0
                for rival in range(first, copies):
                    lead = copy_forward[rival] - copy_forward[copy]
                    rank += lead > 0 or (lead == 0 and rival < copy)
                    if rank >= histories:
                        break
                if rank >= histories:
                    continue
            for old in range(offsets[node], offsets[node + 1]):
                state, lm, target = copy_state[copy], 0.0, dst[old]
                while word[old] != NO_WORD and state >= 0:
                    low, high = state_offsets[state], state_offsets[state + 1]
                    while low < high:
                        middle = (low + high) >> 1
                        if state_word[middle] < word[old]:
                            low = middle + 1
                        else:
                            high = middle
                    if low < state_offsets[state + 1] and state_word[low] == word[old]:
                        state, lm = next_state[low], lm + log_prob[low]
                        break
                    state, lm = backoff_state[state], lm + log_backoff[state]
                if state >= 0 and target == last:
                    state, lm = start, lm + log_final[state]  # one state, so that there is one last node
                forward = copy_forward[copy] + other_scores[old] + lm
                if state < 0 or lm < REJECTED or forward + ahead[target] < promise[leader] - beam:
                    continue
                if count + 1 == len(arcs):
                    return -1
                arcs[count, OLD_ARC], arcs[count, SRC], arcs[count, DST] = old, copy, -1
                arcs[count, STATE], arcs[count, BEFORE], waiting[target] = state, waiting[target], count
                values[count, LM], values[count, FORWARD] = lm, forward
                count += 1
                if forward + ahead[target] > promise[target]:
                    promise[target] = forward + ahead[target]
                    if promise[target] > promise[leader]:
                        leader = target
                if target > furthest:
                    furthest = target
        first = copies
    return count
