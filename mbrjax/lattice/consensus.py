"""Consensus decoding: the words with the least expected edit distance to a lattice's paths.

The method is that of Xu, Povey, Mangu and Zhu (2011), and of Kaldi's lattice-mbr-decode.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import best_arcs, forward_scores

MAX_ITERATIONS = 100
INSERTION = 1 + float(np.float32(1e-5))  # so that a word takes an empty slot if it can, and is counted there
GAP = 0  # NO_WORD's place among the lattice's sorted words
PAIRED, INSERTED, DELETED = range(3)


@dataclass(frozen=True)
class Candidate:
    """A word, or NO_WORD, in one slot. Its times are in frames, and are means over the paths."""

    word: int
    posterior: float
    start: float
    end: float


@dataclass(frozen=True)
class Consensus:
    best: tuple[Candidate, ...]  # the words chosen, whose posteriors are their confidences; none overlap
    network: tuple[tuple[Candidate, ...], ...]  # the confusion network: each slot's candidates, best first
    risk: float  # an upper bound on the expected number of word errors

    @property
    def words(self) -> list[int]:
        return [candidate.word for candidate in self.best]


def consensus(lattice: Lattice, scores: Float[np.ndarray, " arcs"]) -> Consensus:
    """Start from the best path. Align all paths to it, take each slot's likeliest word, and repeat.

    Rounding decides between equally good alignments. With float32 scores it falls as Kaldi's does.
    """
    vocabulary = np.union1d(lattice.word, [NO_WORD])
    word = np.searchsorted(vocabulary, lattice.word)
    forward = forward_scores(lattice, scores, summed=True)
    share = np.exp(forward[lattice.src] + scores - forward[lattice.dst])  # of the paths into its end node
    chosen = word[best_arcs(lattice, scores)]
    for _ in range(MAX_ITERATIONS):
        slots = np.full(2 * np.count_nonzero(chosen) + 1, GAP)  # an empty slot on each side of each word
        slots[1::2] = chosen[chosen != GAP]
        risk, sums = _align(lattice, word, share, slots, len(vocabulary))
        posterior = sums[:, :, 0]
        better = posterior.max(axis=1) > posterior[np.arange(len(slots)), slots]
        chosen = np.where(better, posterior.argmax(axis=1), slots)
        if not better.any():
            break

    def candidate(slot: int, index: int) -> Candidate:
        mass, start, end = sums[slot, index].tolist()
        return Candidate(int(vocabulary[index]), min(mass, 1.0), start / mass, end / mass)

    network = tuple(
        tuple(candidate(slot, index) for index in np.argsort(-row, kind="stable")[: np.count_nonzero(row)])
        for slot, row in enumerate(posterior)
    )
    best = [candidate(slot, index) for slot, index in enumerate(chosen) if index != GAP]
    return Consensus(_without_overlaps(best), network, risk)


def _without_overlaps(words: list[Candidate]) -> tuple[Candidate, ...]:
    """Where two neighbours overlap, share the time that they span in proportion to their durations."""
    for index in range(1, len(words)):
        first, second = words[index - 1 : index + 1]
        if first.end > second.start:
            start = max(min(first.start, second.start), words[index - 2].end if index > 1 else 0.0)
            end, duration = max(first.end, second.end), first.end - first.start
            middle = start + (end - start) * duration / (duration + second.end - second.start or 1.0)
            words[index - 1] = replace(first, start=start, end=middle)
            words[index] = replace(second, start=middle, end=end)
    return tuple(words)


def _align(
    lattice: Lattice,
    word: Int[np.ndarray, " arcs"],
    share: Float[np.ndarray, " arcs"],
    slots: Int[np.ndarray, " slots"],
    num_words: int,
) -> tuple[float, Float[np.ndarray, "slots words 3"]]:
    """Return the risk, and for each word in each slot its posterior, and that times its start and its end."""
    src, dst, frame = (column.astype(np.int32) for column in (lattice.src, lattice.dst, lattice.node_frame))
    distance = np.zeros((lattice.num_nodes, len(slots) + 1))
    distance[0, 1:] = np.cumsum(slots != GAP)
    edits = np.full((lattice.num_arcs, len(slots) + 1), INSERTED, np.int8)
    _expected_distances(src, dst, word, share, slots, distance, edits)

    flow, sums = np.zeros_like(distance), np.zeros((len(slots), num_words, 3))
    flow[-1, -1] = 1.0
    _trace_back(src, dst, word, share, frame, edits, flow, sums)
    before_start = np.cumsum(flow[0, :0:-1])[::-1]  # slots that are passed over before any arc
    sums[:, GAP] += np.outer(before_start, [1, frame[0], frame[0]])
    return float(distance[-1, -1]), sums


@njit(cache=True, nogil=True)
def _expected_distances(
    src: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    share: np.ndarray,
    slots: np.ndarray,
    distance: np.ndarray,
    edits: np.ndarray,
) -> None:
    """Make `distance[node, n]` the mean edit distance of the paths to the node from the first n slots."""
    for arc in range(len(src)):
        insertion = 0.0 if word[arc] == GAP else INSERTION
        least = distance[src[arc], 0] + insertion
        distance[dst[arc], 0] += share[arc] * least
        for n in range(1, len(slots) + 1):
            deleted = least + (slots[n - 1] != GAP)
            inserted = distance[src[arc], n] + insertion
            least, edit = distance[src[arc], n - 1] + (word[arc] != slots[n - 1]), PAIRED
            if inserted < least:
                least, edit = inserted, INSERTED
            if deleted < least:
                least, edit = deleted, DELETED
            edits[arc, n] = edit
            distance[dst[arc], n] += share[arc] * least


@njit(cache=True, nogil=True)
def _trace_back(
    src: np.ndarray,
    dst: np.ndarray,
    word: np.ndarray,
    share: np.ndarray,
    frame: np.ndarray,
    edits: np.ndarray,
    flow: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Send the probability back along the edits, and add up what passes through each slot."""
    for arc in range(len(src) - 1, -1, -1):
        mass = 0.0
        for n in range(len(sums), -1, -1):
            mass += share[arc] * flow[dst[arc], n]
            if edits[arc, n] == INSERTED:
                flow[src[arc], n] += mass
                mass = 0.0
            elif mass > 0.0:
                paired = edits[arc, n] == PAIRED
                label, start = (word[arc], frame[src[arc]]) if paired else (GAP, frame[dst[arc]])
                sums[n - 1, label, 0] += mass
                sums[n - 1, label, 1] += mass * start
                sums[n - 1, label, 2] += mass * frame[dst[arc]]
                if paired:
                    flow[src[arc], n - 1] += mass
                    mass = 0.0
