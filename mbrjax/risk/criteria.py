"""From pairs' log-likelihoods to pairs' weights. Criteria differ only in the weight K that an arc gets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.lattice.forward_backward import Paths, forward_backward
from mbrjax.padding import gather, scatter_add
from mbrjax.risk.batch import Batch
from mbrjax.risk.levenshtein import sampled_risk
from mbrjax.settings.mbr import MbrSettings


class Criterion(struct.PyTreeNode):
    """The settings that the device needs. The numbers are traced, so changing them compiles nothing."""

    acoustic_scale: float
    lm_scale: float
    error_scale: float
    boost: float
    seed: int
    is_mmi: bool = struct.field(pytree_node=False)
    samples: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, settings: MbrSettings) -> "Criterion":
        if settings.criterion == "fd":
            raise InputError("mbr.criterion = fd weighs no lattice; its statistics come from accumulate_fd")
        is_mmi = settings.criterion != "mbr"
        return cls(
            acoustic_scale=float(settings.acoustic_scale),
            lm_scale=float(settings.lm_scale),
            error_scale=1.0 if is_mmi else float(settings.error_scale or 1),
            boost=float(settings.boost) if settings.criterion == "bmmi" else 0.0,
            seed=settings.seed,
            is_mmi=is_mmi,
            samples=settings.samples,
        )


class ArcWeights(NamedTuple):
    weight: Float[Array, " arcs"]  # K = −∂risk/∂score
    risk: Float[Array, " utterances"]  # padded to the number of lattices
    failures: Int[Array, ""]  # utterances that are left out, since their forward and backward totals differ


class Scored(NamedTuple):
    """A batch's arcs under one model."""

    batch: Batch
    score: Float[Array, " arcs"]  # log p(a), less the reference states' share of the same frames
    occupancy: list[Array]  # γ(cell | segment), for each of `batch.segments`

    def to_pairs(self, weight: Float[Array, " arcs"]) -> Float[Array, " slots"]:
        """Return Σ_a weight(a) γ_s(t | a) for each pair (t, s)."""
        totals = jnp.zeros(self.batch.tiles.frame.size, weight.dtype)
        for segments, occupancy in zip(self.batch.segments, self.occupancy, strict=True):
            totals = scatter_add(totals, segments.slot, segments.from_arcs(weight) * occupancy)
        return totals

    def negative_part(self, weight: Float[Array, " arcs"]) -> Float[Array, " slots"]:
        """Return the pairs' shares of g_den: the negative weights of arcs, or of frames' transitions."""
        held = self.batch.held
        if held is None or held.transition is None or held.transition_cell is None:
            return self.to_pairs(jnp.maximum(-weight, 0))
        net = scatter_add(
            jnp.zeros(held.transition_cell.shape, weight.dtype), held.transition, held.from_arcs(weight)
        )
        totals = jnp.zeros(self.batch.tiles.frame.size, weight.dtype)
        return scatter_add(totals, gather(held.slot, held.transition_cell, fill=-1), jnp.maximum(-net, 0))


def score_arcs(batch: Batch, log_likelihoods: Float[Array, " slots"], criterion: Criterion) -> Scored:
    """Score the segments, and add them up along the arcs."""
    # A constant for each frame changes no posterior. This one keeps paths' scores small enough for float32.
    baseline = gather(log_likelihoods, batch.reference_slot)
    baseline = jnp.where(baseline > LOG_ZERO / 2, baseline, 0)  # or it would swallow the rivals' scores
    relative = log_likelihoods - gather(baseline, batch.tiles.frame.ravel())
    acoustic, occupancies = batch.transitions, []
    for segments in batch.segments:
        totals, occupancy = segments.align(gather(relative, segments.slot))
        acoustic = scatter_add(acoustic, segments.use_arc, gather(totals, segments.use_segment))
        occupancies.append(occupancy)
    return Scored(
        batch, criterion.acoustic_scale * acoustic + criterion.lm_scale * batch.language, occupancies
    )


def weigh_arcs(scored: Scored, criterion: Criterion, key: PRNGKeyArray | None = None) -> ArcWeights:
    """Return the arcs' weights, and the criterion to be minimised, before any weighting of levels."""
    batch = scored.batch
    paths = forward_backward(batch.lattice, scored.score + criterion.boost * batch.error, batch.error)
    if criterion.is_mmi:
        if not batch.has_numerators:
            raise InputError("MMI, as criterion or as prior, needs batches that were planned for it")
        weight = gather(batch.sign, batch.lattice.owner) * paths.posterior
        return _by_utterance(batch, paths, weight, -batch.sign * paths.log_total)
    if batch.sequences is None:
        return _by_utterance(batch, paths, paths.weight, paths.mean_error + batch.shared_error)
    key = jax.random.key(criterion.seed) if key is None else key
    risk, weight = sampled_risk(batch.lattice, batch.sequences, paths.log_choice, key, criterion.samples)
    competes = batch.sign < 0
    return _by_utterance(batch, paths, weight * gather(competes, batch.lattice.owner), risk * competes)


def _by_utterance(
    batch: Batch, paths: Paths, weight: Float[Array, " arcs"], risk: Float[Array, " lattices"]
) -> ArcWeights:
    """Add up each utterance's lattices, and leave out any utterance on which forward-backward failed."""
    failed = scatter_add(jnp.zeros_like(risk), batch.utterance, (~paths.consistent).astype(risk.dtype)) > 0
    weight = jnp.where(gather(gather(failed, batch.utterance), batch.lattice.owner), 0, weight)
    risk = jnp.where(failed, 0, scatter_add(jnp.zeros_like(risk), batch.utterance, risk))
    return ArcWeights(weight, risk, failed.sum(dtype=jnp.int32))
