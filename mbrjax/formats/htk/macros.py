"""An HTK model set as its files have it. Parts that a macro shares are one object."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from mbrjax.formats.htk.kinds import Kind

# A keyword's place here is its code in a binary file.
KEYWORDS = (
    "BEGINHMM", "USE", "ENDHMM", "NUMMIXES", "NUMSTATES", "STREAMINFO", "VECSIZE", "NULLD", "POISSOND",
    "GAMMAD", "RELD", "GEND", "DIAGC", "FULLC", "XFORMC", "STATE", "TMIX", "MIXTURE", "STREAM", "SWEIGHTS",
    "MEAN", "VARIANCE", "INVCOVAR", "XFORM", "GCONST", "DURATION", "INVDIAGC", "TRANSP", "DPROB", "LLTC",
    "LLTCOVAR", "PROJSIZE",
)  # fmt: skip
TRANSFORM_KEYWORDS = (
    "XFORMKIND", "PARENTXFORM", "NUMXFORMS", "XFORMSET", "LINXFORM", "OFFSET", "BIAS", "LOGDET", "BLOCKINFO",
    "BLOCK", "BASECLASS", "CLASS", "XFORMWGTSET", "CLASSXFORM", "MMFIDMASK", "PARAMETERS", "NUMCLASSES",
    "ADAPTKIND", "PREQUAL", "INPUTXFORM", "RCLASS",
)  # fmt: skip
KEYWORD_OF_CODE = dict(enumerate(KEYWORDS)) | dict(enumerate(TRANSFORM_KEYWORDS, 90)) | {119: "HMMSETID"}
VARIANCE_FLOOR = ("v", "varFloor1")


@dataclass(eq=False)
class Numbers:
    """A mean, a variance, or the probabilities of a transition matrix."""

    values: Float[np.ndarray, "..."]


@dataclass(eq=False)
class Gaussian:
    mean: Numbers
    variance: Numbers


@dataclass(eq=False)
class State:
    weights: Float[np.ndarray, " components"]
    gaussians: list[Gaussian]
    numbers: list[int]  # counting from 1, with gaps where HTK has dropped a component
    declared: int  # <NUMMIXES>


@dataclass(eq=False)
class Hmm:
    states: list[State]  # those that emit
    transitions: Numbers  # the first row is the entry, and the last column the exit

    @property
    def is_tee(self) -> bool:
        return bool(self.transitions.values[0, -1] > 0)


Part = Numbers | Gaussian | State | Hmm
MacroName = tuple[str, str]  # the letter after ~, and the name


@dataclass(eq=False)
class ModelSet:
    kind: Kind = field(default_factory=lambda: Kind("USER"))
    dim: int = 0
    macros: dict[MacroName, Part] = field(default_factory=dict)  # each after those that it uses
    set_id: str | None = None
    binary: bool = False
    in_macros_file: frozenset[MacroName] | None = None  # None if the set came with no `macros` file

    @cached_property
    def hmms(self) -> dict[str, Hmm]:
        """The physical models."""
        return {name: part for (_, name), part in self.macros.items() if isinstance(part, Hmm)}

    @property
    def states(self) -> list[State]:
        """The distinct states that the models use."""
        return list(dict.fromkeys(state for hmm in self.hmms.values() for state in hmm.states))
