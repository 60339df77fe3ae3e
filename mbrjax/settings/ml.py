"""Settings of maximum-likelihood training."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Gt, Le


@dataclass(frozen=True)
class MlSettings:
    """Sizes are upper bounds, and follow from the amount of speech when left open. Counts are in frames."""

    states: Annotated[int, Gt(0)] | None = None  # each step of each phone has one at least
    gaussians: Annotated[int, Gt(0)] | None = None  # each state has one at least
    monophone_iterations: Annotated[int, Gt(0)] = 12  # an iteration aligns once
    triphone_iterations: Annotated[int, Gt(0)] = 3  # for each tree
    trees: Annotated[int, Ge(0)] = 2  # each is built on the alignments of the last; 0 stops at monophones
    passes: Annotated[int, Gt(0)] = 5  # of EM over each triphone alignment
    silence_steps: Annotated[int, Ge(3), Le(32)] = 5  # in the HMM of each silence and noise
    min_state_count: Annotated[float, Ge(1)] = 100.0  # frames on each side of a tree's question
    min_gaussian_count: Annotated[float, Ge(1)] = 20.0  # frames that a state needs for each Gaussian
    occupancy_power: Annotated[float, Ge(0), Le(1)] = 0.25  # Gaussians go as a state's count to this power
    variance_floor: Annotated[float, Gt(0), Le(1)] = 0.01  # as a share of the variance of all frames
    variance_smoothing: Annotated[float, Ge(0)] = 40.0  # frames of the average variance for each Gaussian
