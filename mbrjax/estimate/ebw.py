"""The extended Baum-Welch update (Gibson 2008, section 5.2), in moments about the current mean."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.statistics import Statistics, check_statistics
from mbrjax.errors import InputError
from mbrjax.risk.accumulate import MbrStatistics, check_gathered
from mbrjax.settings.mbr import MbrSettings, Prior

MIN_COUNT = 1e-6  # a Gaussian with less data than this, of either sign, stays as it is
MIN_PRIOR_COUNT = 3.0  # an ML estimate from fewer frames has next to no variance, and is no prior
MIN_STATE_COUNT = 10.0  # for an unsmoothed update of a state's weights
MIN_WEIGHT = 1e-5
WEIGHT_ITERATIONS = 50


class UpdateReport(NamedTuple):
    """Counts of Gaussians."""

    floored: Int[Array, ""]  # with a variance at the floor
    unchanged: Int[Array, ""]  # that saw no data


class _Constants(NamedTuple):
    """The settings that are traced, so that changing them compiles nothing."""

    E: float
    tau: float
    prior_tau: float
    variance_floor: float
    weight_tau: float


UPDATE_SETTINGS = (*_Constants._fields, "prior", "d_rule", "update_weights")


def ebw_update(
    gmm: Gmm,
    stats: MbrStatistics,
    settings: MbrSettings | None = None,
    *,
    damping: float = 1.0,
    base: Gmm | None = None,
    **changes: Any,
) -> Gmm:
    """Return the updated GMM. Pure: it works inside `jit`. Keywords such as `tau=50` replace settings.

    `damping` raises D so far that the step is that many times shorter. `base` is the model that a MAP prior
    starts from, if that is not `gmm`.
    """
    if unknown := changes.keys() - UPDATE_SETTINGS:
        raise TypeError(
            f"ebw_update takes no {min(unknown)!r}; its settings are {', '.join(UPDATE_SETTINGS)}"
        )
    check_gathered(stats, gmm)
    if base is not None and (base.sizes, base.dim) != (gmm.sizes, gmm.dim):
        raise InputError("base needs the GMM's mixture sizes and dimension")
    if not isinstance(damping, jax.core.Tracer) and not damping >= 1:
        raise InputError(f"damping must be 1 or more, not {damping}; a smaller E takes longer steps")
    return ebw_step(gmm, stats, settings, damping=damping, base=base, **changes)[0]


def ebw_step(
    gmm: Gmm,
    stats: MbrStatistics,
    settings: MbrSettings | None = None,
    *,
    damping: float = 1.0,
    base: Gmm | None = None,
    d: Float[Array, " gaussians"] | None = None,
    **changes: Any,
) -> tuple[Gmm, UpdateReport]:
    """Return `ebw_update`'s GMM, and a report. `d`, if given, takes the place of E · g_den."""
    settings = settings or MbrSettings(prior="previous" if stats.ml is None else "ml")
    traced = {name: changes.pop(name) for name in _Constants._fields if isinstance(changes.get(name), Array)}
    settings = replace(settings, **changes)
    constants = _Constants(*(1.0 * traced.get(name, getattr(settings, name)) for name in _Constants._fields))
    rules = settings.prior, settings.d_rule, settings.update_weights
    return _update(gmm, stats, base, d, constants, 1.0 * damping, *rules)


@partial(jax.jit, static_argnames=("prior", "d_rule", "update_weights"))
def _update(
    gmm: Gmm,
    stats: MbrStatistics,
    base: Gmm | None,
    given_d: Float[Array, " gaussians"] | None,
    constants: _Constants,
    damping: float,
    prior: Prior,
    d_rule: str,
    update_weights: bool,
) -> tuple[Gmm, UpdateReport]:
    smoothed = stats.signed + _prior(gmm, stats, base or gmm, constants, prior).scaled(constants.tau)
    usual = constants.E * stats.denominator if given_d is None else given_d
    d = choose_d(smoothed, gmm.variance, usual, d_rule)
    shift, variance = ebw_solve(smoothed, gmm.variance, d + (damping - 1) * (smoothed.count + d))

    floor = jnp.minimum(constants.variance_floor * gmm.variance.mean(0), gmm.variance)
    seen = abs(stats.signed.count) + stats.denominator + (stats.ml.count if stats.ml else 0) > MIN_COUNT
    moves = seen & (smoothed.count + d > MIN_COUNT) & (jnp.maximum(variance, floor) > 0).all(1)
    updated = gmm.replace(
        mean=jnp.where(moves[:, None], gmm.mean + shift, gmm.mean),
        variance=jnp.where(moves[:, None], jnp.maximum(variance, floor), gmm.variance),
    )
    if update_weights:
        updated = updated.replace(log_weight=_log_weights(gmm, stats, constants.weight_tau, damping))
    floored: Bool[Array, " gaussians"] = moves & (variance < floor).any(1)
    return updated, UpdateReport(floored.sum(), (~moves).sum())


