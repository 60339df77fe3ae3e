"""Settings of the decoder."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Gt, Le

from mbrjax.settings.checks import check_fields


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    """Beams and penalties are in the language model's natural-log units, as Kaldi's are."""

    lm_weight: Annotated[float, Ge(1e-3), Le(1e6)] = 12.0  # acoustic scores are divided by it
    word_penalty: Annotated[float, Ge(-1e6), Le(1e6)] = 1.2  # taken off a path's score for each word
    beam: Annotated[float, Gt(0)] = 15.0
    max_active: Annotated[int, Gt(0), Le(2**31)] = 8000  # HMMs at one frame
    lattice_beam: Annotated[float, Ge(0)] = 6.0

    def __post_init__(self) -> None:
        check_fields(self, "search")
