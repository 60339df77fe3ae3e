"""Settings of the feature transforms that are learnt in training."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Gt, Interval


@dataclass(frozen=True)
class TransformSettings:
    """With any of vtln, projection and sat, a second model is trained. docs/front-ends.md explains them."""

    vtln: bool = False  # warp each speaker's frequency axis
    max_warp: Annotated[float, Interval(ge=0.02, le=0.3)] = 0.2  # warps lie this far from 1 at most
    warp_seconds: Annotated[float, Gt(0)] = 30.0  # of a speaker's audio, that choose the warp

    projection: Literal["none", "lda", "hlda"] = "none"  # of spliced frames, or of third differentials
    dim: Annotated[int, Gt(0)] | None = None  # after it; auto: 40 for lda, and as many as before for hlda
    context: Annotated[int, Interval(ge=0, le=10)] = 3  # frames on each side that lda splices
    mllt: bool = True  # follow lda with a semi-tied transform
    smoothing: Annotated[float, Interval(ge=0, le=1)] = 0.1  # the share of hlda's covariances that is pooled

    sat: bool = False  # speaker-adaptive training, with constrained MLLR
    passes: Annotated[int, Interval(ge=1, le=100)] = 2  # of decoding, for a new speaker's constrained MLLR
    beam: Annotated[float, Gt(0)] = 10.0  # of the passes before the last

    @property
    def is_used(self) -> bool:
        return self.vtln or self.sat or self.projection != "none"
