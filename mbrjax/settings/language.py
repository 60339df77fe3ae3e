"""Settings of language models that learn from recognised speech, and of the neural one."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le, Lt

CountSource = Literal["best", "weighted", "filtered", "lattice", "network", "network-filtered"]


@dataclass(frozen=True)
class CountSettings:
    """How n-grams are counted in lattices."""

    source: CountSource = "weighted"  # what is counted
    threshold: Annotated[float, Ge(0), Le(1)] = 0.1  # filtering makes words of less confidence unknown
    posterior_scale: Annotated[float, Gt(0)] = 1.0  # multiplies path scores; larger trusts the best path more


@dataclass(frozen=True)
class NeuralSettings:
    """The sizes apply to a new model only."""

    embedding: Annotated[int, Gt(0)] = 100  # values for each word
    hidden: Annotated[int, Gt(0)] = 200  # units
    shortlist: Annotated[int, Ge(0)] = 2000  # the commonest words, which the root softmax predicts directly
    passes: Annotated[int, Gt(0)] | None = None  # over the text; auto: 10 for a new model, 5 to adapt one
    pass_words: Annotated[int, Gt(0)] = 25_000_000  # a longer text is sampled afresh for each pass
    batch: Annotated[int, Gt(0)] = 256  # words in a step
    learning_rate: Annotated[float, Gt(0), Le(1)] = 0.003  # Adam's
    dropout: Annotated[float, Ge(0), Lt(1)] = 0.3  # of the hidden layer's inputs and outputs
    seed: Annotated[int, Ge(0), Lt(2**31)] = 0  # of the first weights, the order of words and the dropout
