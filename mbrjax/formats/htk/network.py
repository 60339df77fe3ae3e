"""Word networks from HParse and HBuild, made deterministic so that the decoder can search them."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.errors import InputError
from mbrjax.formats.htk.slf import WordGraph, read_slf
from mbrjax.language.grammar import Grammar
from mbrjax.language.spelling import SILENCE_NAMES, listing

MAX_WORK = 20_000_000  # links followed; some weighted networks have no finite deterministic form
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
    """The weighted subset construction (Mohri, 1997), which also removes links that have no word."""

    def __init__(self, graph: WordGraph, word_ids: Mapping[str, int]) -> None:
        self.graph, self.work = graph, 0
        self.silent: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self.spoken: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        for link in graph.links:
            if link.word is None or link.word not in word_ids:
                self.silent[link.src].append((link.dst, link.lm))
            else:
                self.spoken[link.src].append((word_ids[link.word], link.dst, link.lm))

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > MAX_WORK:
            raise InputError(
                f"{self.graph.where} is too large or too ambiguous to search; give an n-gram as an ARPA file"
            )

    def closure(self, subset: Subset) -> dict[int, float]:
        best = dict(subset)
        queue = sorted((-score, node) for node, score in subset)
        while queue:
            _, node = heapq.heappop(queue)
            self.spend(len(self.silent[node]) + len(self.spoken[node]))
            for dst, score in self.silent[node]:
                if best[node] + score > best.get(dst, -np.inf):
                    best[dst] = best[node] + score
                    heapq.heappush(queue, (-best[dst], dst))
        return best

    def grammar(self) -> Grammar:
        subsets: list[Subset] = [((self.graph.start, 0.0),)]
        state_of = {subsets[0]: 0}
        arcs, counts, log_final = [], [], []
        for subset in subsets:
            reached = self.closure(subset)
            log_final.append(max(reached.get(node, LOG_ZERO) for node in self.graph.finals))
            after: dict[int, dict[int, float]] = defaultdict(dict)
            for node, owed in reached.items():
                for word, dst, score in self.spoken[node]:
                    after[word][dst] = max(owed + score, after[word].get(dst, LOG_ZERO))
            for word, scores in sorted(after.items()):
                best = max(scores.values())
                target = tuple((node, round(score - best, 5)) for node, score in sorted(scores.items()))
                if target not in state_of:
                    self.spend(100)
                    state_of[target] = len(subsets)
                    subsets.append(target)
                arcs.append((word, best, state_of[target]))
            counts.append(len(after))
        if not arcs or max(log_final) <= LOG_ZERO:
            raise InputError(f"{self.graph.where} accepts no sentence")
        word_column, log_prob, next_state = np.array(arcs).T
        return Grammar(
            start=0,
            arc_offsets=offsets_of(np.array(counts)),
            word=word_column.astype(np.int32),
            log_prob=log_prob.astype(np.float32),
            next_state=next_state.astype(np.int32),
            backoff_state=np.full(len(subsets), -1, np.int32),
            log_backoff=np.zeros(len(subsets), np.float32),
            log_final=np.array(log_final, np.float32),
        )
