"""What the statistics pass finds on each arc of one lattice."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.lattice.forward_backward import Paths, forward_backward
from mbrjax.lattice.lattice import Lattice
from mbrjax.risk.accumulate import score_batch
from mbrjax.risk.batch import Batch, plan_prepared
from mbrjax.risk.criteria import Criterion, score_arcs
from mbrjax.risk.errors import ErrorFunction
from mbrjax.risk.examples import Example, prepare
from mbrjax.settings.mbr import MbrSettings


class LatticeAnalysis(NamedTuple):
    lattice: Lattice  # as training sees it: the settings may prune it, or join pauses to words
    score: Float[np.ndarray, " arcs"]  # log p(a), scaled, less the reference states' over the same frames
    error: Float[np.ndarray, " arcs"]  # l(a)
    posterior: Float[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]  # K(a)
    risk: float


def analyse_lattice(
    model: AcousticModel, example: Example, settings: MbrSettings, *, error: ErrorFunction | None = None
) -> LatticeAnalysis:
    """Return the arcs' scores, errors, posteriors and weights under an MBR criterion."""
    if settings.criterion != "mbr" or (error is None and settings.error == "levenshtein"):
        raise InputError("only mbr.criterion = mbr, with an error for each arc, can be analysed")
    example = prepare(example, model, settings)
    batch = plan_prepared(model, [example], replace(settings, prior="previous"), error).serving(settings)
    score, paths = jax.device_get(_sweep(model.gmm, batch, Criterion.of(settings)))
    if not paths.consistent[0]:
        raise InputError("forward and backward totals disagree: scores or errors are not finite")
    risk = float(paths.mean_error[0] + batch.shared_error[0])
    return LatticeAnalysis(example.lattice, score, batch.error, paths.posterior, paths.weight, risk)


@jax.jit
def _sweep(gmm: Gmm, batch: Batch, criterion: Criterion) -> tuple[Float[Array, " arcs"], Paths]:
    score = score_arcs(batch, score_batch(gmm, batch).log_likelihood, criterion).score
    return score, forward_backward(batch.lattice, score, batch.error)
