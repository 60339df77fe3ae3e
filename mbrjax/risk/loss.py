"""The lattice risk, or the MMI objective, as a differentiable loss for any model of the states."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.risk.batch import Batch
from mbrjax.risk.criteria import Criterion, score_arcs, weigh_arcs
from mbrjax.settings.mbr import MbrSettings


def lattice_risk(
    log_likelihoods: Float[Array, "frames states"],
    batch: Batch,
    settings: MbrSettings,
    *,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """Return the batch's summed risk; for MMI, minus the log posterior of its numerators.

    There is a row for each row of `batch.features`. The gradient at (t, s) is −κ Σ_a K(a) γ_s(t | a), which
    forward-backward gives directly, so nothing is stored to differentiate the recursion. If forward-backward
    fails on any utterance, the risk is NaN.
    """
    log_likelihoods, criterion = jnp.asarray(log_likelihoods), Criterion.of(settings)
    if log_likelihoods.shape != (shape := (len(batch.features), len(batch.sizes))):
        raise InputError(
            f"the log-likelihoods have the shape {log_likelihoods.shape}, but the batch needs {shape}: "
            "a row for each of `batch.features`, padding included, and a column for each state"
        )
    return _lattice_risk(log_likelihoods, batch.serving(settings), criterion, key)


@jax.jit
def _lattice_risk(
    log_likelihoods: Array, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None
) -> Array:
    pairs = log_likelihoods[batch.tiles.frame, batch.tiles.state[:, None]].ravel()
    return _pair_risk(jnp.maximum(pairs.astype(batch.language.dtype), LOG_ZERO), batch, criterion, key)


def _risk_and_gradient(
    pairs: Float[Array, " slots"], batch: Batch, criterion: Criterion, key: PRNGKeyArray | None
) -> tuple[Float[Array, ""], Float[Array, " slots"]]:
    scored = score_arcs(batch, pairs, criterion)
    arcs = weigh_arcs(scored, criterion, key)
    risk = jnp.where(arcs.failures > 0, jnp.nan, arcs.risk.sum())
    return risk, -criterion.acoustic_scale * scored.to_pairs(arcs.weight)


@jax.custom_vjp
def _pair_risk(
    pairs: Float[Array, " slots"], batch: Batch, criterion: Criterion, key: PRNGKeyArray | None
) -> Array:
    return _risk_and_gradient(pairs, batch, criterion, key)[0]


_pair_risk.defvjp(_risk_and_gradient, lambda gradient, cotangent: (cotangent * gradient, None, None, None))
