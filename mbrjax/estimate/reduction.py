"""Gaussian mixture reduction, from the parameters alone (Fraga da Silva 2014, section 7.4).

Each method is written for one state, whose absent Gaussians have no weight, and is vmapped over states.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.likelihood import quadratic_form
from mbrjax.arrays import offsets_of, power_of_two
from mbrjax.estimate.ml import make_gmm
from mbrjax.estimate.split import PERTURBATION
from mbrjax.settings.interpolation import ReductionSettings

MIN_WIDTH = 8  # states are padded to a power of two of Gaussians, and each width compiles
BATCH_STATES = 64
TINY_WEIGHT = 1e-20

Size = Int[Array, ""]

_matmul = partial(jnp.matmul, precision="highest")


class Gaussians(NamedTuple):
    weight: Float[Array, "*gaussians"]
    mean: Float[Array, "*gaussians dim"]
    variance: Float[Array, "*gaussians dim"]

    def take(self, index: Any) -> "Gaussians":
        return Gaussians(*(field[index] for field in self))


def heaviest(mixture: Gaussians, size: Size, width: int) -> Gaussians:
    """Keep the `size` heaviest, in that order, padded to `width`."""
    weight, index = jax.lax.top_k(mixture.weight, width)
    weight *= jnp.arange(width) < size
    return mixture.take(index)._replace(weight=weight / weight.sum())


def merge(first: Gaussians, second: Gaussians) -> Gaussians:
    """Return the Gaussian with the moments of both."""
    weight, apart = first.weight + second.weight, second.mean - first.mean
    share = (second.weight / jnp.maximum(weight, TINY_WEIGHT))[..., None]
    variance = (1 - share) * (first.variance + share * apart**2) + share * second.variance
    return Gaussians(weight, first.mean + share * apart, variance)


def merge_cost(first: Gaussians, second: Gaussians) -> Float[Array, "..."]:
    """Return Runnalls' (2007) bound B on the KL divergence that a merge causes."""
    both, one, other = (
        each.weight * jnp.log(each.variance).sum(-1) for each in (merge(first, second), first, second)
    )
    return jnp.where((first.weight > 0) & (second.weight > 0), (both - one - other) / 2, jnp.inf)


def runnalls(mixture: Gaussians, size: Size, width: int) -> Gaussians:
    """Merge the cheapest pair until `size` are left."""
    index = jnp.arange(len(mixture.weight))

    def costs_of(mixture: Gaussians, row: Array) -> Array:
        return jnp.where(index == row, jnp.inf, merge_cost(mixture.take(row), mixture))

    def merge_cheapest(carry: tuple[Gaussians, Array]) -> tuple[Gaussians, Array]:
        mixture, cost = carry
        kept = cost.min(axis=1).argmin()
        gone = cost[kept].argmin()
        merged = merge(mixture.take(kept), mixture.take(gone))
        mixture = jax.tree.map(lambda old, new: old.at[kept].set(new), mixture, merged)
        mixture = mixture._replace(weight=mixture.weight.at[gone].set(0))
        row = costs_of(mixture, kept)
        cost = cost.at[kept].set(row).at[:, kept].set(row)
        return mixture, cost.at[gone].set(jnp.inf).at[:, gone].set(jnp.inf)

    first = mixture, jax.lax.map(partial(costs_of, mixture), index)
    merged, _ = jax.lax.while_loop(lambda carry: (carry[0].weight > 0).sum() > size, merge_cheapest, first)
    return heaviest(merged, size, width)


def single(mixture: Gaussians, size: Size, width: int) -> Gaussians:
    """Return the one Gaussian with the mixture's moments, for clustering to split."""
    return _pooled(
        mixture, jax.nn.one_hot(jnp.zeros(len(mixture.weight), int), width, dtype=mixture.mean.dtype)
    )


def expected_scores(mixture: Gaussians, reduced: Gaussians) -> Float[Array, "gaussians reduced"]:
    """Return ℓ_kl, the mean log-density of Gaussian l over Gaussian k (eq. 7.41)."""
    constant, linear, square = quadratic_form(jnp.zeros_like(reduced.weight), reduced.mean, reduced.variance)
    return constant + _matmul(mixture.mean, linear.T) + _matmul(mixture.mean**2 + mixture.variance, square.T)


def cluster(
    mixture: Gaussians, start: Gaussians, size: Size, iterations: Size, sharpness: Array, is_hard: Array
) -> Gaussians:
    """Run EM on Gaussians in place of frames (eq. 7.39 to 7.45), doubling the clusters until `size`."""
    index = jnp.arange(len(start.weight))
    own_score = -0.5 * (jnp.log(2 * jnp.pi * mixture.variance) + 1).sum(-1)

    def iterate(_: Array, carry: tuple[Gaussians, Size]) -> tuple[Gaussians, Size]:
        reduced, count = _doubled(*carry, size)
        scores = expected_scores(mixture, reduced)
        joint = jnp.log(reduced.weight) + sharpness * scores
        member = jnp.where(is_hard, index == joint.argmax(1)[:, None], jax.nn.softmax(joint))
        # An emptied cluster takes the Gaussian that fits its own worst.
        is_empty = (index < count) & (_matmul(mixture.weight, member) < TINY_WEIGHT)
        worst = (mixture.weight * (own_score - (member * scores).sum(1))).argmax()
        refilled = member.at[worst].set((index == is_empty.argmax()).astype(member.dtype))
        return _pooled(mixture, jnp.where(is_empty.any(), refilled, member)), count

    return jax.lax.fori_loop(0, iterations, iterate, (start, (start.weight > 0).sum()))[0]


