"""Add the reference's paths to a lattice, so that the truth is always among the competitors."""

from typing import Any

import numpy as np

from mbrjax.lattice.build import build_lattice, concatenate_marks
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_offsets

Nodes = frozenset[int]


def merge_reference(lattice: Lattice, reference: Lattice) -> Lattice:
    """Return the lattice's paths, and those of the reference that it lacks. Both need the same LM's scores.

    Paths are the same if their words, phones and word times are. One that is a frame off is another path:
    errors are measured from times, so only the very same times are sure to have no error.

    New paths meet the old ones only at the first and last nodes. So none is made of parts of both, which
    could put a phone or a word in a context that it was not scored in.
    """
    if lattice.num_frames != reference.num_frames:
        raise ValueError(f"the lattice has {lattice.num_frames} frames, its reference {reference.num_frames}")
    if (lattice.marks is None) != (reference.marks is None):
        raise ValueError("only one of the lattice and its reference has marks")
    missing = _missing_paths(lattice, reference)
    if missing is None:
        return lattice
    marks = concatenate_marks([lattice.marks, missing.marks]) if lattice.marks and missing.marks else None
    per_arc = ("src", "dst", "word", "acoustic", "lm", "pronunciation")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(lattice, name), getattr(missing, name)]) for name in per_arc
    }
    return build_lattice(
        missing.node_frame,
        **columns,
        marks=marks,
        start=0,
        finals=[lattice.num_nodes - 1],
        transitions_in_lm=lattice.transitions_in_lm,
    )


def _missing_paths(lattice: Lattice, reference: Lattice) -> Lattice | None:
    """Return the reference's paths that the lattice lacks, on the lattice's nodes and new ones after them.

    A reference node gets a copy for each set of lattice nodes that its prefixes lead to. Arcs that would
    finish a path of the lattice are left out, which leaves dead ends.
    """
    follower, last = _Follower(lattice), lattice.num_nodes - 1
    copies: list[dict[Nodes, int]] = [{} for _ in range(reference.num_nodes)]
    copies[0][follower.close({0})] = 0
    frames, arcs = [], []
    for arc, (src, dst) in enumerate(zip(reference.src.tolist(), reference.dst.tolist(), strict=True)):
        for nodes, copy in copies[src].items():
            reached = follower.follow(nodes, reference, arc)
            if dst < reference.num_nodes - 1:
                if reached not in copies[dst]:
                    frames.append(reference.node_frame[dst])
                    copies[dst][reached] = last + len(frames)
                arcs.append((arc, copy, copies[dst][reached]))
            elif last not in reached:
                arcs.append((arc, copy, last))
    if all(dst != last for _, _, dst in arcs):
        return None
    taken, new_src, new_dst = np.array(arcs).T
    node_frame = np.concatenate([lattice.node_frame, np.array(frames, np.int32)])
    return reference.rewire(taken, new_src, new_dst, node_frame)


class _Follower:
    """Walks a lattice along another's arcs. It looks only at the few arcs that leave the nodes it is at."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.offsets = arc_offsets(lattice)
        self.end_frame = lattice.node_frame[lattice.dst]

    def follow(self, nodes: Nodes, other: Lattice, arc: int) -> Nodes:
        word, end_frame = other.word[arc], other.node_frame[other.dst[arc]]
        if word == NO_WORD and end_frame == other.node_frame[other.src[arc]]:
            return nodes
        alike = [match for node in nodes for match in self._arcs(node, word, end_frame)]
        phones = _phones(other, arc)
        return self.close({int(self.lattice.dst[a]) for a in alike if _phones(self.lattice, a) == phones})

    def close(self, nodes: set[int]) -> Nodes:
        """Add the nodes that are reached by arcs with no word and no duration."""
        pending = list(nodes)
        while pending:
            node = pending.pop()
            joined = self.lattice.dst[self._arcs(node, NO_WORD, self.lattice.node_frame[node])]
            pending += set(joined.tolist()) - nodes
            nodes.update(pending)
        return frozenset(nodes)

    def _arcs(self, node: int, word: int, end_frame: int) -> np.ndarray:
        out = slice(self.offsets[node], self.offsets[node + 1])
        return out.start + np.flatnonzero(
            (self.lattice.word[out] == word) & (self.end_frame[out] == end_frame)
        )


def _phones(lattice: Lattice, arc: int) -> list[int]:
    marks = lattice.marks
    return marks.phone[marks.phone_offsets[arc] : marks.phone_offsets[arc + 1]].tolist() if marks else []
