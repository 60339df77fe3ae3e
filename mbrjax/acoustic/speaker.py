"""What adaptation learns of a speaker."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.features.transforms import apply_transform

LARGEST_VALUE = 1e15  # whose square still fits in float32


@dataclass(frozen=True, eq=False)
class SpeakerTransform:
    """Matrices are `[A b]`. A part that is None changes nothing."""

    features: Float[np.ndarray, "dim columns"] | None = None  # constrained MLLR
    means: Float[np.ndarray, "classes dim columns"] | None = None  # MLLR or MBRLR
    class_of: Int[np.ndarray, " gaussians"] | None = None  # -1 leaves a mean as it is
    shift: Float[np.ndarray, "gaussians dim"] | None = None  # MAP, added to the transformed means
    notes: tuple[str, ...] = ()  # what was estimated, and what was given up

    def adapt_features(self, features: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "frames dim"]:
        """The Jacobian is the same on every path, so the search does without it."""
        return features if self.features is None else apply_transform(features, self.features)

    def adapt_gmm(self, gmm: Gmm) -> Gmm:
        if self.means is None and self.shift is None:
            return gmm
        mean = np.array(gmm.mean)
        for index, matrix in enumerate(() if self.means is None else self.means):
            members = self.class_of == index
            mean[members] = apply_transform(mean[members], matrix)
        return gmm.replace(mean=mean if self.shift is None else mean + self.shift)

    def fits(self, gmm: Gmm) -> bool:
        """Say whether every part is moderate, and has the shape that this model needs."""
        matrix, count = (gmm.dim, gmm.dim + 1), 0 if self.means is None else len(self.means)
        parts = (
            (self.features, matrix),
            (self.means, (count, *matrix)),
            (self.class_of, (gmm.num_gaussians,)),
            (self.shift, gmm.mean.shape),
        )
        return (self.means is None) == (self.class_of is None) and all(
            part is None or (part.shape == shape and (abs(part) < LARGEST_VALUE).all())
            for part, shape in parts
        )