def _pooled(mixture: Gaussians, member: Float[Array, "gaussians reduced"]) -> Gaussians:
    mass = (mixture.weight[:, None] * member).T
    weight = mass.sum(1)
    is_used = weight >= TINY_WEIGHT
    share = mass / jnp.maximum(weight, TINY_WEIGHT)[:, None]
    mean = _matmul(share, mixture.mean)
    variance = _matmul(share, mixture.variance) + jnp.maximum(_matmul(share, mixture.mean**2) - mean**2, 0)
    return Gaussians(weight * is_used, mean, jnp.where(is_used[:, None], variance, 1))


def _doubled(reduced: Gaussians, count: Size, size: Size) -> tuple[Gaussians, Size]:
    """Split as many of the `count` Gaussians as `size` has room for, the heaviest first."""
    index, added = jnp.arange(len(reduced.weight)), jnp.minimum(count, size - count)
    is_new, is_split = (count <= index) & (index < count + added), index < added
    weight, mean, variance = reduced.take(
        jnp.argsort(-reduced.weight)[jnp.where(is_new, index - count, index)]
    )
    side = is_new.astype(mean.dtype) - is_split
    shift = PERTURBATION * jnp.sqrt(variance) * side[:, None]
    return Gaussians(weight / (1 + jnp.abs(side)), mean + shift, variance), count + added


STARTS = {"prune": heaviest, "runnalls": runnalls, "split": single}


@partial(jax.jit, static_argnums=(2, 3))
def _start_states(states: Gaussians, sizes: Int[Array, " states"], width: int, start: str) -> Gaussians:
    return jax.vmap(partial(STARTS[start], width=width))(states, sizes)


_cluster_states = jax.jit(jax.vmap(cluster, in_axes=(0, 0, 0, None, None, None)))


def _reduce_states(
    states: Gaussians, sizes: np.ndarray, width: int, settings: ReductionSettings
) -> Gaussians:
    centre = (states.weight[..., None] * states.mean).sum(1, keepdims=True)  # keeps float32 variances exact
    states = states._replace(mean=states.mean - centre)
    reduced = _start_states(states, sizes, width, settings.start)
    if settings.clustering != "none":
        iterations = settings.iterations + (width.bit_length() - 1) * (settings.start == "split")
        is_hard = settings.clustering == "hard"
        reduced = _cluster_states(states, reduced, sizes, iterations, float(settings.sharpness), is_hard)
    weight, mean, variance = jax.device_get(reduced)
    return Gaussians(weight, mean + centre, variance)


def reduce_gmm(gmm: Gmm, sizes: Sequence[int], settings: ReductionSettings) -> Gmm:
    """Bring each state down to its size. One that is no larger stays as it is."""
    log_weight, mean, variance = jax.device_get((gmm.log_weight, gmm.mean, gmm.variance))
    present = log_weight > np.log(TINY_WEIGHT)
    given = Gaussians(np.exp(log_weight), mean, variance).take(present)
    state_of, wanted = gmm.state_of[present], np.asarray(sizes, np.int32)
    count = np.bincount(state_of)
    first, unchanged = offsets_of(count), (count <= wanted)[state_of]
    parts = [(*given.take(unchanged), state_of[unchanged])]
    padded = np.array([power_of_two(size, MIN_WIDTH) for size in count]) * (count > wanted)
    for columns in np.unique(padded[padded > 0]).tolist():
        group, column = np.flatnonzero(padded == columns), np.arange(columns)
        group = group[np.argsort(count[group])]  # a batch merges for as long as its largest state does
        rows, width = min(BATCH_STATES, power_of_two(len(group))), power_of_two(wanted[group].max())
        for start in range(0, len(group), rows):
            states = group[start : start + rows]
            batch = np.resize(states, rows)
            mixtures = given.take(first[batch, None] + column % count[batch, None])
            mixtures = mixtures._replace(weight=mixtures.weight * (column < count[batch, None]))
            reduced = _reduce_states(mixtures, wanted[batch], width, settings)
            row, place = np.nonzero(reduced.weight[: len(states)] > 0)
            parts.append((*reduced.take((row, place)), states[row]))
    weight, mean, variance, state = map(np.concatenate, zip(*parts, strict=True))
    return make_gmm(np.log(weight), mean, variance, state)


def background_gmm(gmm: Gmm, state_count: Float[np.ndarray, " states"], size: int = 64) -> Gmm:
    """Return one mixture for all speech, from every state's Gaussians (section 8.2.2)."""
    count = state_count + 1e-3  # so that an unseen state has a finite log-weight
    log_weight = np.asarray(gmm.log_weight) + np.log(count / count.sum())[gmm.state_of]
    pooled = make_gmm(
        log_weight, np.asarray(gmm.mean), np.asarray(gmm.variance), np.zeros(len(log_weight), int)
    )
    return reduce_gmm(pooled, [size], ReductionSettings(start="split"))
