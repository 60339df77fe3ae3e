"""Kaldi's lattices as ours. Their arcs begin and end anywhere, so they are cut again at the ends of words."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.arrays import offsets_of, take_rows
from mbrjax.errors import InputError
from mbrjax.formats.kaldi.boundaries import MISMATCH, UNDECIDED, WordRules, first_word
from mbrjax.formats.kaldi.hmms import HmmIndex, IdTable, phone_end
from mbrjax.formats.kaldi.lattices import FINAL, KaldiLattice
from mbrjax.formats.system import UnusableUtterance
from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.limits import MAX_ALIGNED_FRAMES, MAX_LATTICE_ARCS

_TOO_LARGE = -3
_PIECE_FRAMES = 64


class _Graph(NamedTuple):
    """A lattice's arcs, sorted by source, with every state on a path from state 0 to the last."""

    arc_offsets: Int[np.ndarray, " states+1"]
    dst: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]
    costs: Float[np.ndarray, "arcs 2"]
    id_offsets: Int[np.ndarray, " arcs+1"]
    ids: Int[np.ndarray, " cells"]


def _sorted_graph(lattice: KaldiLattice) -> tuple[_Graph, Int[np.ndarray, " states"]]:
    """Return the graph and the frame of each of its states."""
    if len(lattice.src) > MAX_LATTICE_ARCS:
        raise UnusableUtterance("lattice too large", f"it has over {MAX_LATTICE_ARCS:,} arcs; prune it")
    if not (lattice.dst == FINAL).any():
        raise UnusableUtterance("empty lattice", "the lattice is empty or has no final state")
    if not np.isfinite(lattice.costs).all() or (lattice.word < 0).any():
        raise UnusableUtterance("damaged lattice", "the lattice has an impossible cost or word")
    last, no_score = lattice.num_states, np.zeros(len(lattice.src), np.float32)
    dst, arc_numbers = np.where(lattice.dst == FINAL, last, lattice.dst), np.arange(len(lattice.src))
    try:  # each arc carries its number as its word, to be found again
        shape = build_lattice(
            np.zeros(last + 1),
            lattice.src,
            dst,
            arc_numbers,
            no_score,
            no_score,
            start=lattice.start,
            finals=[last],
        )
    except InputError as error:
        raise UnusableUtterance("cyclic or pathless lattice", str(error)) from None
    id_offsets, cells = take_rows(lattice.id_offsets, shape.word)
    lengths = np.diff(id_offsets)
    frame = _state_frames(shape.src, shape.dst, lengths, shape.num_nodes)
    if (frame[shape.dst] - frame[shape.src] != lengths).any():
        raise UnusableUtterance("damaged lattice", "the lattice's paths differ in their numbers of frames")
    arc_offsets = offsets_of(np.bincount(shape.src, minlength=shape.num_nodes))
    word, costs = lattice.word[shape.word].astype(np.int32), lattice.costs[shape.word].astype(np.float64)
    return _Graph(arc_offsets, shape.dst, word, costs, id_offsets, lattice.transition_ids[cells]), frame


@njit(cache=True, nogil=True)
def _state_frames(src: np.ndarray, dst: np.ndarray, lengths: np.ndarray, num_states: int) -> np.ndarray:
    frame = np.zeros(num_states, np.int32)
    for arc in range(len(src)):
        frame[dst[arc]] = frame[src[arc]] + lengths[arc]
    return frame


def word_lattice(lattice: KaldiLattice) -> Lattice:
    """Return the lattice with its arcs as they are: right in words and scores, but not in word times."""
    graph, frame = _sorted_graph(lattice)
    src = np.repeat(np.arange(len(frame)), np.diff(graph.arc_offsets))
    word, (lm, acoustic) = np.where(graph.word, graph.word, NO_WORD), -graph.costs.T
    ends = [len(frame) - 1]
    return build_lattice(
        frame, src, graph.dst, word, acoustic, lm, start=0, finals=ends, transitions_in_lm=True
    )


def one_path(ids: Int[np.ndarray, " frames"], words: list[int]) -> KaldiLattice:
    """Return an alignment as a lattice with no costs. All its words come first; aligning places them."""
    id_offsets = np.concatenate([np.zeros(len(words)), np.arange(0, len(ids), _PIECE_FRAMES), [len(ids)] * 2])
    src = np.arange(len(id_offsets) - 1, dtype=np.int32)
    word = np.pad(np.array(words, np.int32), (0, len(src) - len(words)))
    dst, costs = np.append(src[1:], FINAL), np.zeros((len(src), 2), np.float32)
    return KaldiLattice(0, len(src), src, dst, word, costs, id_offsets.astype(np.int32), ids.astype(np.int32))


def align(lattice: KaldiLattice, hmms: HmmIndex, rules: WordRules) -> Lattice:
    """Return the same paths with the same scores, on arcs that are each one word or pause, and are marked.

    As in Kaldi, an arc's scores are not its word's own: only their sums along paths mean anything.
    """
    graph, frame = _sorted_graph(lattice)
    if not frame[-1]:
        raise UnusableUtterance("empty lattice", "there are no transition-ids")
    if graph.ids.min() < 1 or graph.ids.max() > hmms.model.num_ids:
        found = f"{graph.ids.min()} to {graph.ids.max()}"
        raise UnusableUtterance(
            "made with another model", f"transition-ids run from {found}, the model's to {hmms.model.num_ids}"
        )
    if 0 < len(rules.word_offsets) <= graph.word.max() + 1:
        raise UnusableUtterance("another word list", f"there is no word {graph.word.max()}")
    failure, nodes, arcs, costs, ids = _cut_into_words(
        graph, hmms.table, rules, int(frame[-1]), MAX_ALIGNED_FRAMES
    )
    if failure == MISMATCH:
        raise UnusableUtterance("another word list", "a word's phones are not those of the lexicon")
    if failure == _TOO_LARGE:
        raise UnusableUtterance("lattice too large", "too many ways to align it; determinise or prune it")

    state, num_ids, num_words = nodes.T
    node_frame = frame[state] - num_ids
    order = np.lexsort([state, -num_words, node_frame])
    number = np.argsort(order).astype(np.int32)
    by_source = np.argsort(number[arcs[:, 0]], kind="stable")
    src, dst, word, starts, ends = arcs[by_source].T.copy()
    lm, acoustic = -costs[by_source].T.astype(np.float32, order="C")
    aligned = Lattice(node_frame[order], number[src], number[dst], word, acoustic, lm, np.zeros_like(lm))
    return replace(aligned, marks=hmms.marks(ids, starts, ends), transitions_in_lm=True)


