"""Every state's log-likelihood at every frame, as matrix products small enough to stay in cache."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm, check_gmm
from mbrjax.arrays import LOG_ZERO, offsets_of

CHUNK_FRAMES = 128
GROUP_GAUSSIANS = 128  # in one matrix product
MIXTURE_WIDTHS = np.array([1, 2, 4, 6, 8, 12, *(2 ** np.arange(4, 21))])


def quadratic_form(
    log_weight: Float[Array, "*gaussians"],
    mean: Float[Array, "*gaussians dim"],
    variance: Float[Array, "*gaussians dim"],
) -> tuple[Float[Array, "*gaussians"], Float[Array, "*gaussians dim"], Float[Array, "*gaussians dim"]]:
    """Return (c, b, a) such that log(weight · N(o; mean, variance)) = c + b·o + a·o²."""
    linear = mean / variance
    constant = log_weight - 0.5 * (jnp.log(2 * jnp.pi * variance) + mean * linear).sum(-1)
    return jnp.maximum(constant, LOG_ZERO), linear, -0.5 / variance


@lru_cache(maxsize=8)
def _group_states(sizes: tuple[int, ...]) -> tuple[list[Int[np.ndarray, "..."]], Int[np.ndarray, " states"]]:
    """Return each width's Gaussians as [group, component, state] padded with -1, and each state's place."""
    size = np.asarray(sizes)
    first = offsets_of(size)
    width_of = MIXTURE_WIDTHS[np.searchsorted(MIXTURE_WIDTHS, size)]
    members, place, placed = [], np.zeros(len(size), np.int32), 0
    for width in np.unique(width_of):
        states = np.flatnonzero(width_of == width)
        groups = -(-len(states) // max(1, GROUP_GAUSSIANS // width))
        table = np.full((groups * -(-len(states) // groups), width), -1, np.int32)
        component = np.arange(width)
        table[: len(states)] = np.where(component < size[states, None], first[states, None] + component, -1)
        members.append(table.reshape(groups, -1, width).swapaxes(1, 2))
        place[states] = placed + np.arange(len(states))
        placed += len(table)
    return members, place


class _Scorer(struct.PyTreeNode):
    """A GMM as coefficients of [o, o², 1], with o measured from `centre` to limit cancellation."""

    centre: Float[Array, " dim"]
    coefficients: list[Float[Array, "groups components states terms"]]
    place: Int[Array, " all_states"]


@jax.jit
def _prepare(gmm: Gmm) -> _Scorer:
    members, place = _group_states(gmm.sizes)
    centre = jax.lax.stop_gradient(gmm.mean.mean(0))
    constant, linear, square = quadratic_form(gmm.log_weight, gmm.mean - centre, gmm.variance)
    rows = jnp.concatenate([linear, square, constant[:, None]], axis=1)
    rows = jnp.concatenate([rows, jnp.zeros_like(rows[:1]).at[0, -1].set(LOG_ZERO)])
    return _Scorer(centre, [rows[table] for table in members], jnp.asarray(place))


@jax.jit
def _score_chunk(scorer: _Scorer, features: Float[Array, "frames dim"]) -> Float[Array, "frames states"]:
    centred = (features - scorer.centre).T
    terms = jnp.concatenate([centred, centred**2, jnp.ones_like(centred[:1])])

    def score_group(coefficients: Array) -> Array:
        components = jnp.einsum("ksf,ft->kst", coefficients, terms, precision="highest")
        best = jax.lax.stop_gradient(components.max(0))
        return best + jnp.log(jnp.exp(components - best).sum(0))

    by_width = [jax.lax.map(score_group, groups).reshape(-1, len(features)) for groups in scorer.coefficients]
    return jnp.concatenate(by_width)[scorer.place].T


def log_likelihoods(gmm: Gmm, features: Float[Array, "frames dim"]) -> Float[Array, "frames states"]:
    """Return log p(frame | state). Works under `jit`, `vmap` and `grad`."""
    features = jnp.asarray(features)
    check_gmm(gmm, features)
    return _log_likelihoods(gmm, features)


@jax.jit
def _log_likelihoods(gmm: Gmm, features: Float[Array, "frames dim"]) -> Float[Array, "frames states"]:
    scorer = _prepare(gmm)
    chunks = jnp.pad(features, ((0, -len(features) % CHUNK_FRAMES), (0, 0)))
    scores = jax.lax.map(lambda chunk: _score_chunk(scorer, chunk), chunks.reshape(-1, CHUNK_FRAMES, gmm.dim))
    return scores.reshape(-1, gmm.num_states)[: len(features)]


def score_frames(gmm: Gmm, features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames states"]:
    """Return `log_likelihoods` on the host, with one compilation for utterances of every length."""
    check_gmm(gmm, features)
    scorer = _prepare(gmm)
    padded = np.pad(features.astype(gmm.mean.dtype, copy=False), ((0, -len(features) % CHUNK_FRAMES), (0, 0)))
    scores = np.empty((len(padded), gmm.num_states), padded.dtype)
    for start in range(0, len(padded), CHUNK_FRAMES):
        scores[start : start + CHUNK_FRAMES] = _score_chunk(scorer, padded[start : start + CHUNK_FRAMES])
    return scores[: len(features)]
