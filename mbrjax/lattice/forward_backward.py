"""Forward-backward over lattices' arcs, with the paths' mean error (Gibson 2008, Algorithm 1).

The textbook α + p + β − total subtracts large numbers, which float32 cannot do on a long utterance. So the
backward pass rewrites each arc relative to its nodes, and the forward pass then needs only small numbers:

    choice(a)    = p(a) β(to a) / β(from a)           the probability of taking a, once at its first node
    surplus(a)   = l(a) + β'(to a) − β'(from a)       how much taking it adds to the error still expected
    posterior(a) = choice(a) · Σ posterior(b)         over the arcs b into a's first node
    K(a)         = choice(a) · Σ K(b) − posterior(a) · surplus(a)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.lattice.padded import PaddedLattice, sweep
from mbrjax.padding import gather, scatter_add

TOLERANCE = 1e-2  # on the log of the forward total over the backward total


class Paths(NamedTuple):
    """What forward-backward finds. All of it is zero on padding, but for `log_choice`."""

    log_total: Float[Array, " lattices"]
    mean_error: Float[Array, " lattices"]  # L_av
    consistent: Bool[Array, " lattices"]  # the forward total equals the backward total, and is not zero
    log_choice: Float[Array, " arcs"]
    posterior: Float[Array, " arcs"]
    weight: Float[Array, " arcs"]  # K = posterior · (L_av − L) = −∂L_av/∂score (eq. 5.2.5)


def forward_backward(
    lattice: PaddedLattice, score: Float[Array, " arcs"], error: Float[Array, " arcs"]
) -> Paths:
    """Sum over all paths. `score` is an arc's log p(a), already scaled, and `error` its l(a)."""
    if not isinstance(lattice, PaddedLattice):
        raise TypeError(f"forward_backward takes the result of pad_lattices, not {type(lattice).__name__}")
    score, error = jnp.asarray(score), jnp.asarray(error)
    if not score.shape == error.shape == lattice.src.shape:
        raise InputError(
            f"{len(lattice.src)} arcs need a score and an error each, not {score.shape} and {error.shape}"
        )
    return _forward_backward(lattice, score, error)


@jax.jit
def _forward_backward(lattice: PaddedLattice, score: Array, error: Array) -> Paths:
    def make_relative(arcs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        score, error = arcs
        log_beta, mean_error = _backward(lattice, score, error)
        score += gather(log_beta, lattice.dst) - gather(log_beta, lattice.src)
        error += gather(mean_error, lattice.dst) - gather(mean_error, lattice.src)
        return (score, error), (gather(log_beta, lattice.start), gather(mean_error, lattice.start))

    is_arc = lattice.src >= 0
    score = jnp.where(is_arc, jnp.maximum(score, LOG_ZERO), LOG_ZERO)
    error = jnp.where(is_arc, error, 0).astype(score.dtype)
    # The second round finds the first's rounding errors, and takes them out.
    (log_choice, surplus), totals = jax.lax.scan(make_relative, (score, error), length=2)
    log_total, mean_error = (rounds.sum(0) for rounds in totals)
    posterior, weight, arrived = _forward(lattice, jnp.exp(log_choice), surplus)
    consistent = (abs(arrived - 1) < TOLERANCE) & (log_total > LOG_ZERO / 2) & jnp.isfinite(mean_error)
    return Paths(log_total, mean_error, consistent, log_choice, posterior, weight)


def _backward(
    lattice: PaddedLattice, score: Float[Array, " arcs"], error: Float[Array, " arcs"]
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Return log β and β'. A node holds a `peak` score, and the sums (β, β β') divided by exp(peak)."""

    def read(peak: Array, sums: Array) -> tuple[Array, Array]:
        mass = jnp.maximum(sums[:, 0], 1)  # it is less only on padding
        return peak + jnp.log(mass), sums[:, 1] / mass

    def step(nodes: tuple[Array, Array], arcs: Array) -> tuple[Array, Array]:
        peak, sums = nodes
        src, dst = gather(lattice.src, arcs, fill=len(peak)), gather(lattice.dst, arcs)
        log_beta, mean_error = read(peak[dst], sums[dst])
        via = jnp.maximum(gather(score, arcs) + log_beta, LOG_ZERO)
        new_peak = peak.at[src].max(via, mode="drop")
        kept = jnp.exp(peak[src] - new_peak[src])[:, None] * sums[src]
        mass = jnp.exp(via - new_peak[src])
        added = jnp.stack([mass, mass * (gather(error, arcs) + mean_error)], axis=1)
        return new_peak, scatter_add(sums.at[src].set(kept, mode="drop"), src, added)

    is_final = _indicator(lattice, lattice.final, score)
    nodes = (1 - is_final) * LOG_ZERO, jnp.stack([is_final, 0 * is_final], axis=1)
    return read(*sweep(lattice, step, nodes, backward=True))


def _forward(
    lattice: PaddedLattice, choice: Float[Array, " arcs"], surplus: Float[Array, " arcs"]
) -> tuple[Float[Array, " arcs"], Float[Array, " arcs"], Float[Array, " lattices"]]:
    """Return posteriors, K, and the probability that arrives at each end. A node sums (posterior, K)."""

    def leave(inflow: Array, arcs: Array) -> Array:
        posterior, weight = (gather(choice, arcs)[:, None] * gather(inflow, gather(lattice.src, arcs))).T
        return jnp.stack([posterior, weight - posterior * gather(surplus, arcs)], axis=1)

    def step(inflow: Array, arcs: Array) -> Array:
        return scatter_add(inflow, gather(lattice.dst, arcs, fill=-1), leave(inflow, arcs))

    is_start = _indicator(lattice, lattice.start, choice)
    inflow = sweep(lattice, step, jnp.stack([is_start, 0 * is_start], axis=1))
    posterior, weight = leave(inflow, jnp.arange(len(choice))).T
    return posterior, weight, gather(inflow[:, 0], lattice.final)


def _indicator(lattice: PaddedLattice, nodes: Array, like: Array) -> Float[Array, " nodes"]:
    return scatter_add(jnp.zeros_like(like, shape=lattice.level.shape), nodes, jnp.ones((), like.dtype))
