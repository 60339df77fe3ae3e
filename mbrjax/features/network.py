"""A small frame classifier on TRAP-DCT inputs (Fraga da Silva 2014, section 5.2).

Its narrow linear layer makes the output layer cheap for a hybrid recogniser, and gives bottleneck features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbrjax.arrays import round_up
from mbrjax.features.filterbank import dct_matrix

CHUNK_FRAMES = 256  # so that utterances of every length compile once

Parameters = dict[str, Any]


def trap_basis(frames: int, coefficients: int) -> Float[np.ndarray, "window coefficients"]:
    """Return the matrix of a Hamming window followed by the orthonormal DCT-II."""
    return (np.hamming(frames)[:, None] * dct_matrix(frames, coefficients)).astype(np.float32)


def windows_of(
    bands: Float[np.ndarray, "frames bands"], size: int
) -> Float[np.ndarray, "frames bands window"]:
    """Return a view of each band's trajectory about each frame, with the end frames repeated."""
    padded = np.pad(bands, ((size // 2, size // 2), (0, 0)), "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, size, axis=0)


class Network(nn.Module):
    layers: int
    width: int
    bottleneck: int
    classes: int

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "frames inputs"]
    ) -> tuple[Float[Array, "frames bottleneck"], Float[Array, "frames classes"]]:
        dense = partial(nn.Dense, precision="highest")
        for layer in range(self.layers):
            inputs = nn.relu(dense(self.width, name=f"hidden_{layer}")(inputs))
        narrow = dense(self.bottleneck, name="bottleneck")(inputs)
        return narrow, dense(self.classes, name="output")(narrow)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Classifier:
    """A network with its input's transform, and its classes' frequencies in training."""

    basis: Float[np.ndarray, "window coefficients"]
    mean: Float[np.ndarray, "bands coefficients"]
    deviation: Float[np.ndarray, "bands coefficients"]
    log_prior: Float[np.ndarray, " classes"]
    parameters: Parameters

    @property
    def network(self) -> Network:
        width, bottleneck = self.parameters["bottleneck"]["kernel"].shape
        return Network(len(self.parameters) - 2, width, bottleneck, len(self.log_prior))

    def inputs(self, windows: Float[Array, "frames bands window"]) -> Float[Array, "frames inputs"]:
        """Return the standardised TRAP-DCT coefficients."""
        trap = jnp.matmul(windows, self.basis, precision="highest")
        return ((trap - self.mean) / self.deviation).reshape(len(windows), -1)

    def logits(self, windows: Float[Array, "frames bands window"]) -> Float[Array, "frames classes"]:
        return self._apply(windows)[1]

    def bottleneck(self, windows: Float[Array, "frames bands window"]) -> Float[Array, "frames bottleneck"]:
        return self._apply(windows)[0]

    def log_likelihoods(self, windows: Float[Array, "frames bands window"]) -> Float[Array, "frames classes"]:
        """Return log p(frame | class), up to a term for each frame that every path shares."""
        return self.logits(windows) - self.log_prior

    def _apply(self, windows: Float[Array, "frames bands window"]) -> Any:
        return self.network.apply({"params": self.parameters}, self.inputs(windows))


Output = Callable[[Classifier, Array], Array]  # such as `Classifier.bottleneck`


def classify(
    output: Output, classifier: Classifier, bands: Float[np.ndarray, "frames bands"]
) -> Float[np.ndarray, "frames outputs"]:
    """Return an output for each frame of an utterance, on the host."""
    some = bands if len(bands) else np.zeros((1, bands.shape[1]), bands.dtype)
    windows = windows_of(some, len(classifier.basis))
    rows = np.minimum(np.arange(round_up(len(some), CHUNK_FRAMES)), len(some) - 1)
    chunks = [_classify_chunk(output, classifier, windows[own]) for own in rows.reshape(-1, CHUNK_FRAMES)]
    return np.concatenate(chunks)[: len(bands)]


@partial(jax.jit, static_argnums=0)
def _classify_chunk(output: Output, classifier: Classifier, windows: Array) -> Array:
    return output(classifier, windows)
