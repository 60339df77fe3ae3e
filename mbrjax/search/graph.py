"""The search graph: a phone graph with each phone replaced by its HMM in context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import EDGE_CONTEXT
from mbrjax.arrays import group_max, offsets_of, row_of_items, take_rows
from mbrjax.errors import InputError
from mbrjax.language.grammar import Grammar
from mbrjax.search.phone_graph import PhoneGraph, build_phone_graph
from mbrjax.search.spellings import END_UNIT, SILENCE_UNIT, Spellings


class SearchGraph(NamedTuple):
    """A junction leads into HMM arcs, and an arc has exits to junctions. Both are listed best first.

    A junction is a phone-graph node, the phone that led to it and that phone's left context. The phone's
    HMM comes after the junction, when its right context is known.
    """

    arc_offsets: Int[np.ndarray, " junctions+1"]
    context: Int[np.ndarray, " junctions"]  # equal where one word's end may be joined to another's start
    arc_hmm: Int[np.ndarray, " arcs"]
    arc_label: Int[np.ndarray, " arcs"]
    arc_weight: Float[np.ndarray, " arcs"]
    exit_offsets: Int[np.ndarray, " arcs+1"]
    exit_junction: Int[np.ndarray, " exits"]
    exit_weight: Float[np.ndarray, " exits"]
    start_junction: Int[np.ndarray, " starts"]
    start_weight: Float[np.ndarray, " starts"]
    final: int  # -1 if the grammar accepts nothing


class GraphBuilder:
    """Builds the graphs of many grammars for one model and lexicon."""

    def __init__(self, hmms: HmmSet, spellings: Spellings) -> None:
        self.hmms, self.spellings = hmms, spellings
        self.num_units, self.num_contexts = len(spellings.unit_phone), len(hmms.hmm_of)
        self.unit_context = np.maximum(hmms.phones.context[spellings.unit_phone], EDGE_CONTEXT)
        self.unit_context[END_UNIT] = EDGE_CONTEXT
        # Left contexts that give a phone the same HMMs are one to it.
        same_left = np.zeros((len(hmms.phones), self.num_contexts), np.int64)
        for phone in range(len(hmms.phones)):
            seen: dict[bytes, int] = {}
            for left in range(self.num_contexts):
                same_left[phone, left] = seen.setdefault(hmms.hmm_of[left, phone].tobytes(), left)
        self.same_left = same_left[spellings.unit_phone]
        self.same_left[END_UNIT] = EDGE_CONTEXT

    def build(self, grammar: Grammar, *, acoustic_scale: float, word_penalty: float) -> SearchGraph:
        spellings = self.spellings
        weight = spellings.log_prob + acoustic_scale * spellings.log_tee - word_penalty
        graph = build_phone_graph(grammar, spellings, weight)
        out_offsets = offsets_of(np.bincount(graph.src, minlength=graph.final + 1))
        junctions = self._junctions(graph, out_offsets)
        node, rest = np.divmod(junctions, self.num_units * self.num_contexts)
        unit, left = np.divmod(rest, self.num_contexts)

        def junction_after(arc: np.ndarray, left: np.ndarray | int) -> np.ndarray:
            return np.searchsorted(junctions, self._key(graph, arc, left))

        # Each junction with each phone that may follow is an exit. Exits that share an HMM share an arc.
        offsets, following = take_rows(out_offsets, node)
        owner = row_of_items(offsets)
        allowed = (unit[owner] != SILENCE_UNIT) | (graph.unit[following] != SILENCE_UNIT)
        owner, following = owner[allowed], following[allowed]
        phone = spellings.unit_phone[unit]
        hmm = self._hmms(left[owner], phone[owner], self.unit_context[graph.unit[following]])
        num_hmms = len(self.hmms.states)
        arc_keys, exit_arc = np.unique(owner * np.int64(num_hmms) + hmm, return_inverse=True)
        arc_junction, arc_hmm = np.divmod(arc_keys, num_hmms)
        arc_weight = group_max(graph.weight[following], exit_arc, len(arc_keys))
        arc_unit = unit[arc_junction]
        network = _Network(
            context=phone * self.num_contexts + left,
            arc_junction=arc_junction,
            arc_hmm=arc_hmm,
            arc_label=2 * spellings.unit_phone[arc_unit] + spellings.unit_ends_word[arc_unit],
            arc_weight=arc_weight,
            exit_arc=exit_arc,
            exit_junction=junction_after(following, self.unit_context[unit[owner]]),
            exit_weight=graph.weight[following] - arc_weight[exit_arc],
        )
        if (spellings.unit_pause >= 0).any():
            network = _add_pauses(network, spellings.unit_pause[arc_unit], self.hmms)

        offsets, first = take_rows(out_offsets, np.array(list(graph.starts)))
        start_weight = np.array(list(graph.starts.values()))[row_of_items(offsets)] + graph.weight[first]
        final = len(junctions) - 1 if len(junctions) and node[-1] == graph.final else -1
        return _pack(network, junction_after(first, EDGE_CONTEXT), start_weight, final)

    def _key(self, graph: PhoneGraph, arc: np.ndarray, left: np.ndarray | int) -> np.ndarray:
        unit = graph.unit[arc]
        return (graph.dst[arc] * self.num_units + unit) * self.num_contexts + self.same_left[unit, left]

    def _junctions(self, graph: PhoneGraph, out_offsets: np.ndarray) -> Int[np.ndarray, " junctions"]:
        """Return the sorted keys of all junctions: each arc, after each context that can reach it."""
        starts = np.array(list(graph.starts)) * self.num_contexts + EDGE_CONTEXT
        arrivals = np.concatenate([graph.dst * self.num_contexts + self.unit_context[graph.unit], starts])
        node, left = np.divmod(_distinct(arrivals), self.num_contexts)
        offsets, arc = take_rows(out_offsets, node)
        return _distinct(self._key(graph, arc, left[row_of_items(offsets)]))

    def _hmms(self, left: np.ndarray, phone: np.ndarray, right: np.ndarray) -> np.ndarray:
        hmm = self.hmms.hmm_of[left, phone, right]
        if (hmm < 0).any():
            at, phones = np.argmin(hmm), self.hmms.phones
            names = dict(zip(phones.context.tolist()[::-1], phones.names[::-1], strict=True))
            before, after = (names.get(int(side[at]), "the utterance's edge") for side in (left, right))
            raise InputError(
                f"the model has no HMM for {phones.names[phone[at]]} between {before} and {after}"
            )
        return hmm


class _Network(NamedTuple):
    """A search graph as unsorted lists of arcs and exits."""

    context: np.ndarray
    arc_junction: np.ndarray
    arc_hmm: np.ndarray
    arc_label: np.ndarray
    arc_weight: np.ndarray
    exit_arc: np.ndarray
    exit_junction: np.ndarray
    exit_weight: np.ndarray


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Return `np.unique(keys)`, which by itself hashes and is several times slower on these keys."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _add_pauses(network: _Network, arc_pause: Int[np.ndarray, " arcs"], hmms: HmmSet) -> _Network:
    """Put a transparent pause's HMM between each arc that has one and that arc's exits."""
    before = np.flatnonzero(arc_pause >= 0)
    pause, count = arc_pause[before], len(before)
    junction = len(network.context) + np.arange(count)
    exiting = np.arange(len(arc_pause))
    exiting[before] = len(arc_pause) + np.arange(count)
    network = network._replace(
        arc_label=network.arc_label - (arc_pause >= 0), exit_arc=exiting[network.exit_arc]
    )
    zeros, pause_hmm = np.zeros(count, np.int32), hmms.hmm_of.max(axis=(0, 2))[pause]
    added = _Network(zeros, junction, pause_hmm, 2 * pause + 1, zeros, before, junction, zeros)
    return _Network(*(np.concatenate(pair) for pair in zip(network, added, strict=True)))


def _pack(network: _Network, start_junction: np.ndarray, start_weight: np.ndarray, final: int) -> SearchGraph:
    arcs = np.lexsort((-network.arc_weight, network.arc_junction))
    place = np.empty_like(arcs)
    place[arcs] = np.arange(len(arcs))
    exit_arc = place[network.exit_arc]
    exits = np.lexsort((-network.exit_weight, exit_arc))
    return SearchGraph(
        arc_offsets=offsets_of(np.bincount(network.arc_junction, minlength=len(network.context))),
        context=network.context.astype(np.int32),
        arc_hmm=network.arc_hmm[arcs].astype(np.int32),
        arc_label=network.arc_label[arcs].astype(np.int32),
        arc_weight=network.arc_weight[arcs].astype(np.float32),
        exit_offsets=offsets_of(np.bincount(exit_arc, minlength=len(arcs))),
        exit_junction=network.exit_junction[exits].astype(np.int32),
        exit_weight=network.exit_weight[exits].astype(np.float32),
        start_junction=start_junction.astype(np.int32),
        start_weight=start_weight.astype(np.float32),
        final=final,
    )
