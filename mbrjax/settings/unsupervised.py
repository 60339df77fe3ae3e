"""Settings of training on untranscribed speech."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Interval, Lt

Schedule = Literal["differential-1", "differential-2", "incremental", "all", "short"]

SUBSETS = "ABCD"
# The quarters of the pool that each round decodes and learns from.
ROUNDS: dict[Schedule, tuple[str, ...]] = {
    "all": ("ABCD", "ABCD", "ABCD"),
    "incremental": ("A", "AB", "ABCD", "ABCD"),
    "differential-1": ("A", "B", "CD", "ABCD", "ABCD"),
    "differential-2": ("A", "B", "C", "D", "AB", "CD", "ABCD"),
    "short": ("A", "B", "CD", "ABCD"),
}


@dataclass(frozen=True)
class UnsupervisedSettings:
    """They apply when `--untranscribed` is given. docs/low-resource.md explains them."""

    method: Literal["lattice", "one-best", "weighted", "filtered"] = "lattice"
    confidence: Literal["state", "phone", "word"] = "state"  # of the weighted and filtered methods
    threshold: Annotated[float, Ge(0), Lt(1)] | None = None  # auto: 0.01 for lattice, 0.7 for filtered
    sharpness: Annotated[float, Ge(0)] = 1.0  # β: it multiplies path scores, so larger is nearer to one-best
    schedule: Schedule = "differential-1"
    keep_transcribed: bool = True  # in every round's statistics
    passes: Annotated[int, Gt(0)] = 10  # of EM in each round
    beam: Annotated[float, Gt(0)] = 11.0  # of the decoder on the untranscribed speech
    max_seconds: Annotated[float, Interval(ge=2, le=600)] = 30.0  # a longer recording is cut at pauses
