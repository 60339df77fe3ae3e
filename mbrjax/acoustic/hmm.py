"""HMMs: which one serves a phone in its context, its tied states, and its transitions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.phones import PhoneSet


@dataclass(frozen=True, eq=False)
class HmmSet:
    """Every distinct HMM of a model. A *step* is a place in an HMM; a *state* is a tied state of the GMM.

    In a transition matrix the last row is the entry and the last column the exit, so `[-1, -1]` is the
    probability of passing through in no time (a tee model). Missing transitions are `LOG_ZERO`.
    """

    phones: PhoneSet
    hmm_of: Int[np.ndarray, "contexts phones contexts"]  # by left context, phone, right context; -1 if none
    states: Int[np.ndarray, "hmms steps"]  # -1 past an HMM's length
    matrix_of: Int[np.ndarray, " hmms"]
    log_transitions: Float[np.ndarray, "matrices steps+1 steps+1"]

    @cached_property
    def lengths(self) -> Int[np.ndarray, " hmms"]:
        return (self.states >= 0).sum(axis=1, dtype=np.int32)
