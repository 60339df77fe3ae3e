"""Viterbi alignment of chains of HMMs to given stretches of frames."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.lattice.lattice import Marks
from mbrjax.search.acoustics import Emissions, HmmTables, score_state


class Segments(NamedTuple):
    """Each segment is a chain of HMMs, every one of which takes at least a frame."""

    start: Int[np.ndarray, " segments"]
    end: Int[np.ndarray, " segments"]
    hmm_offsets: Int[np.ndarray, " segments+1"]
    hmm: Int[np.ndarray, " phones"]


def align_segments(
    segments: Segments, phone: Int[np.ndarray, " phones"], tables: HmmTables, emissions: Emissions
) -> tuple[Float[np.ndarray, " segments"], Marks]:
    """Return each segment's acoustic score and marks. One that cannot fit scores below `LOG_ZERO / 2`."""
    segments = Segments(*(np.array(column, np.int32) for column in segments))
    frames = segments.end - segments.start
    chain_length = np.diff(segments.hmm_offsets).max(initial=1)
    shape = (frames.max(initial=0) + 1, chain_length, tables.states.shape[1] + 1)
    scores, num_runs = np.empty(len(frames), np.float32), np.zeros(len(segments.hmm), np.int32)
    runs = np.empty((2, frames.sum()), np.int32)
    first = _align(
        segments, tables, emissions, np.empty(shape), np.empty(shape, np.int32), scores, num_runs, runs
    )
    step, length = runs[:, first:].copy()
    state = tables.states[np.repeat(segments.hmm, num_runs), step]
    marks = Marks(
        segments.hmm_offsets, phone.astype(np.int32), segments.hmm, offsets_of(num_runs), step, state, length
    )
    return scores, marks


@njit(cache=True, nogil=True)
def _align(
    segments: Segments,
    tables: HmmTables,
    emissions: Emissions,
    best: Float[np.ndarray, "frames chain steps+1"],
    before: Int[np.ndarray, "frames chain steps+1"],
    scores: Float[np.ndarray, " segments"],
    num_runs: Int[np.ndarray, " phones"],
    runs: Int[np.ndarray, "2 capacity"],
) -> int:
    """Fill `runs` (steps and lengths) from its end backwards, and return the first place filled.

    `best[t, k, s]` is the score of being at step s of the k-th HMM after t frames; the last s is its exit.
    """
    states, lengths, matrix_of, transitions, _ = tables
    out, first_run = states.shape[1], runs.shape[1]
    for segment in range(len(scores) - 1, -1, -1):
        start, frames = segments.start[segment], segments.end[segment] - segments.start[segment]
        base, count = (
            segments.hmm_offsets[segment],
            segments.hmm_offsets[segment + 1] - segments.hmm_offsets[segment],
        )
        for k in range(count):
            for step in range(out + 1):
                best[0, k, step] = LOG_ZERO
        for t in range(1, frames + 1):
            for k in range(count):
                hmm = segments.hmm[base + k]
                matrix = matrix_of[hmm]
                entering = best[t - 1, k - 1, out] if k > 0 else (0.0 if t == 1 else LOG_ZERO)
                best[t, k, out] = LOG_ZERO
                for step in range(lengths[hmm]):
                    value, source = entering + transitions[matrix, out, step], out
                    for previous in range(lengths[hmm]):
                        moved = best[t - 1, k, previous] + transitions[matrix, previous, step]
                        if moved > value:
                            value, source = moved, previous
                    if value > LOG_ZERO / 2:
                        emission = emissions.scores[start + t - 1, states[hmm, step]]
                        if np.isnan(emission):
                            emission = score_state(emissions, start + t - 1, np.int64(states[hmm, step]))
                        value += emission
                    best[t, k, step], before[t, k, step] = value, source
                    if value + transitions[matrix, step, out] > best[t, k, out]:
                        best[t, k, out], before[t, k, out] = value + transitions[matrix, step, out], step

        scores[segment] = best[frames, count - 1, out] if count else (LOG_ZERO if frames else 0.0)
        if scores[segment] < LOG_ZERO / 2:
            continue
        t = frames
        for k in range(count - 1, -1, -1):
            step, later = before[t, k, out], out
            while step != out:
                if step != later:
                    first_run -= 1
                    runs[0, first_run], runs[1, first_run] = step, 0
                    num_runs[base + k] += 1
                runs[1, first_run] += 1
                step, later, t = before[t, k, step], step, t - 1
    return first_run
