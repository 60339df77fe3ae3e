"""The phonetic decision tree that ties states."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

LEAF, LEFT, CENTRE, RIGHT = -1, 0, 1, 2


@dataclass(frozen=True, eq=False)
class DecisionTree:
    """A binary tree for each step of each phone. A node asks whether one phone of three is in a set."""

    root: Int[np.ndarray, "phones steps"]  # -1 past the phone's length; phones may share a root
    asks: Int[np.ndarray, " nodes"]  # LEFT, CENTRE, RIGHT or LEAF
    members: Bool[np.ndarray, "nodes phones+1"]  # the last column is the utterance's edge
    yes: Int[np.ndarray, " nodes"]
    no: Int[np.ndarray, " nodes"]
    state: Int[np.ndarray, " nodes"]  # a leaf's tied state

    def lookup(
        self, triphones: Int[np.ndarray, "count 3"], step: Int[np.ndarray, " count"] | int
    ) -> Int[np.ndarray, " count"]:
        """Return the tied states of (left, centre, right) phones, or -1. A neighbour of -1 is the edge."""
        node = self.root[triphones[:, CENTRE], step]
        todo = np.flatnonzero(node >= 0)
        while (todo := todo[self.asks[node[todo]] != LEAF]).size:
            at = node[todo]
            node[todo] = np.where(self.members[at, triphones[todo, self.asks[at]]], self.yes[at], self.no[at])
        return np.where(node >= 0, self.state[node], -1)
