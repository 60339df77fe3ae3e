"""Lattice-to-string alignment, which pinches a lattice into a slot for each word (Venkataramani 2005, 3.1).

A *row* holds the edit distances from a path's prefix to each prefix of the primary string. Paths that reach a
node with one row are aligned alike from there back, so the lattice is expanded into *states*, (node, row).
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from jaxtyping import Float

from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_offsets, backward_scores

MAX_ROWS = 8
ROUNDING = 1e-12

Words = tuple[int, ...]
Slot = dict[Words, float]  # the posterior of each substring that lands in it; () is NULL
Row = tuple[int, ...]
State = tuple[int, Row]


def pinch(
    lattice: Lattice, scores: Float[np.ndarray, " arcs"], primary: Sequence[int], max_rows: int = MAX_ROWS
) -> list[Slot]:
    """Return the segment set of each primary word. An inserted word joins the slot before it, or the first.

    Rows can grow exponentially in number, so a node keeps its `max_rows` likeliest and the others join the
    nearest. No path is lost, though one may then be aligned at more than its least cost.
    """
    if not len(primary):
        return []
    log_beta = backward_scores(lattice, scores, summed=True)
    choice = np.exp(scores + log_beta[lattice.dst] - log_beta[lattice.src]).tolist()
    advance = cache(partial(next_row, primary))
    alpha, edges = _expand(lattice, choice, tuple(range(len(primary) + 1)), advance, max_rows)

    slots: list[Slot] = [defaultdict(float) for _ in primary]
    # A state's suffixes, by the column that they start from and the words that they give to its slot.
    beta: dict[State, dict[tuple[int, Words], float]] = defaultdict(lambda: defaultdict(float))
    beta.update({state: {(len(primary), ()): 1.0} for state in alpha if state[0] == lattice.num_nodes - 1})
    words = lattice.word.tolist()
    for arc, before, after in reversed(edges):
        word, row = words[arc], before[1]
        for (column, gathered), suffix in beta[after].items():
            mass = choice[arc] * suffix
            if word != NO_WORD:
                was_open = max(column, 1)
                slot, column = _trace(primary, row, advance(row, word), word, column)
                if gathered and slot != was_open:
                    slots[was_open - 1][gathered] += alpha[before] * mass
                gathered = (word, *gathered) if slot == was_open else (word,)
                if slot != max(column, 1):
                    slots[slot - 1][gathered] += alpha[before] * mass
                    gathered = ()
            beta[before][column, gathered] += mass
    for (column, gathered), suffix in beta[edges[0][1]].items():
        if gathered:
            slots[max(column, 1) - 1][gathered] += suffix
    return [{**slot, (): null} if (null := 1 - sum(slot.values())) > ROUNDING else {**slot} for slot in slots]


def next_row(primary: Sequence[int], row: Row, word: int) -> Row:
    """Return the row after reading one more word."""
    new = [row[0] + 1]
    for diagonal, above, wanted in zip(row, row[1:], primary, strict=False):
        new.append(min(diagonal + (word != wanted), above + 1, new[-1] + 1))
    return tuple(new)


def _expand(
    lattice: Lattice, choice: list[float], start: Row, advance: Callable[[Row, int], Row], max_rows: int
) -> tuple[dict[State, float], list[tuple[int, State, State]]]:
    """Return the probability of reaching each state, and (arc, from, to) in topological order."""
    offsets, dst, words = arc_offsets(lattice).tolist(), lattice.dst.tolist(), lattice.word.tolist()
    arrived: list[dict[Row, float]] = [defaultdict(float) for _ in range(lattice.num_nodes)]
    arrived[0][start] = 1.0
    alpha: dict[State, float] = {}
    joins: dict[State, State] = {}
    edges, relative = [], cache(_relative)
    for node, rows in enumerate(arrived):
        kept: dict[Row, float] = defaultdict(float)
        for row, nearest in _merge_rows(rows, max_rows).items():
            joins[node, row] = node, nearest
            kept[nearest] += rows[row]
        for row, mass in kept.items():
            alpha[node, row] = mass
            for arc in range(offsets[node], offsets[node + 1]):
                new = row if words[arc] == NO_WORD else relative(advance(row, words[arc]))
                arrived[dst[arc]][new] += mass * choice[arc]
                edges.append((arc, (node, row), (dst[arc], new)))
    return alpha, [(arc, before, joins[after]) for arc, before, after in edges]


def _relative(row: Row) -> Row:
    least = min(row)
    return tuple(distance - least for distance in row)


def _merge_rows(mass: dict[Row, float], most: int) -> dict[Row, Row]:
    """Map each row to one of the likeliest. Cheap columns count most, as alignments pass through them."""
    if len(mass) <= most:
        return {row: row for row in mass}
    rows = sorted(mass, key=mass.__getitem__, reverse=True)
    nearness = np.exp(-np.array(rows))
    nearest = abs(nearness[:, None] - nearness[:most]).sum(2).argmin(1)
    return {row: rows[index] for row, index in zip(rows, nearest.tolist(), strict=True)}


def _trace(primary: Sequence[int], row: Row, new: Row, word: int, column: int) -> tuple[int, int]:
    """Trace back over one word. Return its slot, counted from 1, and the column before it."""
    while True:
        if column and new[column] == row[column - 1] + (word != primary[column - 1]):
            return column, column - 1
        if new[column] == row[column] + 1:
            return max(column, 1), column
        column -= 1
