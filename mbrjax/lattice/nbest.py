"""A lattice's best distinct word sequences."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
from jaxtyping import Float, Int

from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_offsets, backward_scores

Trail = tuple[int, "Trail"] | None  # a path's last arc, and the path before it
Reached = dict[int, tuple[float, Trail]]  # for each node, the least loss of a path to it, and that path


def best_paths(lattice: Lattice, scores: Float[np.ndarray, " arcs"]) -> Iterator[Int[np.ndarray, " _"]]:
    """Yield the arcs of each word sequence's best path, best first, for as long as the caller asks.

    This is an A* search over word prefixes (Mohri and Riley 2002). An arc's *loss* is what taking it costs
    against the best way on from its source. That is exact, so every prefix taken leads straight to a result.
    """
    ahead = backward_scores(lattice, scores)
    losses = (ahead[lattice.src] - (scores + ahead[lattice.dst])).tolist()
    offsets, dst, word = arc_offsets(lattice).tolist(), lattice.dst.tolist(), lattice.word.tolist()
    last, newest_first = lattice.num_nodes - 1, count(0, -1)  # depth first among ties, or they would multiply

    def extensions(reached: Reached) -> dict[int, Reached]:
        """Follow arcs with no word, adding to `reached`, and return where each next word leads."""
        by_word: dict[int, Reached] = defaultdict(dict)
        pending = sorted(reached)
        while pending:
            node = heapq.heappop(pending)
            loss, trail = reached[node]
            for arc in range(offsets[node], offsets[node + 1]):
                target = reached if word[arc] == NO_WORD else by_word[word[arc]]
                if target is reached and dst[arc] not in reached:
                    heapq.heappush(pending, dst[arc])
                if dst[arc] not in target or loss + losses[arc] < target[dst[arc]][0]:
                    target[dst[arc]] = loss + losses[arc], (arc, trail)
        return by_word

    queue: list[tuple[float, int, bool, Reached]] = [(0.0, next(newest_first), False, {0: (0.0, None)})]
    while queue:
        _, _, finished, reached = heapq.heappop(queue)
        if finished:
            yield np.array(_arcs_of(reached[last][1]), np.int32)
            continue
        for longer in reversed(extensions(reached).values()):
            heapq.heappush(
                queue, (min(loss for loss, _ in longer.values()), next(newest_first), False, longer)
            )
        if last in reached:
            heapq.heappush(queue, (reached[last][0], next(newest_first), True, reached))


def _arcs_of(trail: Trail) -> list[int]:
    arcs = []
    while trail:
        arc, trail = trail
        arcs.append(arc)
    return arcs[::-1]
