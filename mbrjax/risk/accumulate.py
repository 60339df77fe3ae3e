"""The statistics pass: score the pairs, weigh the arcs, and take the frames' weighted moments."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mbrjax.acoustic.gmm import Gmm, check_gmm
from mbrjax.acoustic.pairs import PairScores, pair_statistics, score_pairs, slice_gmm, unslice
from mbrjax.acoustic.statistics import Additive, Statistics, check_statistics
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
    frames: Float[Array, ""]  # not int32, which 6,000 hours would overflow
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
    check_gmm(gmm, batch.features)
    criterion = Criterion.of(settings)
    return _accumulate(gmm, batch.serving(settings), criterion, key, settings.prior)


def utterance_risks(gmm: Gmm, batch: Batch, settings: MbrSettings) -> Float[Array, " utterances"]:
    """Return each utterance's risk, then zeros, at about half the cost of `accumulate`."""
    return _utterance_risks(gmm, batch.serving(settings), Criterion.of(settings))


def check_gathered(stats: MbrStatistics, gmm: Gmm) -> None:
    """Refuse what is not `accumulate`'s statistics for this GMM."""
    check_gmm(gmm)
    if isinstance(stats, int):
        raise InputError("the statistics are a sum over no batches; `plan_batches` yields them only once")
    if not isinstance(stats, MbrStatistics):
        raise TypeError(f"MbrStatistics are needed, or their sum, not {type(stats).__name__}")
    check_statistics(stats.signed, gmm.mean.shape)


def score_batch(gmm: Gmm, batch: Batch) -> PairScores:
    """Score a batch's pairs, under `jit`, if it was planned for a GMM like this one."""
    check_gmm(gmm, batch.features)
    if batch.sizes != gmm.sizes:
        raise InputError(
            f"the batch was planned for other mixture sizes ({sum(batch.sizes)} Gaussians in "
            f"{len(batch.sizes)} states) than this GMM's ({gmm.num_gaussians} in {gmm.num_states})"
        )
    if others := {leaf.dtype.name for leaf in jax.tree.leaves(gmm)} - {batch.features.dtype.name}:
        raise InputError(f"the batch was planned for a GMM in {batch.features.dtype}, not in {min(others)}")
    return score_pairs(slice_gmm(gmm), batch.features, batch.tiles)


@jax.jit
def _utterance_risks(gmm: Gmm, batch: Batch, criterion: Criterion) -> Array:
    return weigh_arcs(score_arcs(batch, score_batch(gmm, batch).log_likelihood, criterion), criterion).risk


@partial(jax.jit, static_argnames="prior")
def _accumulate(
    gmm: Gmm, batch: Batch, criterion: Criterion, key: PRNGKeyArray | None, prior: Prior
) -> MbrStatistics:
    pairs = score_batch(gmm, batch)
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
        frames=(batch.reference_slot >= 0).sum(dtype=arcs.risk.dtype),
        failures=arcs.failures,
    )
