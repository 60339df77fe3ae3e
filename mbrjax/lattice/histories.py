"""Split a lattice's nodes by their last few words: to count n-grams, or to score them with any model."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO
from mbrjax.language.counts import MIN_COUNT, Ngram
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_offsets, arc_posteriors, backward_scores
from mbrjax.lattice.prune import ROUNDING, connected_arcs
from mbrjax.lattice.rescore import MAX_HISTORIES, REJECTED


@dataclass(frozen=True, eq=False)
class Expansion:
    """An *event* is an n-gram on an arc. An arc has one for its word, and one if it ends the sentence."""

    lattice: Lattice  # may have dead ends
    scores: Float[np.ndarray, " arcs"]
    ngrams: list[Ngram]
    event_ngram: Int[np.ndarray, " events"]
    event_arc: Int[np.ndarray, " events"]

    def expected_counts(self, floor: float = MIN_COUNT) -> dict[Ngram, float]:
        """Return the n-grams' mean counts over the paths, if above `floor`."""
        posterior = arc_posteriors(self.lattice, self.scores)
        counts = np.bincount(self.event_ngram, posterior[self.event_arc]).tolist()
        return {ngram: count for ngram, count in zip(self.ngrams, counts, strict=True) if count > floor}

    def rescored(self, log_probs: Callable[[Sequence[Ngram]], np.ndarray]) -> Lattice | None:
        """Return the paths that a model allows, with its scores as `lm`, or None if there are none."""
        lm = np.bincount(self.event_arc, log_probs(self.ngrams)[self.event_ngram], self.lattice.num_arcs)
        kept = connected_arcs(self.lattice, lm > REJECTED)
        scored = replace(self.lattice, lm=np.maximum(lm, LOG_ZERO).astype(np.float32))
        return scored.take(kept) if len(kept) else None


def expand_histories(
    lattice: Lattice,
    words: Sequence[str],
    scores: Float[np.ndarray, " arcs"],
    order: int,
    beam: float = np.inf,
) -> Expansion:
    """`words` spells the lattice's ids; one spelt "" is passed over, as silence is.

    With no beam this is exact. A beam drops paths that `scores` put so far below the best, and all but a
    node's MAX_HISTORIES best histories.
    """
    ahead, spelling = backward_scores(lattice, scores).tolist(), [*words, ""]  # NO_WORD indexes the last
    offsets, last, floor = arc_offsets(lattice).tolist(), lattice.num_nodes - 1, ahead[0] - beam - ROUNDING
    arcs = list(zip(lattice.dst.tolist(), lattice.word.tolist(), scores.tolist(), strict=True))
    forward: dict[int, dict[Ngram, float]] = defaultdict(dict, {0: {(SENTENCE_START,)[: order - 1]: 0.0}})
    copies: dict[tuple[int, Ngram], int] = {}
    new_arcs: list[tuple[int, int, tuple[int, Ngram]]] = []  # the old arc, the source's copy, the target
    numbers: dict[Ngram, int] = {}
    events: list[tuple[int, int]] = []
    for node in range(last):
        histories = sorted(forward.pop(node, {}).items(), key=lambda entry: -entry[1])
        for history, reached in histories[: None if beam == np.inf else MAX_HISTORIES]:
            copy = copies[node, history] = len(copies)
            for arc in range(offsets[node], offsets[node + 1]):
                dst, word, score = arcs[arc]
                if (total := reached + score) + ahead[dst] < floor:
                    continue
                after = history
                for token in filter(None, (spelling[word], SENTENCE_END if dst == last else "")):
                    ngram = (*after, token)
                    events.append((numbers.setdefault(ngram, len(numbers)), len(new_arcs)))
                    after = ngram[len(ngram) == order :]
                new_arcs.append((arc, copy, (dst, after if dst < last else ())))
                forward[dst][after] = max(total, forward[dst].get(after, total))
    copies[last, ()] = len(copies)

    old, src, dst = np.array([(arc, copy, copies.get(target, -1)) for arc, copy, target in new_arcs]).T
    (event_ngram, event_arc), live = np.array(events).T, dst >= 0
    expanded = lattice.rewire(
        old[live], src[live], dst[live], lattice.node_frame[[node for node, _ in copies]]
    )
    used, event_ngram = np.unique(event_ngram[live[event_arc]], return_inverse=True)
    ngrams, event_arc = list(numbers), (np.cumsum(live) - 1)[event_arc[live[event_arc]]]
    return Expansion(expanded, scores[old[live]], [ngrams[index] for index in used], event_ngram, event_arc)
