"""Linear maps that suit diagonal Gaussians: LDA, a semi-tied transform, and smoothed heteroscedastic LDA."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbrjax.errors import InputError
from mbrjax.estimate.ml import AlignedFrames, frame_batches

ITERATIONS = 100
MIN_EIGENVALUE = 1e-6  # as a share of the largest, so that a constant feature is not blown up
PRIOR_FRAMES = 1.0  # of the pooled covariance, which keep a rare class's regular

_einsum = partial(jnp.einsum, precision="highest")


class Classes(NamedTuple):
    """Covariances of frames in classes, such as tied states."""

    share: Float[Array, " classes"]  # of the frames
    covariance: Float[Array, "classes dim dim"]
    total: Float[Array, "dim dim"]

    @property
    def within(self) -> Float[Array, "dim dim"]:
        return _einsum("c,cjk->jk", self.share, self.covariance)

    def projected(self, matrix: Float[Array, "outputs dim"]) -> "Classes":
        project = partial(_einsum, "ij,...jk,lk->...il")
        return Classes(
            self.share, project(matrix, self.covariance, matrix), project(matrix, self.total, matrix)
        )


def gather_classes(utterances: Iterable[AlignedFrames], num_classes: int, dim: int) -> Classes:
    """Return the covariances of a stream of frames with their classes. The host sums them in float64."""
    count, first, second = (
        np.zeros(num_classes),
        np.zeros((num_classes, dim)),
        np.zeros((num_classes, dim, dim)),
    )
    for batch in frame_batches(utterances):
        frames, classes = map(np.concatenate, zip(*batch, strict=True))
        sizes = np.bincount(classes, minlength=num_classes)
        count += sizes
        for index, own in enumerate(np.split(frames[np.argsort(classes)].astype(float), sizes.cumsum()[:-1])):
            first[index] += own.sum(0)
            second[index] += own.T @ own
    if not count.any():
        raise InputError("there is no aligned speech to learn a projection from")
    share, mean = count / count.sum(), first.sum(0) / count.sum()
    total = second.sum(0) / count.sum() - np.outer(mean, mean)
    second -= first[:, :, None] * (first / np.maximum(count, 1)[:, None])[:, None]
    second += PRIOR_FRAMES * second.sum(0) / count.sum()
    second /= (count + PRIOR_FRAMES)[:, None, None]
    return Classes(*jax.device_put((share, second, total)))


@jax.jit
def lda(classes: Classes) -> Float[Array, "dim dim"]:
    """Return the rows that whiten the classes on average, from the most discriminant to the least."""
    variance, axes = jnp.linalg.eigh(classes.within)
    whiten = (axes / jnp.sqrt(jnp.maximum(variance, MIN_EIGENVALUE * variance[-1]))).T
    _, directions = jnp.linalg.eigh(_einsum("ij,jk,lk->il", whiten, classes.total, whiten))
    return _einsum("ji,jk->ik", directions[:, ::-1], whiten)


@partial(jax.jit, static_argnames="dim")
def hlda(classes: Classes, dim: int, smoothing: float = 0.0) -> Float[Array, "inputs inputs"]:
    """Return the transform under which diagonal Gaussians are likeliest, if only `dim` rows differ by class.

    With every row it is the semi-tied transform, or MLLT. Given the variances and the other rows, a row is
    G⁻¹p scaled to pᵀG⁻¹p = 1, where p is its cofactors (Gales 1999). `smoothing` is the share of each class's
    covariance that the pooled one replaces (Burget 2004). The search starts from the identity.
    """
    size = len(classes.total)
    unit = jnp.eye(size, dtype=classes.total.dtype)
    covariance = (1 - smoothing) * classes.covariance + smoothing * classes.within + MIN_EIGENVALUE * unit
    rejected = jnp.broadcast_to(classes.total + MIN_EIGENVALUE * unit, (size - dim, size, size))

    def iterate(_: Array, matrix: Array) -> Array:
        squares = matrix[:, :, None] * matrix[:, None]
        weight = classes.share[:, None] / _einsum("cjk,ijk->ci", covariance, squares[:dim])
        kept = _einsum("ci,cjk->ijk", weight, covariance)
        gram = jnp.concatenate([kept, rejected / (rejected * squares[dim:]).sum((1, 2), keepdims=True)])

        def update_row(row: Array, matrix: Array) -> Array:
            cofactors = jnp.linalg.solve(matrix, unit[row])
            direction = jnp.linalg.solve(gram[row], cofactors)
            return matrix.at[row].set(direction / jnp.sqrt((cofactors * direction).sum()))

        return jax.lax.fori_loop(0, size, update_row, matrix)

    return jax.lax.fori_loop(0, ITERATIONS, iterate, unit)


@partial(jax.jit, static_argnames="dim")
def lda_mllt(classes: Classes, dim: int) -> Float[Array, "dim inputs"]:
    """Return LDA's best rows, turned by a semi-tied transform."""
    start = lda(classes)[:dim]
    return _einsum("ij,jk->ik", hlda(classes.projected(start), dim), start)


@partial(jax.jit, static_argnames="dim")
def smoothed_hlda(classes: Classes, dim: int, smoothing: float) -> Float[Array, "dim inputs"]:
    """Return the useful rows of HLDA. It starts from LDA, which is its solution when `smoothing` is 1."""
    start = lda(classes)
    return _einsum("ij,jk->ik", hlda(classes.projected(start), dim, smoothing)[:dim], start)
