"""What frame discrimination adds to the extended Baum-Welch update (Povey 1999, section 2.3)."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.estimate.ebw import MIN_COUNT, MIN_WEIGHT, UpdateReport, ebw_step, least_d
from mbrjax.risk.accumulate import MbrStatistics
from mbrjax.settings.fd import FdSettings, WeightRule
from mbrjax.settings.mbr import MbrSettings

MIN_C = 1e-3


def fd_step(
    gmm: Gmm,
    stats: MbrStatistics,
    phone: Int[Array | np.ndarray, " states"],
    settings: MbrSettings,
    fd: FdSettings,
    *,
    damping: float = 1.0,
) -> tuple[Gmm, UpdateReport]:
    """Return `ebw_step`'s results under `fd`'s rules. Povey's rule for weights is that step's own. Pure."""
    own_weights = settings.update_weights and fd.weight_rule != "povey"
    settings, d = replace(settings, update_weights=settings.update_weights and not own_weights), None
    if fd.d_per == "phone":
        settings, d = replace(settings, tau=0.0, d_rule="exact"), phone_d(gmm, stats, phone, fd.d_factor)
    updated, report = ebw_step(gmm, stats, settings, damping=damping, d=d)
    if own_weights:
        updated = updated.replace(log_weight=growth_log_weights(gmm, stats, fd.weight_rule, damping))
    return updated, report


@jax.jit
def phone_d(
    gmm: Gmm, stats: MbrStatistics, phone: Int[Array, " states"], factor: float
) -> Float[Array, " gaussians"]:
    """Return `factor` times the largest D_min in each Gaussian's phone. Phones are numbered below states."""
    own = phone[gmm.state_of]
    return factor * jax.ops.segment_max(least_d(stats.signed, gmm.variance), own, gmm.num_states)[own]


@partial(jax.jit, static_argnames="rule")
def growth_log_weights(
    gmm: Gmm, stats: MbrStatistics, rule: WeightRule, damping: float = 1.0
) -> Float[Array, " gaussians"]:
    """Return weights in proportion to c · (δ + C), with one C for the whole model (eq. 2.10).

    δ is the gradient (eq. 2.11), or Merialdo's difference between shares of the state's counts (eq. 2.12).
    """

    def share(values: Array) -> Array:
        totals = jax.ops.segment_sum(values, gmm.state_of, gmm.num_states)
        return values / jnp.maximum(totals, MIN_COUNT**2)[gmm.state_of]

    old = jnp.maximum(jnp.exp(gmm.log_weight), MIN_WEIGHT**2)
    numerator = jnp.maximum(stats.signed.count + stats.denominator, 0)
    slope = stats.signed.count / old if rule == "plain" else share(numerator) - share(stats.denominator)
    is_seen = (jax.ops.segment_sum(numerator, gmm.state_of, gmm.num_states) > MIN_COUNT)[gmm.state_of]
    slope = jnp.where(is_seen, slope, 0)
    constant = damping * jnp.maximum(-2 * slope.min(), MIN_C)
    return jnp.log(share(jnp.maximum(share(old * (slope + constant)), MIN_WEIGHT)))
