"""Boundaries free: forward-backward over the steps of each phone's HMM, between the phone's fixed ends.

Segments are sorted by length into *groups* that fill the `LANES` of a vector. A group takes one *row* for
each frame of its longest segment, and one scan runs down the rows of all the groups.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import LOG_ZERO, offsets_of, round_up, row_of_items
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import Planned, gather, pad_rows
from mbrjax.risk.runs import Runs, distinct
from mbrjax.risk.segments import FORBIDDEN, Segments

LANES = 128
USUAL_STEPS = 3  # longer HMMs, such as a five-step silence, get a trellis of their own


class FreeSegments(Segments):
    """Cells are [row, step, lane], and segment `group * LANES + lane` lies in its group's rows."""

    group: Int[Planned, " rows"]
    time: Int[Planned, " rows"]  # frames since the group's first row
    first_row: Int[Planned, " groups"]
    matrix: Int[Planned, "groups lanes"]
    log_transitions: Float[Planned, "matrices steps+1 steps+1"]

    def align(
        self, emission: Float[Array, "rows steps lanes"]
    ) -> tuple[Float[Array, " segments"], Float[Array, "rows steps lanes"]]:
        table = jnp.moveaxis(gather(self.log_transitions.astype(emission.dtype), self.matrix), 1, -1)
        entry, inner, leave = table[:, -1, :-1], table[:, :-1, :-1], table[:, :-1, -1]
        last_time = self._by_group(self.length) - 1

        def forward(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            group, time, emitted = row
            arriving = jax.nn.logsumexp(before[:, None] + inner[group], axis=0)
            alpha = jnp.maximum(jnp.where(time == 0, entry[group], arriving) + emitted, LOG_ZERO)
            return alpha, alpha

        blank = jnp.zeros_like(emission[0])
        _, alpha = jax.lax.scan(forward, blank, (self.group, self.time, emission))
        last_row = jnp.asarray(self.first_row)[:, None] + last_time
        ending = alpha[last_row[:, None], jnp.arange(len(blank))[:, None], jnp.arange(LANES)] + leave
        total, last_occupancy = jax.nn.logsumexp(ending, axis=1), jax.nn.softmax(ending, axis=1)

        def backward(after: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """γ(i, t) = Σ_j γ(j, t + 1) P(i at t | j at t + 1), which needs no β and loses no mass."""
            group, time, alpha = row
            came_from = jax.nn.softmax(alpha[:, None] + inner[group], axis=0)
            occupancy = (came_from * after).sum(1)
            occupancy = jnp.where(time == last_time[group], last_occupancy[group], occupancy)
            return jnp.where(time > 0, occupancy, 0), occupancy

        _, occupancy = jax.lax.scan(backward, blank, (self.group, self.time, alpha), reverse=True)
        return total.ravel(), occupancy

    def to_cells(self, values: Float[Array, " segments"]) -> Float[Array, "rows 1 lanes"]:
        return gather(self._by_group(values), self.group)[:, None]

    def _by_group(self, values: Array) -> Array:
        return gather(values, jnp.arange(self.matrix.size).reshape(self.matrix.shape))


def plan_free(lattice: Lattice, hmms: HmmSet) -> list[tuple[FreeSegments, Runs]]:
    """Return the distinct (HMM, start, end) and their runs, whose cells `slot` numbers until tiled."""
    marks = lattice.require_marks()
    arc, start = row_of_items(marks.phone_offsets), lattice.run_starts()[marks.run_offsets[:-1]]
    length = marks.phone_length
    is_long = hmms.lengths > USUAL_STEPS
    plans = []
    for in_class in (~is_long, is_long):
        if in_class.any():
            uses = np.flatnonzero(in_class[marks.hmm])
            steps = int(hmms.lengths[in_class].max())
            plans.append(_plan_trellis(hmms, steps, arc[uses], marks.hmm[uses], start[uses], length[uses]))
    return plans


def _plan_trellis(
    hmms: HmmSet, steps: int, arc: np.ndarray, hmm: np.ndarray, start: np.ndarray, length: np.ndarray
) -> tuple[FreeSegments, Runs]:
    key = (start.astype(np.int64) * (int(length.max(initial=0)) + 1) + length) * len(hmms.states) + hmm
    examples, use_segment = distinct(key)
    order = np.argsort(-length[examples], kind="stable")
    use_segment = np.argsort(order).astype(np.int32)[use_segment]
    size = max(LANES, round_up(len(order), LANES))
    hmm, start, length = (pad_rows(field[examples[order]], size, 0) for field in (hmm, start, length))

    kept = [*range(steps), -1]
    table = hmms.log_transitions[:, kept][:, :, kept]
    matrix, state = hmms.matrix_of[hmm].astype(np.int32), hmms.states[hmm, :steps]
    too_early, too_late = _frames_to_reach(table)[matrix], _frames_to_reach(table.swapaxes(1, 2))[matrix]
    frames = np.where(state >= 0, np.maximum(length[:, None] - too_early - too_late, 0), 0).astype(np.int32)
    runs = Runs(np.maximum(state, 0).ravel(), (start[:, None] + too_early).ravel(), frames.ravel())

    first_row = offsets_of(np.maximum(length[::LANES], 1))
    group = row_of_items(first_row)
    time = np.arange(len(group), dtype=np.int32) - first_row[group]

    def by_row(field: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(field.reshape(-1, LANES, steps).swapaxes(1, 2))[group]

    elapsed = time[:, None, None] - by_row(too_early)
    in_run = (elapsed >= 0) & (elapsed < by_row(frames))
    cell = np.where(in_run, by_row(offsets_of(runs.length)[:-1]) + elapsed, np.int32(-1))
    table[:, :, -1] = np.maximum(table[:, :, -1], FORBIDDEN)
    layout = group, time, first_row[:-1], matrix.reshape(-1, LANES), table
    return FreeSegments(arc, use_segment, length, cell, *layout), runs


def _frames_to_reach(
    log_transitions: Float[np.ndarray, "matrices ends ends"],
) -> Int[np.ndarray, "matrices steps"]:
    """Return the fewest frames that pass before each step can be entered. Cells before that need no score."""
    steps = log_transitions.shape[1] - 1
    allowed = log_transitions > LOG_ZERO / 2
    frames = np.where(allowed[:, -1, :-1], 0, steps)
    for _ in range(steps):
        frames = np.minimum(frames, np.where(allowed[:, :-1, :-1], frames[:, :, None] + 1, steps).min(1))
    return frames.astype(np.int32)
