"""Phone segments: what arcs are made of. Each distinct one is scored once, however many arcs share it."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import row_of_items, take_rows
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import Planned, gather, scatter_add
from mbrjax.risk.runs import Runs, distinct, fingerprints

# The log probability of a transition that a lattice takes and the model forbids, as when an utterance is cut
# off inside a phone. It is finite, so that the paths which share it can still be told apart.
FORBIDDEN = -1e4


class Segments(struct.PyTreeNode):
    """Segments and their *uses* by arcs. A subclass says how a segment is scored from its cells."""

    use_arc: Int[Planned, " uses"]
    use_segment: Int[Planned, " uses"]
    length: Int[Planned, " segments"]
    slot: Int[Planned, "*cells"]  # of each cell's (frame, state) pair

    def align(
        self, emission: Float[Array, "*cells"]
    ) -> tuple[Float[Array, " segments"], Float[Array, "..."]]:
        """Return each segment's log-likelihood, and each cell's occupancy γ within its segment."""
        raise NotImplementedError

    def to_cells(self, values: Float[Array, " segments"]) -> Float[Array, "..."]:
        """Give each cell its segment's value."""
        raise NotImplementedError

    def from_arcs(self, weight: Float[Array, " arcs"]) -> Float[Array, "..."]:
        """Give each cell the summed weight of the arcs that use it."""
        totals = jnp.zeros(self.length.shape, weight.dtype)
        return self.to_cells(scatter_add(totals, self.use_segment, gather(weight, self.use_arc)))


class HeldSegments(Segments):
    """Boundaries held: each frame keeps the state that the lattice gives it."""

    segment: Int[Planned, " cells"]
    # Only for Kaldi's way of counting the denominator: each cell's distinct (frame, transition).
    transition: Int[Planned, " cells"] | None = None
    transition_cell: Int[Planned, " transitions"] | None = None  # one of the cells that take it

    def align(self, emission: Float[Array, " cells"]) -> tuple[Float[Array, " segments"], Float[Array, ""]]:
        totals = jnp.zeros(self.length.shape, emission.dtype)
        return scatter_add(totals, self.segment, emission), jnp.ones((), emission.dtype)

    def to_cells(self, values: Float[Array, " segments"]) -> Float[Array, " cells"]:
        return gather(values, self.segment)


def plan_held(lattice: Lattice, *, transitions: bool) -> tuple[HeldSegments, Runs]:
    """Return the distinct segments and their runs. Until tiled, `slot` numbers the cells of those runs."""
    marks, start = lattice.require_marks(), lattice.run_starts()
    phone_of_run = row_of_items(marks.run_offsets)
    columns = (start, marks.length, marks.state, marks.step, marks.phone[phone_of_run])
    phones, use_segment = distinct(fingerprints(marks.run_offsets, *columns))
    taken = take_rows(marks.run_offsets, phones)[1]
    runs, length = Runs(marks.state[taken], start[taken], marks.length[taken]), marks.phone_length[phones]
    segment = np.repeat(np.arange(len(phones), dtype=np.int32), length)
    cells = np.arange(len(segment), dtype=np.int32)
    segments = HeldSegments(row_of_items(marks.phone_offsets), use_segment, length, cells, segment)
    if not transitions:
        return segments, runs

    # Kaldi reorders its graphs: a run's first frame takes the transition out of it, the others the self-loop.
    step, phone = marks.step[taken], marks.phone[phone_of_run[taken]]
    targets = np.stack([marks.next_step[taken], step], axis=1) + 1
    size = int(step.max()) + 2
    source = (runs.state.astype(np.int64) * (int(phone.max()) + 1) + phone) * size + step
    kind = np.unique_inverse(source).inverse_indices[:, None] * size + targets
    starts = np.stack([runs.start, runs.start + 1], axis=1)
    lengths = np.stack([np.ones_like(runs.length), runs.length - 1], axis=1)
    frame, _, transition = Runs(kind.ravel(), starts.ravel(), lengths.ravel()).pairs()
    transition_cell = np.empty(len(frame), np.int32)
    transition_cell[transition] = cells
    return segments.replace(transition=transition, transition_cell=transition_cell), runs


def transition_scores(lattice: Lattice, hmms: HmmSet) -> Float[np.ndarray, " arcs"]:
    """Return the log probability of the HMM transitions that each arc's marks take."""
    marks, table = lattice.require_marks(), np.maximum(hmms.log_transitions, FORBIDDEN)
    matrix = hmms.matrix_of[marks.hmm]
    of_run = np.repeat(matrix, np.diff(marks.run_offsets))
    staying = (marks.length - 1) * table[of_run, marks.step, marks.step]
    scores = staying + table[of_run, marks.step, marks.next_step]
    first = marks.run_offsets[:-1]
    scores[first] += table[matrix, -1, marks.step[first]]
    return np.bincount(row_of_items(marks.run_offsets[marks.phone_offsets]), scores, lattice.num_arcs)
