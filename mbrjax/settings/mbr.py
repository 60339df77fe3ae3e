"""Settings of discriminative training."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le, Lt

from mbrjax.errors import InputError
from mbrjax.settings.checks import check_fields

Error = Literal["snfe", "bae", "fe", "rnfe", "hnfe", "amsnfe", "pinched", "levenshtein"]
Level = Literal["phone", "word", "model", "state", "mixture", "phone-sensitive", "silence-sensitive"]
Silence = Literal["phone", "merged", "wrong", "right"]
Prior = Literal["ml", "previous", "mmi", "map"]

MIXED_LEVELS = ("phone-sensitive", "silence-sensitive")
PLAN_SETTINGS = (
    *("criterion", "error", "level", "word_weight", "word_positions", "silence", "hypotheses", "density"),
    *("boundaries", "split", "prior", "batch_frames", "batch_cells"),
)  # a planned batch serves any value of the others


@dataclass(frozen=True, kw_only=True)
class MbrSettings:
    """The criterion, the lattices' scores, and the update. docs/criteria.md explains the choices."""

    iterations: Annotated[int, Ge(0)] | None = None  # auto: chosen on held-out speakers

    criterion: Literal["mbr", "mmi", "bmmi", "fd"] = "mbr"  # fd needs no lattices; see [fd]
    error: Error = "snfe"  # how a label's error is approximated; levenshtein samples whole paths
    level: Level = "phone"  # the labels that are compared
    word_positions: bool = False  # whether phones differ by their place in the word
    silence: Silence = "phone"  # a hypothesised silence: a phone, like any silence, wrong, or right
    error_scale: Annotated[float, Gt(0)] | None = None  # auto: the phone level's risk over this level's
    word_weight: Annotated[float, Gt(0)] | None = None  # of word errors, at the two sensitive levels
    boost: Annotated[float, Ge(0)] = 0.1  # bmmi adds this times its error to a path's score
    samples: Annotated[int, Ge(2), Le(100_000)] = 16  # paths drawn from each lattice for the Levenshtein risk
    seed: Annotated[int, Ge(0)] = 0  # of those draws

    hypotheses: Literal["lattice", "words", "labels"] = "lattice"  # keep one path for each alignment of these
    density: Annotated[float, Gt(0)] | None = None  # then prune to this many arcs per 100 frames; auto: don't
    boundaries: Literal["held", "free"] = "held"  # of the states inside a phone
    acoustic_scale: Annotated[float, Gt(0)] = 1 / 28  # κ; small, so that many paths compete
    lm_scale: Annotated[float, Ge(0)] = 0.5  # λ

    E: Annotated[float, Ge(0)] = 2.0  # D is at least E times the denominator count; larger is slower
    tau: Annotated[float, Ge(0)] = 50.0  # frames of the prior given to each Gaussian (I-smoothing)
    prior: Prior = "previous"  # the current model, or an ML, MMI or MAP estimate
    prior_tau: Annotated[float, Ge(0)] = 20.0  # the smoothing of the mmi or map prior itself
    split: Literal["arc", "transition"] = "arc"  # where weights are netted before the denominator is counted
    d_rule: Literal["exact", "kaldi"] = "exact"  # the least safe D is solved for, or sought in steps of 10%
    variance_floor: Annotated[float, Ge(0), Lt(1)] = 0.01  # as a share of the average variance
    update_weights: bool = True
    weight_tau: Annotated[float, Ge(0)] = 10.0  # frames of the current mixture weights given to each state
    safeguard: bool = True  # redo an update with a larger D if it raised the risk

    batch_frames: Annotated[int, Gt(0)] = 80_000  # few enough for their features to stay in cache
    batch_cells: Annotated[int, Gt(0)] = 4_000_000  # frames summed over arcs; a larger lattice is pruned

    def __post_init__(self) -> None:
        check_fields(self, "mbr")
        if self.split == "transition" and self.boundaries == "free":
            raise InputError("mbr.split = transition needs mbr.boundaries = held")
        if self.error == "levenshtein" and self.criterion == "bmmi":
            raise InputError("mbr.criterion = bmmi needs an error for each arc, which levenshtein is not")
        if self.error in ("levenshtein", "pinched", "amsnfe") and self.silence != "phone":
            raise InputError(f"mbr.error = {self.error} needs mbr.silence = phone")
        if self.level in MIXED_LEVELS and self.error in ("bae", "amsnfe", "pinched", "levenshtein"):
            raise InputError(f"mbr.level = {self.level} needs mbr.error = snfe, fe, rnfe or hnfe")
