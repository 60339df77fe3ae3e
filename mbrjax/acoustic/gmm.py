"""The Gaussian mixtures of all tied states."""

import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.arrays import offsets_of, row_of_items


class Gmm(struct.PyTreeNode):
    """Diagonal Gaussians, state after state. State s owns the next `sizes[s]` of them.

    `sizes` is static, so a jitted function compiles once for each layout.
    """

    log_weight: Float[Array, " gaussians"]
    mean: Float[Array, "gaussians dim"]
    variance: Float[Array, "gaussians dim"]
    sizes: tuple[int, ...] = struct.field(pytree_node=False)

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
