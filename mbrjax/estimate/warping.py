"""Vocal tract length normalisation: the warp under which a speaker is likeliest (Lee and Rose 1996).

The model is one Gaussian for each phone. A richer one would have learnt each training speaker as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate.ml import MIN_VARIANCE
from mbrjax.padding import Planned

WARP_STEP = 0.02
ROUNDS = 10
PRIOR_FRAMES = 5.0  # of the standard Gaussian, for each phone


class PhoneGaussians(NamedTuple):
    mean: Float[Array, "phones dim"]
    variance: Float[Array, "phones dim"]


def warp_grid(max_warp: float) -> list[float]:
    """Return the candidates, with 1 in the middle."""
    steps = round(max_warp / WARP_STEP)
    return [round(1 + WARP_STEP * step, 2) for step in range(-steps, steps + 1)]


def warp_statistics(
    frames: Float[np.ndarray, "warps frames dim"], phone: Int[np.ndarray, " frames"], num_phones: int
) -> Statistics:
    """Return a speaker's raw moments by warp and phone.

    Each warp's frames are standardised first. That stands in for the Jacobian, without which the warp that
    shrinks the features most would win.
    """
    frames = frames - frames.mean(1, keepdims=True)
    frames /= np.sqrt(np.maximum(frames.var(1, keepdims=True), MIN_VARIANCE))
    member = (np.arange(num_phones)[:, None] == phone).astype(frames.dtype)
    count: Planned = np.tile(member.sum(1), (len(frames), 1))
    return Statistics(count, member @ frames, member @ frames**2)


@jax.jit
def warp_log_likelihoods(model: PhoneGaussians, stats: Statistics) -> Float[Array, "*speakers warps"]:
    """Return the log-likelihood of the frames under each warp, up to a constant."""
    scatter = stats.shifted(model.mean).second
    return -0.5 * (scatter / model.variance + stats.count[..., None] * jnp.log(model.variance)).sum((-2, -1))


@jax.jit
def fit_phone_gaussians(stats: Statistics) -> PhoneGaussians:
    """Alternate between the Gaussians and the warps of the speakers on the first axis, from no warping."""
    num_speakers, num_warps = stats.count.shape[:2]

    def fit(warp: Array) -> PhoneGaussians:
        chosen = jax.tree.map(lambda moment: moment[jnp.arange(num_speakers), warp].sum(0), stats)
        count = chosen.count[:, None] + PRIOR_FRAMES
        mean = chosen.first / count
        return PhoneGaussians(mean, (chosen.second + PRIOR_FRAMES) / count - mean**2)

    def refit(_: Array, model: PhoneGaussians) -> PhoneGaussians:
        warp = warp_log_likelihoods(model, stats).argmax(1)
        drift = jnp.round(warp.mean()).astype(warp.dtype) - num_warps // 2  # would soon run off the grid
        return fit(jnp.clip(warp - drift, 0, num_warps - 1))

    return jax.lax.fori_loop(0, ROUNDS, refit, fit(jnp.full(num_speakers, num_warps // 2)))
