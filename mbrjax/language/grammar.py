"""The one form in which search sees a language model, a word network or a transcript."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO


@dataclass(frozen=True, eq=False)
class Grammar:
    """A deterministic acceptor of word ids. A word with no arc at a state is sought at its back-off state.

    Integers are int32 and scores are float32 natural logs.
    """

    start: int
    arc_offsets: Int[np.ndarray, " states+1"]
    word: Int[np.ndarray, " arcs"]  # increasing within a state
    log_prob: Float[np.ndarray, " arcs"]
    next_state: Int[np.ndarray, " arcs"]
    backoff_state: Int[np.ndarray, " states"]  # -1 if there is none
    log_backoff: Float[np.ndarray, " states"]
    log_final: Float[np.ndarray, " states"]  # of ending here, back-off included; LOG_ZERO if one cannot

    @property
    def num_states(self) -> int:
        return len(self.log_final)


def transcript_grammar(words: Sequence[int]) -> Grammar:
    """Return the grammar that accepts these words and nothing else."""
    count = len(words)
    return Grammar(
        start=0,
        arc_offsets=np.minimum(np.arange(count + 2, dtype=np.int32), count),
        word=np.array(words, np.int32),
        log_prob=np.zeros(count, np.float32),
        next_state=np.arange(1, count + 1, dtype=np.int32),
        backoff_state=np.full(count + 1, -1, np.int32),
        log_backoff=np.zeros(count + 1, np.float32),
        log_final=np.array([LOG_ZERO] * count + [0.0], np.float32),
    )
