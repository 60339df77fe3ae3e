"""N-grams as a tree in flat arrays, for looking up many at once."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO

ROOT = 0  # the empty history


class Trie:
    """A node for each given n-gram and each prefix of one, ordered by length, then parent, then word.

    `tables[n - 1]` has a row of word ids for each n-gram, and `nodes[n - 1]` gives those rows' nodes.
    The scores start empty, and the caller fills them.
    """

    def __init__(self, tables: Sequence[Int[np.ndarray, "_ngrams _length"]], num_words: int) -> None:
        self._stride = max(num_words, 1)
        self.nodes = [np.full(len(table), ROOT, np.int32) for table in tables]
        self.levels: list[slice] = []
        keys, first = [np.array([-1])], 1
        for column in range(len(tables)):
            longer = range(column, len(tables))
            wanted = [self._key(self.nodes[n], tables[n][:, column]) for n in longer]
            level = np.sort(np.concatenate(wanted))
            level = level[np.diff(level, prepend=-1) > 0]
            for n, key in zip(longer, wanted, strict=True):
                self.nodes[n] = (first + _search(level, key)).astype(np.int32)
            keys.append(level)
            self.levels.append(slice(first, first + len(level)))
            first += len(level)
        self._keys = np.concatenate(keys)
        self.parent = (self._keys // self._stride).astype(np.int32)  # -1 for the root
        self.word = (self._keys % self._stride).astype(np.int32)
        self.log_prob = np.full(first, LOG_ZERO, np.float32)
        self.log_backoff = np.zeros(first, np.float32)
        self.suffix = np.full(first, ROOT, np.int32)  # the longest proper suffix that is a node
        self.suffix[ROOT] = -1
        for nodes in self.levels[1:]:
            self.suffix[nodes] = self.follow(self.suffix[self.parent[nodes]], self.word[nodes])[0]

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, node: Int[np.ndarray, " n"], word: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return node.astype(np.int64) * self._stride + word

    def follow(
        self, history: Int[np.ndarray, " n"], word: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return the node that each word leads to from its history, and its backed-off log-probability."""
        node = np.full(len(history), ROOT, np.int32)
        log_prob = np.zeros(len(history), np.float32)
        open_rows = np.arange(len(history))
        while len(open_rows):
            key = self._key(history, word[open_rows])
            place = np.minimum(_search(self._keys, key), len(self) - 1)
            found = self._keys[place] == key
            node[open_rows[found]] = place[found]
            log_prob[open_rows[~found]] += self.log_backoff[history[~found]]
            backs_off = ~found & (history != ROOT)
            open_rows, history = open_rows[backs_off], self.suffix[history[backs_off]]
        return node, log_prob + self.log_prob[node]

    def lower_order(self, nodes: slice | Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Return the log-probability of each node's word after a history one word shorter."""
        return self.follow(self.suffix[self.parent[nodes]], self.word[nodes])[1]

    def interpolate(self) -> None:
        """Add to each n-gram's probability its share of the lower order's, giving the back-off form."""
        for level in self.levels[1:]:
            share = self.log_backoff[self.parent[level]] + self.lower_order(level)
            self.log_prob[level] = np.logaddexp(self.log_prob[level], share)

    def sum_children(self, nodes: slice, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " nodes"]:
        """Add up the values of some nodes at their parents."""
        return np.bincount(self.parent[nodes], values, len(self))


def _search(ordered: Int[np.ndarray, " keys"], wanted: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Do `searchsorted` in increasing order, which spares millions of cache misses."""
    order = np.argsort(wanted)
    place = np.empty(len(wanted), np.intp)
    place[order] = np.searchsorted(ordered, wanted[order])
    return place
