"""Frame discrimination: MMI whose denominator is one state that emits every Gaussian (Povey 1999)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.likelihood import quadratic_form
from mbrjax.acoustic.links import Links
from mbrjax.acoustic.pairs import pair_statistics, slice_gmm, unslice
from mbrjax.acoustic.roadmap import roadmap_statistics
from mbrjax.acoustic.statistics import Statistics
from mbrjax.padding import gather
from mbrjax.risk.accumulate import MbrStatistics, score_batch
from mbrjax.risk.batch import Batch, Example
from mbrjax.risk.criteria import Criterion, score_arcs
from mbrjax.settings.mbr import MbrSettings

CHUNK_FRAMES = 128
UNSCALED = MbrSettings(acoustic_scale=1.0, lm_scale=0.0)


def references_alone(examples: Iterable[Example]) -> Iterator[Example]:
    """Make each reference its example's whole lattice. Planned like any other, that is the numerator."""
    for example in examples:
        path = replace(example.reference, transitions_in_lm=False)
        yield Example(example.features, path, path, name=example.name)


@jax.jit
def accumulate_fd(gmm: Gmm, batch: Batch, log_prior: Float[Array, " states"] | None = None) -> MbrStatistics:
    """Return the statistics of a batch of `references_alone`, whose risk is −F. Pure."""
    denominator = dense_statistics(_pooled(gmm, log_prior), batch.features, batch.reference_slot >= 0)
    return _against_reference(gmm, batch, *denominator)


def accumulate_roadmap(
    gmm: Gmm, batch: Batch, log_prior: Float[np.ndarray, " states"] | None, links: Links, budget: int
) -> MbrStatistics:
    """Return `accumulate_fd`'s statistics, with a denominator of the Gaussians that the Roadmap finds."""
    features = np.asarray(batch.features)[np.asarray(batch.reference_slot) >= 0]
    denominator = roadmap_statistics(_pooled(jax.device_get(gmm), log_prior), links, features, budget)
    return _against_reference(gmm, batch, *denominator)


def _pooled(gmm: Gmm, log_prior: Float[Array | np.ndarray, " states"] | None) -> Gmm:
    return gmm if log_prior is None else gmm.replace(log_weight=gmm.log_weight + log_prior[gmm.state_of])


@jax.jit
def dense_statistics(
    gmm: Gmm, features: Float[Array, "frames dim"], is_real: Bool[Array, " frames"]
) -> tuple[Statistics, Float[Array, ""]]:
    """Return the statistics and the log-likelihood of all the Gaussians, taken as one mixture."""
    centre = gmm.mean.mean(0)  # measuring from it limits cancellation
    constant, linear, square = quadratic_form(gmm.log_weight, gmm.mean - centre, gmm.variance)
    coefficients = jnp.concatenate([linear, square, constant[:, None]], axis=1)
    padding = 0, -len(features) % CHUNK_FRAMES
    centred = jnp.pad(jnp.where(is_real[:, None], features - centre, 0), (padding, (0, 0)))
    chunks = centred.reshape(-1, CHUNK_FRAMES, gmm.dim)
    counts = jnp.pad(is_real, padding).reshape(-1, CHUNK_FRAMES)

    def add_chunk(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk, real = chunks[index], counts[index]
        terms = jnp.concatenate([chunk, chunk**2, jnp.ones_like(chunk[:, :1])], axis=1)
        scores = jnp.matmul(coefficients, terms.T, precision="highest")
        best = scores.max(0)
        likelihood = jnp.exp(scores - best)
        mass = likelihood.sum(0)
        moments = jnp.matmul(likelihood, terms * (real / mass)[:, None], precision="highest")
        return sums[0] + moments, sums[1].at[index].set((real * (best + jnp.log(mass))).sum())

    used = jnp.where(counts.any(1), jnp.arange(len(counts)) + 1, 0).max()
    zeros = jnp.zeros_like(coefficients), jnp.zeros(len(counts), coefficients.dtype)
    moments, totals = jax.lax.fori_loop(0, used, add_chunk, zeros)
    about_centre = Statistics(moments[:, -1], moments[:, : gmm.dim], moments[:, gmm.dim : -1])
    return about_centre.shifted(gmm.mean - centre), totals.sum()


@jax.jit
def _against_reference(
    gmm: Gmm, batch: Batch, denominator: Statistics, log_likelihood: Float[Array, ""] | float
) -> MbrStatistics:
    slices, pairs = slice_gmm(gmm), score_batch(gmm, batch)
    scored = score_arcs(batch, pairs.log_likelihood, Criterion.of(UNSCALED))
    baseline = gather(pairs.log_likelihood, batch.reference_slot).sum()  # which the arcs' scores leave out
    is_arc = batch.lattice.src >= 0
    occupancy = scored.to_pairs(is_arc.astype(scored.score.dtype))
    numerator = unslice(gmm, *pair_statistics(slices, batch.features, batch.tiles, pairs, [occupancy]))
    return MbrStatistics(
        signed=numerator + denominator.scaled(-1.0),
        denominator=denominator.count,
        ml=numerator,
        mmi=None,
        mmi_denominator=None,
        risk=log_likelihood - baseline - jnp.where(is_arc, scored.score, 0).sum(),
        frames=(batch.reference_slot >= 0).sum(dtype=baseline.dtype),
        failures=jnp.zeros((), jnp.int32),
    )
