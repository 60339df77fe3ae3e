"""The Gaussian mixtures of all tied states."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.arrays import offsets_of, row_of_items
from mbrjax.errors import InputError


class Gmm(struct.PyTreeNode):
    """Diagonal Gaussians, state after state. State s owns the next `sizes[s]` of them.

    `sizes` is static, so a jitted function compiles once for each layout.
    """

    log_weight: Float[Array, " gaussians"]
    mean: Float[Array, "gaussians dim"]
    variance: Float[Array, "gaussians dim"]
    sizes: tuple[int, ...] = struct.field(pytree_node=False)

    def __post_init__(self) -> None:
        if not isinstance(self.sizes, tuple):  # a static field must be hashable
            object.__setattr__(self, "sizes", tuple(np.asarray(self.sizes).tolist()))

    @property
    def num_states(self) -> int:
        return len(self.sizes)

    @property
    def num_gaussians(self) -> int:
        return self.mean.shape[-2]

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @property
    def offsets(self) -> Int[np.ndarray, " states+1"]:
        """Each state's first Gaussian."""
        return offsets_of(np.asarray(self.sizes))

    @property
    def state_of(self) -> Int[np.ndarray, " gaussians"]:
        return row_of_items(self.offsets)


def check_gmm(gmm: Gmm, features: Float[Array | np.ndarray, "frames dim"] | None = None) -> None:
    """Refuse shapes that JAX would clamp, broadcast or reshape in silence. It reads no values."""
    if not isinstance(gmm, Gmm):
        raise TypeError(f"a Gmm is needed, such as an AcousticModel's `.gmm`, not {type(gmm).__name__}")
    arrays, count = (gmm.log_weight, gmm.mean, gmm.variance), sum(gmm.sizes)
    if not all(hasattr(each, "dtype") and jnp.issubdtype(each.dtype, jnp.floating) for each in arrays):
        raise InputError("a Gmm's log_weight, mean and variance must be arrays of floats")
    if min(gmm.sizes, default=0) < 1:
        raise InputError("a Gmm needs states, and a Gaussian or more for each")
    shapes, dim = [each.shape for each in arrays], gmm.mean.shape[-1:]
    if shapes != [(count,), (count, *dim), (count, *dim)]:
        raise InputError(
            f"a Gmm whose sizes sum to {count} needs the shapes ({count},), ({count}, dim) and "
            f"({count}, dim), not {', '.join(map(str, shapes))}"
        )
    if features is not None and features.shape[1:] != dim:
        raise InputError(
            f"the features have the shape {features.shape}, but the model needs (frames, {gmm.dim})"
        )
