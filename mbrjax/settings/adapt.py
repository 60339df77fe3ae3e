"""Settings of speaker adaptation."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le

Form = Literal["full", "block", "bias"]
ConfidenceLevel = Literal["word", "phone", "model", "state"]
Measure = Literal["max", "middle", "mean", "exact"]


@dataclass(frozen=True)
class AdaptSettings:
    """How each speaker's transforms are estimated. docs/adaptation.md explains the choices."""

    method: Literal["none", "mllr", "mbrlr", "cmllr", "map"] = "none"  # `mbrjax adapt` defaults to mllr
    constrained: bool = False  # transform the features by constrained MLLR first, and adapt the means on top
    from_mllr: bool = True  # mbrlr and map start from MLLR's means, and only in the last pass
    passes: Annotated[int, Ge(1), Le(100)] = 2  # each decodes or aligns by the last's transforms, and adapts
    iterations: Annotated[int, Ge(1), Le(1000)] | None = None  # in a pass; auto: 20 for mbrlr, else 4

    form: Form = "full"  # of a transform's matrix
    blocks: Annotated[int, Ge(1)] = 3  # along the diagonal of the block form
    classes: Annotated[int, Ge(1), Le(256)] = 32  # leaves of the regression tree; 2 is speech and silence
    min_frames: Annotated[float, Gt(0)] = 2500.0  # the occupancy that earns a class its own transform
    silence_weight: Annotated[float, Ge(0), Le(1)] = 0.0  # of silent frames in constrained MLLR
    map_tau: Annotated[float, Gt(0)] = 20.0  # frames of its prior mean that map gives each Gaussian

    confidence: Literal["none", "threshold", "weight", "ideal"] = "none"  # ideal reads the true transcripts
    threshold: Annotated[float, Ge(0), Le(1)] = 0.7  # labels of less confidence are left out
    measure: Measure = "max"  # of a label's frame posteriors, or the posterior of its exact times
    level: ConfidenceLevel = "phone"  # the labels of the confidences, and of mbrlr's errors

    tau: Annotated[float, Ge(0)] = 1.0  # the multiple of the ML statistics that smooths mbrlr
    E: Annotated[float, Gt(0)] = 2.0  # D is at least E times the denominator count; larger is slower
    acoustic_scale: Annotated[float, Gt(0)] | None = None  # κ of lattice posteriors; auto: 1 / lm_weight
    arcs_per_second: Annotated[float, Gt(0)] = 500.0  # denser lattices are pruned to this for mbrlr

    @property
    def is_constrained(self) -> bool:
        return self.constrained or self.method == "cmllr"

    def iterations_of(self, method: str) -> int:
        """`iterations` counts the chosen method's; a method that only prepares for it takes its default."""
        return (method == self.method and self.iterations) or (20 if method == "mbrlr" else 4)
