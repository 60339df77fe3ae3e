"""Settings of frame discrimination."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt

WeightRule = Literal["povey", "merialdo", "plain"]


@dataclass(frozen=True)
class FdSettings:
    """They apply to `mbr.criterion = fd`, and to `before`. docs/frame-discrimination.md explains them."""

    before: Annotated[int, Ge(0)] = 0  # iterations of frame discrimination ahead of a lattice criterion
    state_priors: bool = True  # weight each state in the denominator by its share of the frames
    d_per: Literal["phone", "gaussian"] = "phone"  # gaussian is the lattices' rule, with mbr.E and mbr.tau
    d_factor: Annotated[float, Ge(2)] = 4.0  # a phone's D, over the least that keeps its variances positive
    weight_rule: WeightRule = "povey"
    denominator: Literal["dense", "roadmap"] | None = None  # dense or roadmap; auto: the faster
    budget: Annotated[int, Gt(0)] = 350  # the least number of Gaussians that the Roadmap scores in a frame
