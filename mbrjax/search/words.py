"""From the lattice of phones that search leaves to a lattice of words."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import best_of_each, offsets_of, row_of_items, take_rows
from mbrjax.lattice.lattice import Lattice
from mbrjax.search.acoustics import Emissions, HmmTables
from mbrjax.search.graph import SearchGraph
from mbrjax.search.segments import Segments, align_segments
from mbrjax.search.spellings import Spellings
from mbrjax.search.tokens import PhoneLattice

_ROUNDING = 1e-3  # a path's loss is summed here in another order than in search


class _Paths(NamedTuple):
    """Runs of links that begin at a word boundary."""

    start: Int[np.ndarray, " paths"]  # in the word lattice
    node: Int[np.ndarray, " paths"]  # reached in the phone lattice
    trie: Int[np.ndarray, " paths"]
    slack: Float[np.ndarray, " paths"]
    acoustic: Float[np.ndarray, " paths"]
    history: Int[np.ndarray, " paths"]  # the last link's place in a list of (link, history before it)

    def take(self, rows: np.ndarray) -> "_Paths":
        return _Paths(*(column[rows] for column in self))


def word_lattice(
    phones: PhoneLattice,
    graph: SearchGraph,
    spellings: Spellings,
    tables: HmmTables,
    emissions: Emissions,
    lattice_beam: float,
) -> Lattice:
    """Return every word that the phones spell, homophones too, with no language model scores.

    Word boundaries at one frame and with one phonetic context are joined, whatever the words before them.
    """
    label = graph.arc_label[phones.arc]
    start, end = phones.frame[phones.src], phones.frame[phones.dst]
    hmm, num_frames = graph.arc_hmm[phones.arc], np.int64(phones.frame[-1])
    key = ((start * (num_frames + 1) + end) * len(tables.states) + hmm) * spellings.num_labels + label
    _, example, segment = np.unique(key, return_index=True, return_inverse=True)
    segments = Segments(start[example], end[example], np.arange(len(example) + 1), hmm[example])
    acoustic, marks = align_segments(segments, label[example] // 2, tables, emissions)

    is_boundary = phones.frame == 0
    is_boundary[phones.dst[label % 2 == 1]] = True
    boundaries = np.flatnonzero(is_boundary)
    frame = phones.frame[boundaries].astype(np.int64)
    context = np.where(frame > 0, graph.context[phones.junction[boundaries]] + 1, 0)
    keys, number = np.unique(frame << 32 | context, return_inverse=True)
    word_node = np.full(len(phones.frame), -1)
    word_node[boundaries] = number

    paths, history = _spell(phones, word_node, label, acoustic[segment], spellings, lattice_beam)
    arc_key = (paths.start * len(keys) + word_node[paths.node]) * len(spellings.leaf_offsets) + paths.trie
    paths = paths.take(best_of_each(arc_key, paths.acoustic))
    offsets, leaves = take_rows(spellings.leaf_offsets, paths.trie)
    paths, spelling = paths.take(row_of_items(offsets)), spellings.leaf_spelling[leaves]
    link_offsets, links = _trace(paths.history, history)
    return Lattice(
        node_frame=(keys >> 32).astype(np.int32),
        src=paths.start.astype(np.int32),
        dst=word_node[paths.node].astype(np.int32),
        word=spellings.word[spelling],
        acoustic=(paths.acoustic + spellings.log_tee[spelling]).astype(np.float32),
        lm=np.zeros(len(spelling), np.float32),
        pronunciation=spellings.log_prob[spelling],
        marks=replace(marks.take(segment[links]), phone_offsets=link_offsets),
    )


def _spell(
    phones: PhoneLattice,
    word_node: Int[np.ndarray, " nodes"],
    label: Int[np.ndarray, " links"],
    acoustic: Float[np.ndarray, " links"],
    spellings: Spellings,
    lattice_beam: float,
) -> tuple[_Paths, Int[np.ndarray, "2 entries"]]:
    """Extend paths from all boundaries, a phone at a time, and return those that complete a word."""
    by_src = np.argsort(phones.src, kind="stable")
    out_offsets = offsets_of(np.bincount(phones.src, minlength=len(word_node)))
    node = np.flatnonzero(word_node >= 0)
    zeros = np.zeros(len(node))
    paths = _Paths(word_node[node], node, np.zeros_like(node), zeros, zeros, np.full_like(node, -1))
    words, history, num_entries = [], [], 0
    while len(paths.node):
        offsets, link = take_rows(out_offsets, paths.node)
        parent, link = row_of_items(offsets), by_src[link]
        node, slack = phones.dst[link], paths.slack[parent] + phones.slack[link]
        step = paths.trie[parent] * spellings.num_labels + label[link]
        trie = spellings.trie_child[np.searchsorted(spellings.trie_keys, step)]
        paths = _Paths(
            paths.start[parent],
            node,
            trie,
            slack,
            paths.acoustic[parent] + acoustic[link],
            paths.history[parent],
        )
        kept = np.flatnonzero(slack + phones.loss[node] <= lattice_beam + _ROUNDING)
        key = (paths.start * len(word_node) + node) * len(spellings.leaf_offsets) + trie
        kept = kept[best_of_each(key[kept], -slack[kept])]
        history.append((link[kept], paths.history[kept]))
        paths = paths.take(kept)._replace(history=num_entries + np.arange(len(kept)))
        num_entries += len(kept)
        ends_word = word_node[paths.node] >= 0
        words.append(paths.take(ends_word))
        paths = paths.take(~ends_word)
    return _Paths(*map(np.concatenate, zip(*words, strict=True))), np.concatenate(history, axis=1)


def _trace(
    last: Int[np.ndarray, " paths"], history: Int[np.ndarray, "2 entries"]
) -> tuple[Int[np.ndarray, " paths+1"], Int[np.ndarray, " items"]]:
    """Return each path's links in order, with their offsets."""
    link, earlier = history
    steps = [last]
    while (previous := np.where(steps[-1] >= 0, earlier[steps[-1]], -1)).max() >= 0:
        steps.append(previous)
    entries = np.stack(steps[::-1], axis=1)
    return offsets_of((entries >= 0).sum(axis=1)), link[entries[entries >= 0]]
