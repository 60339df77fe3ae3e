"""State tying by a phonetic decision tree (Young, Odell and Woodland 1994)."""

import heapq
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import EDGE_CONTEXT, PhoneSet, Position
from mbrjax.acoustic.tree import CENTRE, LEAF, LEFT, RIGHT, DecisionTree
from mbrjax.arrays import offsets_of
from mbrjax.estimate.questions import context_questions, gaussian_fit, pool
from mbrjax.estimate.topology import SPEECH_STEPS

POSITION_QUESTIONS = np.array([(False, False, *rest) for rest in product((False, True), repeat=3)][1:])


@dataclass(frozen=True, eq=False)
class UnitMoments:
    """The moments of the frames of each *unit* that was seen: a step of a phone between two contexts."""

    left: Int[np.ndarray, " units"]
    phone: Int[np.ndarray, " units"]
    right: Int[np.ndarray, " units"]
    step: Int[np.ndarray, " units"]
    moments: Float[np.ndarray, "units width"]


class _Splitter:
    """Finds the best question for a set of units. LEFT and RIGHT ask of contexts, CENTRE of positions."""

    def __init__(self, units: UnitMoments, phones: PhoneSet, floor: np.ndarray, min_count: float) -> None:
        self.moments, self.floor, self.min_count = units.moments, floor, min_count
        num_contexts = phones.context.max() + 1
        cell = phones.context[units.phone] * SPEECH_STEPS + np.minimum(units.step, SPEECH_STEPS - 1)
        by_context = pool(units.moments, cell, num_contexts * SPEECH_STEPS)
        sets = context_questions(by_context.reshape(num_contexts, SPEECH_STEPS, -1), floor)
        # A unit has three attributes, numbered in one range, and a question is a set of attributes.
        self.attributes = np.column_stack(
            [
                units.left,
                num_contexts + phones.position[units.phone],
                num_contexts + len(Position) + units.right,
            ]
        )
        self.asks = np.repeat([LEFT, CENTRE, RIGHT], [len(sets), len(POSITION_QUESTIONS), len(sets)])
        self.questions = block_diag(sets, POSITION_QUESTIONS, sets)
        self.sparse_questions = csr_array(self.questions, dtype=np.float64)
        about_neighbour = sets[:, np.append(phones.context, EDGE_CONTEXT)]
        about_centre = POSITION_QUESTIONS[:, np.append(phones.position, Position.ANY)]
        self.members = np.concatenate([about_neighbour, about_centre, about_neighbour])

    def best(self, units: Int[np.ndarray, " units"]) -> tuple[float, int]:
        """Return the greatest gain in log-likelihood, or 0 if no split is allowed, and its question."""
        moments = self.moments[units]
        whole = moments.sum(axis=0)
        by_attribute = sum(pool(moments, side, self.questions.shape[1]) for side in self.attributes[units].T)
        yes = self.sparse_questions @ by_attribute
        allowed = np.flatnonzero(np.minimum(yes[:, 0], whole[0] - yes[:, 0]) >= self.min_count)
        if not allowed.size:
            return 0.0, 0
        fit = gaussian_fit(yes[allowed], self.floor) + gaussian_fit(whole - yes[allowed], self.floor)
        return float(fit.max() - gaussian_fit(whole, self.floor)), int(allowed[fit.argmax()])

    def answers(self, units: Int[np.ndarray, " units"], question: int) -> Bool[np.ndarray, " units"]:
        return self.questions[question, self.attributes[units, self.asks[question]]]


def grow_tree(
    units: UnitMoments,
    phones: PhoneSet,
    num_steps: Int[np.ndarray, " bases"],
    floor: Float[np.ndarray, " dim"],
    *,
    max_states: int,
    min_count: float,
) -> DecisionTree:
    """Give each step of each base phone a root, then keep splitting the leaf that gains most likelihood.

    Silences are never split, and no split leaves fewer than `min_count` frames on a side.
    """
    steps, first_root = np.arange(num_steps.max()), offsets_of(num_steps)
    root = np.where(steps < num_steps[:, None], first_root[:-1, None] + steps, -1)[phones.base]
    num_roots = num_nodes = int(first_root[-1])
    capacity = num_roots + 2 * max(min(max_states - num_roots, len(units.step)), 0)
    asks, yes, no = np.full((3, capacity), LEAF, np.int32)
    members = np.zeros((capacity, len(phones) + 1), bool)

    splitter = _Splitter(units, phones, floor, min_count)
    queue: list[tuple[float, int, int, np.ndarray]] = []

    def offer(node: int, its_units: Int[np.ndarray, " units"]) -> None:
        gain, question = splitter.best(its_units)
        if gain > 0:
            heapq.heappush(queue, (-gain, node, question, its_units))

    root_of_unit = root[units.phone, units.step]
    for node in np.unique(root_of_unit[~phones.is_silence[units.phone]]).tolist():
        offer(node, np.flatnonzero(root_of_unit == node))
    while queue and num_nodes < capacity:
        _, node, question, its_units = heapq.heappop(queue)
        asks[node], members[node] = splitter.asks[question], splitter.members[question]
        yes[node], no[node] = num_nodes, num_nodes + 1
        answers = splitter.answers(its_units, question)
        offer(num_nodes, its_units[answers])
        offer(num_nodes + 1, its_units[~answers])
        num_nodes += 2

    asks, members, yes, no = (array[:num_nodes] for array in (asks, members, yes, no))
    state = np.where(asks == LEAF, np.cumsum(asks == LEAF) - 1, -1)
    return DecisionTree(root.astype(np.int32), asks, members, yes, no, state.astype(np.int32))


def tie_hmms(
    tree: DecisionTree, phones: PhoneSet, log_transitions: Float[np.ndarray, "bases rows rows"]
) -> HmmSet:
    """Return the distinct HMMs that the tree gives to all phones in all contexts."""
    num_contexts, steps = phones.context.max() + 1, range(tree.root.shape[1])
    example = np.full(num_contexts, -1)  # a phone of each context; the edge if there is no silence
    example[phones.context] = np.arange(len(phones))
    hmm_of = np.empty((num_contexts, len(phones), num_contexts), np.int32)
    states: list[np.ndarray] = []
    for base in range(len(phones.base_names)):
        centres = np.flatnonzero(phones.base == base)
        triphones = np.stack(np.meshgrid(example, centres, example, indexing="ij"), axis=-1).reshape(-1, 3)
        tied = np.column_stack([tree.lookup(triphones, step) for step in steps]).astype(np.int32)
        as_bytes = tied.view(f"V{tied[0].nbytes}").ravel()  # far quicker to sort than rows
        _, first, hmm = np.unique(as_bytes, return_index=True, return_inverse=True)
        hmm_of[:, centres] = sum(map(len, states)) + hmm.reshape(num_contexts, -1, num_contexts)
        states.append(tied[first])
    matrix_of = np.repeat(np.arange(len(states), dtype=np.int32), list(map(len, states)))
    return HmmSet(phones, hmm_of, np.concatenate(states), matrix_of, log_transitions)
