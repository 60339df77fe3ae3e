"""The weights of a mixture of fixed models, acoustic or language (Fraga da Silva 2014, eq. 7.28)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError

MIN_GAIN = 1e-8  # in log-likelihood for each item
SUM_TOLERANCE = 1e-3  # so that weights may be copied as they are printed


def estimate_weights(
    log_likelihood: Float[np.ndarray, "items models"],
    count: Float[np.ndarray, " items"] | None = None,
    max_iterations: int = 10_000,
) -> Float[np.ndarray, " models"]:
    """Maximise Σ_t count_t log Σ_m α_m f_tm by EM. It is concave, so the uniform start does not matter."""
    num_items, num_models = log_likelihood.shape
    weights, reached = np.full(num_models, 1 / num_models), -np.inf
    if not num_items:
        return weights
    share = np.full(num_items, 1 / num_items) if count is None else count / count.sum()
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True), dtype=np.float64)
    for _ in range(max_iterations):
        mixed = likelihood @ weights
        before, reached = reached, share @ np.log(mixed)
        if reached - before < MIN_GAIN:
            break
        weights = weights * ((share / mixed) @ likelihood)
    return weights / weights.sum()


def check_weights(weights: Sequence[float] | np.ndarray, num_models: int) -> Float[np.ndarray, " models"]:
    """Return given weights, summing to one exactly."""
    given = np.asarray(weights, np.float64)
    if len(given) != num_models:
        raise InputError(f"there are {num_models} models to mix, but {len(given)} weights")
    if not ((given >= 0).all() and abs(given.sum() - 1) <= SUM_TOLERANCE):
        shown = ", ".join(f"{weight:g}" for weight in given)
        raise InputError(f"the weights must be 0 or more and sum to 1, but they are {shown}")
    return given / given.sum()
