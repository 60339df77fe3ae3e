"""The statistics pass: score the pairs, weigh the arcs, and take the frames' weighted moments."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.pairs import PairScores, pair_statistics, score_pairs, slice_gmm, unslice
from mbrjax.acoustic.statistics import Additive, Statistics
from mbrjax.errors import InputError
from mbrjax.padding import scatter_add
from mbrjax.risk.batch import Batch
from mbrjax.risk.criteria import Criterion, score_arcs, weigh_arcs
from mbrjax.settings.mbr import MbrSettings, Prior


class MbrStatistics(Additive):
    """All that an update needs. The statistics that `settings.prior` has no use for are None."""

    signed: Statistics  # (g, x, y): the numerator's less the denominator's
    denominator: Float[Array, " gaussians"]  # g_den
    ml: Statistics | None  # of the reference alignment
    mmi: Statistics | None
    mmi_denominator: Float[Array, " gaussians"] | None
    risk: Float[Array, ""]  # summed over utterances, before any weighting of levels
    frames: Int[Array, ""]
    failures: Int[Array, ""]  # utterances that are left out, since their forward and backward totals differ

    @property
    def risk_per_frame(self) -> Float[Array, ""]:
        return self.risk / self.frames


def accumulate(
    gmm: Gmm, batch: Batch, settings: MbrSettings, *, key: PRNGKeyArray | None = None
) -> MbrStatistics:
    """Return a batch's statistics. Pure: it works inside `jit`, `vmap` and `shard_map`.

    Only the Levenshtein risk uses `key`. Without one it draws from `settings.seed`, alike in every pass.
    """
    return _accumulate(gmm, batch, Criterion.of(settings), key, settings.prior)


def utterance_risks(
    gmm: Gmm, batch: Batch, settings: MbrSettings, key: PRNGKeyArray | None = None
) -> Float[Array, " utterances"]:
    """Return each utterance's risk, then zeros, at about half the cost of `accumulate`."""
    return _utterance_risks(gmm, batch, Criterion.of(settings), key)


def _score(gmm: Gmm, batch: Batch) -> PairScores:
    if batch.features.shape[1] != gmm.dim:
        raise InputError(
            f"the features have {batch.features.shape[1]} dimensions, but the model has {gmm.dim}"
        )
    if batch.num_gaussians != gmm.num_gaussians:
        raise ValueError(
            f"the batch was planned for {batch.num_gaussians} Gaussians, not {gmm.num_gaussians}"
        )
    return score_pairs(slice_gmm(gmm), batch.features, batch.tiles)


@jax.jit
def _utterance_risks(gmm: Gmm, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None) -> Array:
    scored = score_arcs(batch, _score(gmm, batch).log_likelihood, criterion)
    return weigh_arcs(scored, criterion, key).risk


@partial(jax.jit, static_argnames="prior")
def _accumulate(
    gmm: Gmm, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None, prior: Prior
) -> MbrStatistics:
    pairs = _score(gmm, batch)
    scored = score_arcs(batch, pairs.log_likelihood, criterion)
    arcs = weigh_arcs(scored, criterion, key)

    weight = criterion.error_scale * arcs.weight
    weights = {"signed": scored.to_pairs(weight), "denominator": scored.negative_part(weight)}
    if prior != "previous":
        weights["ml"] = scatter_add(jnp.zeros_like(weights["signed"]), batch.reference_slot, batch.confidence)
    if prior == "mmi":
        weight = weigh_arcs(scored, criterion.replace(is_mmi=True, boost=0.0)).weight
        weights |= {"mmi": scored.to_pairs(weight), "mmi_denominator": scored.negative_part(weight)}

    sliced = pair_statistics(slice_gmm(gmm), batch.features, batch.tiles, pairs, [*weights.values()])
    sums = {name: unslice(gmm, moments) for name, moments in zip(weights, sliced, strict=True)}
    return MbrStatistics(
        signed=sums["signed"],
        denominator=sums["denominator"].count,
        ml=sums.get("ml"),
        mmi=sums.get("mmi"),
        mmi_denominator=sums["mmi_denominator"].count if prior == "mmi" else None,
        risk=arcs.risk.sum(),
        frames=(batch.reference_slot >= 0).sum(dtype=jnp.int32),
        failures=arcs.failures,
    )
