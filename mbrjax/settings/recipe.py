"""Settings of the steps that only a whole run has."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Gt, Le, Lt


@dataclass(frozen=True)
class DataSettings:
    max_skipped: Annotated[float, Ge(0), Le(1)] = 0.2  # stop when a stage skips more of the utterances


@dataclass(frozen=True)
class LatticeSettings:
    """The training lattices, whose weak language model keeps the acoustic model's confusions in."""

    lm_order: Annotated[int, Ge(1), Le(3)] = 1  # of the LM that they are decoded with; they keep a unigram's
    lm_weight: Annotated[float, Ge(1e-3), Le(1e6)] = 18.0  # above the decoder's, for more acoustic rivals
    word_penalty: Annotated[float, Ge(-1e6), Le(1e6)] = 0.0  # in the search only
    beam: Annotated[float, Gt(0)] = 10.5
    max_active: Annotated[int, Gt(0), Le(2**31)] = 3000  # HMMs at one frame
    lattice_beam: Annotated[float, Gt(0)] = 9.0
    arcs_per_second: Annotated[float, Gt(0)] = 200.0  # denser lattices are pruned to this


@dataclass(frozen=True)
class TuningSettings:
    """What is chosen on held-out training speakers. The MBR iterations are, unless they are given."""

    lm_weight: bool = True  # choose it; false once search.lm_weight is given
    word_penalty: bool = True  # choose it; false once search.word_penalty is given
    beam: bool = True  # double it for under 1,000 words; false once search.beam is given
    share: Annotated[float, Gt(0), Lt(1)] = 0.12  # of the training words, to hold out
    max_words: Annotated[int, Gt(0)] = 10_000  # hold out about this many at most
    max_iterations: Annotated[int, Ge(0)] = 8  # of MBR training, to choose among