@njit(cache=True, nogil=True)
def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.empty((2 * size, *array.shape[1:]), array.dtype)
    _copy(array.ravel(), 0, array.size, larger.ravel(), 0)
    return larger


@njit(cache=True, nogil=True, inline="always")
def _copy(source: np.ndarray, start: int, end: int, target: np.ndarray, at: int) -> int:
    for index in range(end - start):
        target[at + index] = source[start + index]
    return at + end - start


@njit(cache=True, nogil=True)
def _hash(value: int, items: np.ndarray) -> int:
    """Return 64 bits, which tell a lattice's nodes apart as surely as their contents would."""
    for item in items:
        value = (value ^ item ^ (value >> 29)) * 0x5851F42D4C957F2D
    return value


@njit(cache=True, nogil=True)
def _cut_into_words(graph: _Graph, table: IdTable, rules: WordRules, num_frames: int, limit: int) -> tuple:
    """Follow every path from each node until a word is complete, and make an arc of that.

    A node is a state of the graph with the transition-ids and labels that were read but are not yet on an
    arc. Return a failure or 0, nodes (state, ids, labels), arcs (src, dst, word, start, end), costs and ids.
    """
    arc_offsets, arc_dst, arc_word, arc_costs, id_offsets, arc_ids = graph
    id_state, id_phone, loops, exits = table
    last = len(arc_offsets) - 2
    ids, words = np.empty(num_frames, np.int32), np.empty(last, np.int32)
    phones, phone_starts = np.empty(num_frames, np.int32), np.zeros(num_frames + 1, np.int64)
    nodes, unread, node_of = np.zeros((64, 3), np.int32), [(ids[:0].copy(), words[:0].copy())], {0: 0}
    arcs, costs, spelt = np.empty((64, 5), np.int32), np.empty((64, 2)), np.empty(4 * len(arc_ids), np.int32)
    node = num_arcs = num_spelt = num_unread = failure = work = 0
    while node < len(unread) and not failure:
        state = np.int64(nodes[node, 0])
        num_ids = _copy(unread[node][0], 0, nodes[node, 1], ids, 0)
        num_words = _copy(unread[node][1], 0, nodes[node, 2], words, 0)
        todo = [(-1, num_ids, num_words, 0.0, 0.0)]
        while todo and not failure:
            arc, num_ids, num_words, graph_cost, acoustic_cost = todo.pop()
            if arc >= 0:
                state = np.int64(arc_dst[arc])
                num_ids = _copy(arc_ids, id_offsets[arc], id_offsets[arc + 1], ids, num_ids)
                num_words = _copy(arc_word, arc, arc + (arc_word[arc] != 0), words, num_words)
                graph_cost, acoustic_cost = graph_cost + arc_costs[arc, 0], acoustic_cost + arc_costs[arc, 1]
            count = 0
            while phone_starts[count] < num_ids:
                phones[count] = id_phone[ids[phone_starts[count]]]
                phone_starts[count + 1] = phone_end(id_state, loops, exits, ids, phone_starts[count], num_ids)
                count += 1
            whole = count if state == last else max(count - 1, 0)  # the last phone may go on
            size, labelled = first_word(rules, phones[:whole], words[:num_words], state == last)
            work += 16 + num_ids
            if size == MISMATCH or max(num_spelt, num_unread, work // 16) > limit:
                failure = MISMATCH if size == MISMATCH else _TOO_LARGE
            elif size == UNDECIDED:
                for arc in range(arc_offsets[state], arc_offsets[state + 1]):
                    todo.append((arc, num_ids, num_words, graph_cost, acoustic_cost))
            elif size or labelled:
                cut, taken = phone_starts[size], int(labelled)
                rest = ids[cut:num_ids], words[taken:num_words]
                key = _hash(_hash(int(state + 1) << 32, rest[0]) + 1, rest[1])
                if key not in node_of:
                    node_of[key] = len(unread)
                    nodes = _with_room(nodes, len(unread) + 1)
                    nodes[len(unread)] = state, num_ids - cut, num_words - taken
                    unread.append((rest[0].copy(), rest[1].copy()))
                    num_unread += len(rest[0]) + len(rest[1])
                if num_arcs == len(arcs) or num_spelt + cut > len(spelt):
                    arcs, costs = _with_room(arcs, num_arcs + 1), _with_room(costs, num_arcs + 1)
                    spelt = _with_room(spelt, num_spelt + cut)
                word = words[0] if labelled else NO_WORD
                arcs[num_arcs] = node, node_of[key], np.int64(word), num_spelt, num_spelt + cut
                costs[num_arcs] = graph_cost, acoustic_cost
                num_arcs, num_spelt = num_arcs + 1, _copy(ids, 0, cut, spelt, num_spelt)
        node += 1
    return failure, nodes[: len(unread)], arcs[:num_arcs], costs[:num_arcs], spelt[:num_spelt]
