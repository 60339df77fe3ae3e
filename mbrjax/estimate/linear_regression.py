"""MLLR and MBR linear regression of the means (Gibson 2008, sections 4.3.2 and 5.3), and MAP on top.

Each leaf of the regression tree carries the transform of its class. Statistics are about the adapted means,
so the equations G w = k are solved for the change in each row. The updates `vmap` over speakers.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import offsets_of, ranges, row_of_items
from mbrjax.estimate.affine import extend, move_origin, row_grams, solve_rows

BLOCK_GAUSSIANS = 128


class Regressors(struct.PyTreeNode):
    """The unadapted Gaussians, in blocks that each lie in one leaf. All speakers share them."""

    gaussian: Int[Array, "blocks block"]
    leaf: Int[Array, " blocks"]
    mean: Float[Array, "blocks block dim"]  # measured from `origin`
    precision: Float[Array, "blocks block dim"]  # 0 on padding
    origin: Float[Array, " dim"]


class Classes(struct.PyTreeNode):
    """One speaker's regression classes."""

    node: Int[Array, " leaves"]  # whose transform each leaf takes
    pool: Bool[Array, "leaves leaves"]  # the leaves under that node
    free: Bool[Array, "dim columns"]  # the entries that are estimated


def plan_regression(gmm: Gmm, leaf_of: Int[np.ndarray, " gaussians"]) -> Regressors:
    sizes = np.bincount(leaf_of)
    first_block = offsets_of(-(-sizes // BLOCK_GAUSSIANS))
    gaussian = np.full((first_block[-1], BLOCK_GAUSSIANS), -1, np.int32)
    gaussian.flat[ranges(first_block[:-1] * BLOCK_GAUSSIANS, sizes)] = np.argsort(leaf_of, kind="stable")
    mean, variance = np.asarray(gmm.mean), np.asarray(gmm.variance)
    origin, precision = mean.mean(0), (gaussian >= 0)[..., None] / variance[gaussian]
    fields = gaussian, row_of_items(first_block), mean[gaussian] - origin, precision, origin
    return Regressors(*jax.device_put(fields))


@jax.jit
def mllr_update(
    regressors: Regressors, classes: Classes, transforms: Float[Array, "leaves dim columns"], ml: Statistics
) -> Float[Array, "leaves dim columns"]:
    """Return the transforms that maximise the likelihood's auxiliary function (eqs 4.3.7 and 4.3.8)."""
    return _step(regressors, classes, transforms, *_ml_equations(regressors, classes, transforms, ml))


@jax.jit
def mbrlr_update(
    regressors: Regressors,
    classes: Classes,
    transforms: Float[Array, "leaves dim columns"],
    signed: Statistics,
    d: Float[Array, " gaussians"],
    prior: Statistics | None = None,
) -> Float[Array, "leaves dim columns"]:
    """Return the transforms of eqs 5.3.2 and 5.3.3, I-smoothed (5.3.6) if `prior`, τ times ML's, is given.

    Only the leaves that take a node's transform pull on it, since only they change the risk with it.
    """
    gram, pull = _leaf_equations(regressors, len(transforms), signed.count + d, signed.first)
    gram, pull = _pool(classes.pool, gram), _pool(classes.node[:, None] == classes.node, pull)
    if prior is not None:
        prior_gram, prior_pull = _ml_equations(regressors, classes, transforms, prior)
        gram, pull = gram + prior_gram, pull + prior_pull
    return _step(regressors, classes, transforms, gram, pull)


@jax.jit
def map_update(
    shift: Float[Array, "gaussians dim"], ml: Statistics, tau: float
) -> Float[Array, "gaussians dim"]:
    """Return the MAP means' distance from the prior's. `ml` is about means that were `shift` from them."""
    return (ml.first + ml.count[:, None] * shift) / (ml.count[:, None] + tau)


def _leaf_equations(
    regressors: Regressors, num_leaves: int, count: Array, first: Array
) -> tuple[Array, Array]:
    """Return G and k − G w for each leaf and row."""

    def add_block(grams: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        leaf, weight, points = block
        return grams.at[leaf].add(row_grams(weight, points)), None

    points = extend(regressors.mean)
    weight = count[regressors.gaussian][..., None] * regressors.precision
    dim, columns = weight.shape[-1], points.shape[-1]
    zeros = jnp.zeros((num_leaves, dim, columns, columns), weight.dtype)
    grams, _ = jax.lax.scan(add_block, zeros, (regressors.leaf, weight, points))
    pulls = jnp.einsum(
        "bgi,bgj->bij", first[regressors.gaussian] * regressors.precision, points, precision="highest"
    )
    return grams, jax.ops.segment_sum(pulls, regressors.leaf, num_leaves)


def _ml_equations(
    regressors: Regressors, classes: Classes, transforms: Array, ml: Statistics
) -> tuple[Array, Array]:
    """A node is fitted to all the leaves under it, even those that take a lower node's transform."""
    gram, pull = _leaf_equations(regressors, len(transforms), ml.count, ml.first)
    pooled = _pool(classes.pool, gram)
    offset = move_origin(transforms - transforms[0], regressors.origin)[..., None, :]
    return pooled, _pool(classes.pool, pull + (gram * offset).sum(-1)) - (pooled * offset).sum(-1)


def _pool(members: Array, values: Array) -> Array:
    return jnp.tensordot(members.astype(values.dtype), values, 1, precision="highest")


def _step(regressors: Regressors, classes: Classes, transforms: Array, gram: Array, pull: Array) -> Array:
    change = solve_rows(gram, pull[..., None], classes.free)[..., 0]
    return transforms + move_origin(change, -regressors.origin)
