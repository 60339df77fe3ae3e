"""From Kaldi's tree to ours, and to the tied states of every phone in every context."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from mbrjax.acoustic.tree import CENTRE, LEAF, DecisionTree
from mbrjax.formats.kaldi.transitions import Topology
from mbrjax.formats.kaldi.tree import PDF_CLASS, KaldiTree
from mbrjax.limits import MAX_TRIPHONES

EDGE_ID = 0  # the phone id beyond an utterance's ends


class Tying(NamedTuple):
    context: Int[np.ndarray, " phones"]
    hmm_of: Int[np.ndarray, "contexts phones contexts"]
    phone: Int[np.ndarray, " hmms"]
    states: Int[np.ndarray, "hmms steps"]


def fits_triphones(tree: KaldiTree) -> bool:
    """Whether the tree looks no further than a phone's two neighbours."""
    return tree.centre <= 1 and tree.width - tree.centre <= 2


def _children(tree: KaldiTree) -> list[list[int]]:
    children: list[list[int]] = []
    finished: list[int] = []
    for index in reversed(range(len(tree.nodes))):
        children.append([finished.pop() for _ in range(tree.nodes[index].num_children)])
        finished.append(index)
    return children[::-1]


def to_decision_tree(tree: KaldiTree, topology: Topology) -> DecisionTree:
    """Answer the questions about the central phone and the step, which leaves those about the neighbours."""
    ids = sorted(topology.entry_of)
    children, members = _children(tree), [frozenset(node.members) for node in tree.nodes]
    nodes: dict[tuple[int, frozenset[int], int, int, int], int] = {}

    def add(
        asks: int, values: frozenset[int] = frozenset(), yes: int = -1, no: int = -1, state: int = -1
    ) -> int:
        return (
            yes
            if asks != LEAF and yes == no
            else nodes.setdefault((asks, values, yes, no, state), len(nodes))
        )

    def descend(index: int, known: dict[int, int]) -> int:
        while (node := tree.nodes[index]).num_children and node.number in known:
            value = known[node.number]
            child = int(value not in members[index]) if node.kind == "SE" else value
            if not 0 <= child < node.num_children:
                return add(LEAF)
            index = children[index][child]
        if not node.num_children:
            return add(LEAF, state=node.number if node.kind == "CE" else -1)
        asks = CENTRE + node.number - tree.centre
        below = [descend(child, known) for child in children[index]]
        if node.kind == "SE":
            return add(asks, members[index], *below)
        otherwise = add(LEAF)
        for value, answer in enumerate(below):
            otherwise = add(asks, frozenset([value]), answer, otherwise)
        return otherwise

    root = np.full((len(ids), max(map(len, topology.entries)) - 1), -1, np.int32)
    for phone, phone_id in enumerate(ids):
        for step, state in enumerate(topology.states(phone_id)[:-1]):
            root[phone, step] = descend(0, {tree.centre: phone_id, PDF_CLASS: state.pdf_class})
    asks, sets, yes, no, states = zip(*nodes, strict=True)
    rows = {values: [phone_id in values for phone_id in [*ids, EDGE_ID]] for values in set(sets)}
    number = {values: index for index, values in enumerate(rows)}
    table = np.array(list(rows.values()))[[number[values] for values in sets]]
    asked, if_yes, if_no, state = np.array([asks, yes, no, states], np.int32)
    return DecisionTree(root, asked, table, if_yes, if_no, state)


def random_keys(count: int) -> Int[np.ndarray, " count"]:
    """Return a key for each of some items. A set is known by the sum of its items' keys, as by a hash."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, count)


def _alike(answers: Bool[np.ndarray, "questions phones"], keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the phones that answer alike. Return one of each group, and each phone's group."""
    return np.unique(keys[: len(answers)] @ answers, return_index=True, return_inverse=True)[1:]


def _nodes_under(roots: Sequence[int], yes: list[int], no: list[int]) -> list[int]:
    seen, todo = set(), list(roots)
    while todo:
        if (node := todo.pop()) >= 0 and node not in seen:
            seen.add(node)
            todo += yes[node], no[node]
    return list(seen)


def tabulate(tree: DecisionTree) -> Tying | None:
    """List each phone's HMMs, unless there are too many triphones.

    The tree is asked once for each pair of neighbours that it can tell apart.
    """
    num_phones, num_steps = tree.root.shape
    keys = random_keys(max(len(tree.asks), num_steps))
    speaks_for, context = _alike(tree.members[:, :-1], keys)
    speaks_for = np.concatenate([[num_phones], speaks_for])  # the edge has the first class to itself
    if num_phones * len(speaks_for) ** 2 > MAX_TRIPHONES:
        return None
    hmm_of = np.empty((len(speaks_for), num_phones, len(speaks_for)), np.int32)
    yes, no = tree.yes.tolist(), tree.no.tolist()

    grids, groups = [], []
    for phone, roots in enumerate(tree.root.tolist()):
        nodes = np.array(_nodes_under(roots, yes, no))
        (lefts, left), (rights, right) = (
            _alike(tree.members[nodes[tree.asks[nodes] == side]][:, speaks_for], keys) for side in (0, 2)
        )
        columns = np.broadcast_arrays(speaks_for[lefts, None], phone, speaks_for[rights])
        grids.append(np.stack(columns, axis=-1).reshape(-1, 3))
        groups.append((left, right))
    triphones = np.concatenate(grids)
    states = np.stack([tree.lookup(triphones, step) for step in range(num_steps)], axis=1)
    phones = triphones[:, CENTRE]
    answered = np.flatnonzero(((states >= 0) == (tree.root[phones] >= 0)).all(axis=1))
    signature = states[answered] @ keys[:num_steps] + phones[answered]
    _, first, hmm_of_answered = np.unique(signature, return_index=True, return_inverse=True)
    hmm = np.full(len(triphones), -1, np.int32)
    hmm[answered] = hmm_of_answered
    start = 0
    for phone, (grid, (left, right)) in enumerate(zip(grids, groups, strict=True)):
        hmm_of[:, phone] = hmm[start : start + len(grid)].reshape(left.max() + 1, -1)[:, right][left]
        start += len(grid)
    return Tying((context + 1).astype(np.int32), hmm_of, phones[answered[first]], states[answered[first]])