def ebw_solve(
    stats: Statistics, variance: Float[Array, "gaussians dim"], d: Float[Array, " gaussians"]
) -> tuple[Float[Array, "gaussians dim"], Float[Array, "gaussians dim"]]:
    """Return μ̂ − μ and σ̂² for a given D (eqs. 5.2.14 and 5.2.15). `stats` includes the prior's terms."""
    check_statistics(stats, variance.shape)
    d = jnp.broadcast_to(jnp.asarray(d), stats.count.shape)
    total = jnp.where(stats.count + d == 0, 1, stats.count + d)[:, None]
    shift = stats.first / total
    return shift, (stats.second + d[:, None] * variance) / total - shift**2


def least_d(stats: Statistics, variance: Float[Array, "gaussians dim"]) -> Float[Array, " gaussians"]:
    """Return D_min, above which the count and every variance are positive.

    It is the largest root, over the dimensions, of σ² D² + (y + g σ²) D + (g y − x²), or else 0.
    """
    check_statistics(stats, variance.shape)
    g, y = stats.count[:, None], stats.second / variance
    root = (jnp.sqrt((y - g) ** 2 + 4 * stats.first**2 / variance) - (y + g)) / 2
    return jnp.maximum(root.max(1), 0)


def choose_d(
    stats: Statistics,
    variance: Float[Array, "gaussians dim"],
    usual: Float[Array, " gaussians"],
    rule: str = "exact",
) -> Float[Array, " gaussians"]:
    """Return max(2 D_min, `usual`), where `usual` is E · g_den. Kaldi's rule overshoots by up to 10%."""
    least = least_d(stats, variance)
    if rule == "exact":
        return jnp.maximum(2 * least, usual)
    trial = jnp.where(usual / 2 + stats.count > 0, usual / 2, 1e-10 - 1.0001 * stats.count)
    trial = jnp.where(trial > 0, trial, least)
    return 2 * trial * 1.1 ** jnp.ceil(jnp.log(jnp.where(least > trial, least / trial, 1)) / jnp.log(1.1))


def _one_frame(shift: Array, variance: Array) -> Statistics:
    """Return the moments of one frame of a Gaussian whose mean is `shift` from the current one."""
    return Statistics(jnp.ones_like(variance[:, 0]), shift, variance + shift**2)


def _prior(gmm: Gmm, stats: MbrStatistics, base: Gmm, constants: _Constants, prior: Prior) -> Statistics:
    """Return one frame of the I-smoothing prior."""
    current = _one_frame(jnp.zeros_like(gmm.mean), gmm.variance)
    if prior == "previous":
        return current
    if stats.ml is None:
        raise InputError(f"the {prior} prior needs statistics that were gathered for it")
    counts = stats.ml
    if prior == "map":
        counts += _one_frame(base.mean - gmm.mean, base.variance).scaled(constants.prior_tau)
    enough = counts.count >= (MIN_COUNT if prior == "map" else MIN_PRIOR_COUNT)
    estimate = counts.scaled(enough / jnp.maximum(counts.count, MIN_COUNT)) + current.scaled(~enough)
    if prior != "mmi":
        return estimate
    if stats.mmi is None or stats.mmi_denominator is None:
        raise InputError("the mmi prior needs statistics that were gathered for it")
    mmi = stats.mmi + estimate.scaled(constants.prior_tau)
    d = choose_d(mmi, gmm.variance, constants.E * stats.mmi_denominator)
    return _one_frame(*ebw_solve(mmi, gmm.variance, d + MIN_COUNT))


def _log_weights(gmm: Gmm, stats: MbrStatistics, tau: float, damping: float) -> Float[Array, " gaussians"]:
    """Povey's iterative update, which maximises Σ num · log w − den · w / w_old within each state."""
    state, old = gmm.state_of, jnp.maximum(jnp.exp(gmm.log_weight), MIN_WEIGHT**2)

    def state_sum(values: Array) -> Array:
        return jax.ops.segment_sum(values, state, gmm.num_states)[state]

    def iterate(_: int, weight: Array) -> Array:
        raw = numerator + slack * weight
        return raw / state_sum(raw)

    numerator = jnp.maximum(stats.signed.count + stats.denominator, 0) + tau * old
    slack = (
        jax.ops.segment_max(stats.denominator / old, state, gmm.num_states)[state] - stats.denominator / old
    )
    enough = (state_sum(numerator + stats.denominator) >= MIN_STATE_COUNT) | (tau > 0)
    enough &= state_sum(numerator + slack * old) > 0
    numerator = jnp.where(enough, numerator, old)
    weight = jnp.maximum(jax.lax.fori_loop(0, WEIGHT_ITERATIONS, iterate, old), MIN_WEIGHT)
    weight = old + (weight / state_sum(weight) - old) / damping
    return jnp.where(enough, jnp.log(weight), gmm.log_weight)
