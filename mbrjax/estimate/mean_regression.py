"""MLLR and MBR linear regression with fixed classes, as one pytree for a script of one's own."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm, check_gmm
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate import affine, linear_regression
from mbrjax.estimate.ebw import choose_d
from mbrjax.estimate.linear_regression import Classes, Regressors
from mbrjax.risk.accumulate import MbrStatistics, check_gathered

Transforms = Float[Array, "classes dim columns"]


class MeanRegression(struct.PyTreeNode):
    """Each class has a transform `[A b]` of its means. Updates take the statistics of `apply(transforms)`."""

    gmm: Gmm
    class_of: Int[Array, " gaussians"]
    regressors: Regressors
    classes: Classes

    @classmethod
    def of(cls, gmm: Gmm, *, classes: Int[np.ndarray, " gaussians"] | None = None) -> "MeanRegression":
        """Plan on the host. `classes` numbers each Gaussian's class from 0; by default there is one."""
        check_gmm(gmm)
        class_of = np.zeros(gmm.num_gaussians, np.int32) if classes is None else np.asarray(classes)
        if class_of.shape != (gmm.num_gaussians,) or class_of.dtype.kind not in "iu" or class_of.min() < 0:
            raise InputError(f"classes needs a whole number from 0 for each of {gmm.num_gaussians} Gaussians")
        count, free = int(class_of.max()) + 1, affine.free_entries("full", gmm.dim, 1)
        fixed = Classes(*map(jnp.asarray, (np.arange(count), np.eye(count, dtype=bool), free)))
        return cls(gmm, jnp.asarray(class_of), linear_regression.plan_regression(gmm, class_of), fixed)

    def identity(self) -> Transforms:
        one = affine.identity(self.gmm.dim, self.gmm.mean.dtype)
        return jnp.asarray(np.tile(one, (len(self.classes.node), 1, 1)))

    def apply(self, transforms: Transforms) -> Gmm:
        """Return the adapted GMM."""
        every = jnp.einsum(
            "cij,gj->gci", self._checked(transforms), affine.extend(self.gmm.mean), precision="highest"
        )
        return self.gmm.replace(mean=every[jnp.arange(len(every)), self.class_of])

    def mllr_update(self, transforms: Transforms, stats: MbrStatistics) -> Transforms:
        """Return the transforms that best fit the reference alignments."""
        transforms = self._checked(transforms, stats)
        return linear_regression.mllr_update(self.regressors, self.classes, transforms, _ml(stats))

    def mbrlr_update(
        self,
        transforms: Transforms,
        stats: MbrStatistics,
        *,
        E: float = 2.0,
        tau: float | None = None,
        d: Float[Array, " gaussians"] | None = None,
    ) -> Transforms:
        """Lower the risk, smoothed by `tau` times the ML statistics. `d` replaces max(2 D_min, E · g_den)."""
        transforms = self._checked(transforms, stats)
        d = choose_d(stats.signed, self.gmm.variance, E * stats.denominator) if d is None else d
        prior = None if tau is None else _ml(stats).scaled(tau)
        return linear_regression.mbrlr_update(
            self.regressors, self.classes, transforms, stats.signed, d, prior
        )

    def _checked(self, transforms: Transforms, stats: MbrStatistics | None = None) -> Transforms:
        if stats is not None:
            check_gathered(stats, self.gmm)
        transforms, shape = jnp.asarray(transforms), (len(self.classes.node), *self.classes.free.shape)
        if transforms.shape != shape:
            raise InputError(
                f"the transforms have the shape {transforms.shape}, not {shape}: `[A b]` by class"
            )
        return transforms


def _ml(stats: MbrStatistics) -> Statistics:
    if stats.ml is None:
        raise InputError('this update needs statistics that were gathered with prior = "ml"')
    return stats.ml
