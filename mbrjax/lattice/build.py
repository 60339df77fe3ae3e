"""Make a lattice out of a graph whose nodes and arcs come in any order."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.arrays import offsets_of
from mbrjax.errors import InputError
from mbrjax.lattice.lattice import NO_WORD, Lattice, Marks
from mbrjax.lattice.prune import connected_arcs


def build_lattice(
    node_frame: Int[np.ndarray, " nodes"],
    src: Int[np.ndarray, " arcs"],
    dst: Int[np.ndarray, " arcs"],
    word: Int[np.ndarray, " arcs"],
    acoustic: Float[np.ndarray, " arcs"],
    lm: Float[np.ndarray, " arcs"],
    pronunciation: Float[np.ndarray, " arcs"] | None = None,
    marks: Marks | None = None,
    *,
    start: int,
    finals: Sequence[int] | Int[np.ndarray, " finals"],
    transitions_in_lm: bool = False,
    name: str = "the lattice",
) -> Lattice:
    """Sort nodes by time, drop what is on no path from `start` to a final node, and leave one last node.

    Several final nodes are joined by NO_WORD arcs. `name` begins the message of an InputError.
    """
    ends, last = np.unique(np.asarray(finals, np.int64)), len(node_frame)
    named = np.concatenate([src, dst, ends, [start]])
    if named.min() < 0 or named.max() >= last:
        raise InputError(f"{name} refers to a node that it does not have")
    if np.isnan(acoustic).any() or np.isnan(lm).any():
        raise InputError(f"{name} has a score that is not a number")

    def extend(values: np.ndarray, fill: np.ndarray | int, dtype: type) -> np.ndarray:
        return np.concatenate([values, np.broadcast_to(fill, len(ends))]).astype(dtype)

    graph = Lattice(
        np.append(node_frame, np.max(node_frame)).astype(np.int32),
        extend(src, ends, np.int32),
        extend(dst, last, np.int32),
        extend(word, NO_WORD, np.int32),
        extend(acoustic, 0, np.float32),
        extend(lm, 0, np.float32),
        extend(np.zeros(len(src)) if pronunciation is None else pronunciation, 0, np.float32),
        transitions_in_lm=transitions_in_lm,
    )
    order = topological_order(graph.src, graph.dst, last + 1, name)
    # No path returns to the start, so what precedes it can go, and so can what follows the last node.
    order = order[np.flatnonzero(order == start)[0] : np.flatnonzero(order == last)[0] + 1]
    ordered, arcs = _renumber(graph, np.arange(graph.num_arcs), order)
    arcs = arcs[connected_arcs(ordered, np.ones(len(arcs), bool))] if len(arcs) else arcs
    if not len(arcs):
        raise InputError(f"{name} has no path from its start to an end")

    joining = arcs[graph.dst[arcs] == last]
    end_frames = graph.node_frame[graph.src[joining]]
    graph.node_frame[last] = end_frames.max()
    if marks and end_frames.min() < end_frames.max():
        raise InputError(f"{name} has paths of both {end_frames.min()} and {end_frames.max()} frames")
    if np.any(graph.node_frame[graph.dst[arcs]] < graph.node_frame[graph.src[arcs]]):
        raise InputError(f"{name} has an arc that ends before it starts")
    if len(joining) == 1 and len(arcs) > 1:
        arcs = arcs[arcs != joining[0]]
    order = order[np.isin(order, np.concatenate([graph.src[arcs], graph.dst[arcs]]))]
    lattice, arcs = _renumber(graph, arcs, order[np.argsort(graph.node_frame[order], kind="stable")])
    if marks:
        marks = replace(marks, phone_offsets=extend(marks.phone_offsets, marks.phone_offsets[-1], np.int32))
    return replace(lattice, marks=marks.take(arcs) if marks else None)


def concatenate_marks(parts: Sequence[Marks]) -> Marks:
    """Return the marks of all the parts' arcs, one part after another."""

    def join(name: str) -> np.ndarray:
        arrays = [getattr(part, name) for part in parts]
        if name.endswith("_offsets"):
            return offsets_of(np.concatenate([np.diff(offsets) for offsets in arrays]))
        return np.concatenate(arrays)

    return Marks(*(join(field.name) for field in fields(Marks)))


def topological_order(
    src: Int[np.ndarray, " arcs"], dst: Int[np.ndarray, " arcs"], num_nodes: int, name: str = "the lattice"
) -> Int[np.ndarray, " nodes"]:
    """Return the nodes in an order in which every arc leads forward."""
    offsets = offsets_of(np.bincount(src, minlength=num_nodes))
    unseen = np.bincount(dst, minlength=num_nodes)
    order, sources = np.empty(num_nodes, np.int32), np.flatnonzero(unseen == 0)
    order[: len(sources)] = sources
    successors = dst[np.argsort(src, kind="stable")].astype(np.int32)
    if _visit(offsets, successors, unseen, order, len(sources)) < num_nodes:
        raise InputError(f"{name} has a cycle")
    return order


def _renumber(
    graph: Lattice, arcs: Int[np.ndarray, " given"], order: Int[np.ndarray, " new_nodes"]
) -> tuple[Lattice, Int[np.ndarray, " kept"]]:
    """Keep the nodes in `order` and these arcs between them. Also return where the arcs came from."""
    number = np.full(graph.num_nodes, -1)
    number[order] = np.arange(len(order))
    src, dst = number[graph.src], number[graph.dst]
    arcs = arcs[(src[arcs] >= 0) & (dst[arcs] >= 0)]
    arcs = arcs[np.argsort(src[arcs], kind="stable")]
    return graph.rewire(arcs, src[arcs], dst[arcs], graph.node_frame[order]), arcs


@njit(cache=True, nogil=True)
def _visit(offsets: np.ndarray, dst: np.ndarray, unseen: np.ndarray, order: np.ndarray, count: int) -> int:
    """Append to `order` each node whose incoming arcs have all been seen (Kahn 1962)."""
    done = 0
    while done < count:
        for arc in range(offsets[order[done]], offsets[order[done] + 1]):
            unseen[dst[arc]] -= 1
            if unseen[dst[arc]] == 0:
                order[count] = dst[arc]
                count += 1
        done += 1
    return count
