"""Settings of acoustic model interpolation and of mixture reduction."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le

from mbrjax.errors import InputError


@dataclass(frozen=True)
class ComponentSettings:
    """How a pooled model becomes one for each source."""

    method: Literal["map-means", "map", "ml"] = "map-means"  # map also moves variances and weights
    tau: Annotated[float, Ge(0)] = 10.0  # frames of the pooled model that MAP gives each Gaussian
    passes: Annotated[int, Gt(0)] = 4  # of EM, for ml and for data weighting


@dataclass(frozen=True)
class ReductionSettings:
    """How a state's Gaussians are made fewer."""

    start: Literal["runnalls", "prune", "split"] = "runnalls"  # the first guess
    clustering: Literal["soft", "hard", "none"] = "soft"  # improves on it
    iterations: Annotated[int, Gt(0), Le(1000)] = 20  # of clustering
    sharpness: Annotated[float, Gt(0), Le(1e6)] = 10.0  # N of soft clustering; 1 blurs Gaussians that overlap

    def __post_init__(self) -> None:
        if (self.start, self.clustering) == ("split", "none"):
            raise InputError("start = split needs clustering, which does the splitting")
