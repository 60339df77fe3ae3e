"""Weighted moments of the frames, for each Gaussian."""

import operator
from typing import Self

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.errors import InputError


class Additive(struct.PyTreeNode):
    """A pytree of sums, which adds across batches, devices and hosts. `sum` works on them."""

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(operator.add, self, other)

    def __radd__(self, other: int) -> Self:
        return self if other == 0 else NotImplemented


class Statistics(Additive):
    """Σ weight · (1, o − μ, (o − μ)²), where μ is the Gaussian's mean when they were gathered.

    Moments about the mean keep the variance exact in float32. Weights may be negative.
    """

    count: Float[Array, " gaussians"]
    first: Float[Array, "gaussians dim"]
    second: Float[Array, "gaussians dim"]

    @classmethod
    def zeros(cls, gmm: Gmm) -> "Statistics":
        return cls(jnp.zeros_like(gmm.log_weight), jnp.zeros_like(gmm.mean), jnp.zeros_like(gmm.mean))

    def scaled(self, factor: Float[Array, " gaussians"] | float) -> "Statistics":
        column = jnp.asarray(factor)[..., None]
        return Statistics(factor * self.count, column * self.first, column * self.second)

    def shifted(self, shift: Float[Array, "gaussians dim"]) -> "Statistics":
        """Return the moments about μ + shift. With `shift = -gmm.mean` they are the raw moments."""
        first = self.first - self.count[..., None] * shift
        return Statistics(self.count, first, self.second - shift * (self.first + first))


def check_statistics(stats: Statistics, shape: tuple[int, ...]) -> None:
    """Refuse moments that are not those of means of this shape."""
    if not isinstance(stats, Statistics):
        raise TypeError(
            f"Statistics are needed, such as an MbrStatistics' `.signed`, not {type(stats).__name__}"
        )
    if stats.first.shape != shape:
        raise InputError(f"the statistics are for means of the shape {stats.first.shape}, not {shape}")
