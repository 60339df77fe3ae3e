"""Growing mixtures by splitting Gaussians."""

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.arrays import ranges
from mbrjax.estimate.ml import make_gmm

PERTURBATION = 0.2  # standard deviations by which each half of a split Gaussian moves


def allocate_gaussians(
    sizes: Int[np.ndarray, " states"],
    share: Float[np.ndarray, " states"],
    limit: Float[np.ndarray, " states"],
    total: int,
) -> Int[np.ndarray, " states"]:
    """Grow `sizes` to `total`: each new Gaussian goes to the state with most `share` for each that it has.

    No state grows past its `limit`.
    """
    spare = max(total - int(sizes.sum()), 0)
    room = np.clip(limit.astype(int) - sizes, 0, spare)
    state = np.repeat(np.arange(len(sizes)), room)
    chosen = np.argsort(ranges(sizes, room) / share[state], kind="stable")[:spare]
    return sizes + np.bincount(state[chosen], minlength=len(sizes))


def split_gaussians(gmm: Gmm, sizes: Int[np.ndarray, " states"], rng: np.random.Generator) -> Gmm:
    """Keep splitting each state's heaviest Gaussian until it has as many as `sizes` says."""
    log_weight, mean, variance = np.array(gmm.log_weight), np.array(gmm.mean), np.array(gmm.variance)
    state, missing = gmm.state_of, sizes - np.array(gmm.sizes)
    for done in range(missing.max()):
        order = np.lexsort((-log_weight, state))
        heaviest = order[np.searchsorted(state[order], np.flatnonzero(missing > done))]
        shift = PERTURBATION * np.sqrt(variance[heaviest]) * rng.choice([-1, 1], (len(heaviest), gmm.dim))
        log_weight[heaviest] -= np.log(2)
        log_weight, mean, variance, state = (
            np.concatenate([array, array[heaviest]]) for array in (log_weight, mean, variance, state)
        )
        mean[heaviest] -= shift
        mean[-len(heaviest) :] += shift
    return make_gmm(log_weight, mean, variance, state)
