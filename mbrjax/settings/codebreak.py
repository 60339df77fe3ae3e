"""Settings of code breaking."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le

Scores = Literal["means", "variances", "transform"]
MachineKind = Literal["gini", "gini-printed", "svm"]


@dataclass(frozen=True)
class CodeBreakSettings:
    """The second pass over pairs of confused words. docs/code-breaking.md explains the choices."""

    procedure: Literal["small", "large"] = "small"  # the vocabulary that it is for
    threshold: Annotated[float, Gt(0), Le(1)] = 0.1  # τ of the large procedure's natural pruning
    max_pairs: Annotated[int, Gt(0)] = 50  # the commonest get classifiers
    min_count: Annotated[int, Gt(0)] = 5  # of the slots in which a pair is confused
    examples: Literal["matched", "transcripts"] | None = None  # auto: matched if small, else transcripts
    max_examples: Annotated[int, Ge(2)] = 2000  # of a word for its HMM, and of a pair for its classifier
    pinched_mmi: Annotated[int, Ge(0)] = 0  # iterations on the first pass's model, before all else

    gaussians: Annotated[int, Gt(0)] = 12  # in a state of a word's HMM, at most
    margin: Annotated[int, Ge(0)] = 0  # frames taken from each side of a word
    mmi_iterations: Annotated[int, Ge(0)] | None = None  # on a pair's own HMMs; auto: 0 if small, else 2
    mllr: bool = False  # adapt each word's means to the pair's examples

    scores: Scores = "means"  # the derivatives: by means, by variances as well, or by an MLLR transform
    selection: Literal["absolute", "squared"] = "absolute"  # how the words' means differ in a dimension
    share: Annotated[float, Gt(0), Le(1)] | None = None  # of dimensions kept; auto: 0.1 if small, else 0.2

    machine: MachineKind = "gini"
    kernel: Literal["tanh", "linear"] = "tanh"
    gain: Annotated[float, Gt(0)] = 1.0  # of the kernel, times the number of dimensions kept
    C: Annotated[float, Gt(0)] | None = 1.0  # auto: from 2 down to 0.33, as a pair has more examples
    bias: bool = True  # false leaves the fitted bias out of decisions

    vote: Literal["weighted", "product"] = "weighted"
    weight: Annotated[float, Ge(0), Le(1)] = 0.5  # λ, the first pass's in a weighted vote

    @property
    def is_large(self) -> bool:
        return self.procedure == "large"

    @property
    def is_matched(self) -> bool:
        return self.examples == "matched" if self.examples else not self.is_large
