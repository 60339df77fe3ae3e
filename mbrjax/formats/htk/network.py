"""Word networks from HParse and HBuild, made deterministic so that the decoder can search them."""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Set
from pathlib import Path

import numpy as np

from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.errors import InputError
from mbrjax.formats.htk.slf import read_slf
from mbrjax.formats.htk.word_graph import WordGraph
from mbrjax.language.grammar import Grammar
from mbrjax.language.spelling import SILENCE_NAMES, listing
from mbrjax.limits import MAX_NETWORK_WORK

_WORK_OF_A_STATE = 100
Scores = dict[int, float]  # by node
Subset = tuple[tuple[int, float], ...]  # nodes, each with the score that it is still owed


def read_network(path: Path, word_ids: Mapping[str, int]) -> Grammar:
    """Return the grammar of a network, which may have cycles. A sentence scores as its best path does."""
    graph, *others = read_slf(path)
    if others:
        raise InputError(f"{path}: holds {len(others) + 1} networks, and a grammar is one")
    unlisted = [word for word in graph.words if word not in word_ids]
    # A lexicon with optional silence has no need of sentence marks.
    if unknown := [word for word in unlisted if word.lower() not in SILENCE_NAMES]:
        raise InputError(f"{path}: has words that are not in the dictionary: {listing(unknown)}")
    return _Determiniser(graph, word_ids).grammar()


class _Determiniser:
    """The weighted subset construction (Mohri, 1997), which also removes links that have no word.

    Where a node has just one such link, that becomes a back-off. Loops and bigrams then keep their size.
    """

    def __init__(self, graph: WordGraph, word_ids: Mapping[str, int]) -> None:
        self.graph, self.work = graph, 0
        self.silent: list[Scores] = [{} for _ in graph.times]
        self.spoken: list[dict[int, Scores]] = [{} for _ in graph.times]  # by word
        for link in graph.links:
            if link.word is None or link.word not in word_ids:
                scores = self.silent[link.src]
            else:
                scores = self.spoken[link.src].setdefault(word_ids[link.word], {})
            scores[link.dst] = max(link.lm, scores.get(link.dst, LOG_ZERO))
        self.subsets: list[Subset] = []
        self.state_of: dict[Subset, int] = {}

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > MAX_NETWORK_WORK:
            raise InputError(f"{self.graph.where} is too large or too ambiguous to be made deterministic")

    def state(self, scores: Scores) -> tuple[float, int]:
        """Return the best score, and the state that owes each node the rest of its own."""
        best = max(scores.values())
        subset = tuple((node, round(score - best, 5)) for node, score in sorted(scores.items()))
        if subset not in self.state_of:
            self.spend(_WORK_OF_A_STATE)
            self.state_of[subset] = len(self.subsets)
            self.subsets.append(subset)
        return best, self.state_of[subset]

    def closure(self, subset: Subset) -> Scores:
        best = dict(subset)
        queue = sorted((-score, node) for node, score in subset)
        while queue:
            _, node = heapq.heappop(queue)
            self.spend(len(self.silent[node]))
            for dst, score in self.silent[node].items():
                if best[node] + score > best.get(dst, -np.inf):
                    best[dst] = best[node] + score
                    heapq.heappush(queue, (-best[dst], dst))
        return best

    def backs_off(self, subset: Subset) -> bool:
        node, seen = subset[0][0], set()
        while len(self.silent[node]) == 1 and node not in seen:
            seen.add(node)
            (node,) = self.silent[node]
        return len(subset) == 1 and bool(seen) and node not in seen

    def after(self, reached: Scores, words: Set[int] | None) -> dict[int, Scores]:
        """Return where each of these words leads, or each word that leads anywhere."""
        targets: dict[int, Scores] = defaultdict(dict)
        for node, owed in reached.items():
            spoken = self.spoken[node]
            for word in spoken if words is None else words & spoken.keys():
                self.spend(len(spoken[word]))
                for dst, score in spoken[word].items():
                    targets[word][dst] = max(owed + score, targets[word].get(dst, LOG_ZERO))
        return targets

    def grammar(self) -> Grammar:
        self.state({self.graph.start: 0.0})
        arcs, states = [], []
        for subset in self.subsets:
            reached, node, backs_off = self.closure(subset), subset[0][0], self.backs_off(subset)
            targets = self.after(reached, self.spoken[node].keys() if backs_off else None)
            arcs += [(word, *self.state(scores)) for word, scores in sorted(targets.items())]
            final = max(reached.get(node, LOG_ZERO) for node in self.graph.finals)
            states.append((len(targets), final, *(self.state(self.silent[node]) if backs_off else (0.0, -1))))
        counts, log_final, log_backoff, backoff_state = np.array(states).T
        if not arcs or log_final.max() <= LOG_ZERO:
            raise InputError(f"{self.graph.where} accepts no sentence")
        word, log_prob, next_state = np.array(arcs).T
        return Grammar(
            start=0,
            arc_offsets=offsets_of(counts.astype(np.int32)),
            word=word.astype(np.int32),
            log_prob=log_prob.astype(np.float32),
            next_state=next_state.astype(np.int32),
            backoff_state=backoff_state.astype(np.int32),
            log_backoff=log_backoff.astype(np.float32),
            log_final=log_final.astype(np.float32),
        )
