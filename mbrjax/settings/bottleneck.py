"""Settings of the frame classifier whose bottleneck gives features."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Gt, Interval, Le

from mbrjax.errors import InputError

WEIGHT_PER_DIM = 1.5 / 40  # from held-out LibriSpeech speakers


@dataclass(frozen=True)
class BottleneckSettings:
    """A network learns the states, and its narrow layer joins the cepstra. See docs/low-resource.md."""

    enabled: bool = False
    network: str = ""  # a model folder whose network to take, with its sizes; this enables the features
    retrain: bool = True  # give that network a new output layer and train on; false uses it as it is

    bands: Annotated[int, Interval(ge=3, le=128)] = 19
    context: Annotated[int, Interval(ge=1, le=50)] = 15  # frames on each side
    coefficients: Annotated[int, Gt(0)] = 16  # of the DCT of each band's trajectory
    layers: Annotated[int, Interval(ge=1, le=16)] = 3
    width: Annotated[int, Gt(0), Le(8192)] = 320
    dim: Annotated[int, Gt(0), Le(1024)] = 40  # of the bottleneck

    epochs: Annotated[int, Gt(0)] | None = None  # auto: 4, or 1 when retraining
    learning_rate: Annotated[float, Gt(0)] = 0.0025  # Adam's, at its peak
    batch: Annotated[int, Gt(0), Le(2**20)] = 512  # frames
    max_hours: Annotated[float, Gt(0)] = 50.0  # an even sample of a larger corpus, since it is kept in memory
    seed: Annotated[int, Ge(0)] = 0

    def __post_init__(self) -> None:
        if self.coefficients > (frames := 2 * self.context + 1):
            raise InputError(f"bottleneck.coefficients is more than the {frames} frames of the context")

    @property
    def lm_weight_factor(self) -> float:
        """More dimensions widen the likelihoods' range, and the LM weight must follow."""
        return 1 + WEIGHT_PER_DIM * self.dim if self.is_used else 1.0

    @property
    def is_used(self) -> bool:
        return self.enabled or bool(self.network)
