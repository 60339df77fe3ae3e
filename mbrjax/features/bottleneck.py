"""A front end that appends a network's bottleneck to the cepstra."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from mbrjax.features.front_end import FrontEnd
from mbrjax.features.network import Classifier, classify
from mbrjax.features.transforms import Moments, apply_transform
from mbrjax.settings.features import FeatureSettings


@dataclass(frozen=True, eq=False)
class Bottleneck:
    bands: FeatureSettings  # of the network's input
    classifier: Classifier
    rotation: Float[np.ndarray, "dim dim+1"]
    prior: Moments | None = None  # of the bands; it applies whenever the cepstra have one

    def features(self, bands: Float[np.ndarray, "frames bands"]) -> Float[np.ndarray, "frames dim"]:
        return apply_transform(classify(Classifier.bottleneck, self.classifier, bands), self.rotation)


@dataclass(frozen=True, eq=False)
class BottleneckFrontEnd(FrontEnd):
    """Its statics, and so a speaker's moments, are the cepstra followed by the band energies."""

    bottleneck: Bottleneck = field(kw_only=True)

    @property
    def dim(self) -> int:
        return self.parts[0].dim + len(self.bottleneck.rotation)

    def statics(
        self, samples: Float[np.ndarray, " samples"], warp: float | None = None
    ) -> Float[np.ndarray, "frames statics"]:
        return np.hstack([part.statics(samples, warp) for part in self.parts])

    def finish(  # type: ignore[override]  # on the host only
        self,
        statics: Float[np.ndarray, "frames statics"],
        speaker_moments: Moments | None = None,
        speaker_transform: Float[np.ndarray, "dim dim+1"] | None = None,
    ) -> Float[np.ndarray, "frames dim"]:
        own_statics = np.split(statics, [self.settings.num_statics], axis=1)
        parts = zip(self.parts, own_statics, self._split(speaker_moments), strict=True)
        cepstra, bands = (part.finish(frames, moments) for part, frames, moments in parts)
        frames = np.hstack([cepstra, self.bottleneck.features(bands)])
        return frames if speaker_transform is None else apply_transform(frames, speaker_transform)

    @property
    def parts(self) -> tuple[FrontEnd, FrontEnd]:
        """The front ends of the cepstra and of the band energies."""
        bands = FrontEnd(self.bottleneck.bands, prior=self.prior and self.bottleneck.prior)
        return FrontEnd(self.settings, self.transform, self.prior), bands

    def _split(self, moments: Moments | None) -> list[Moments | None]:
        columns = slice(self.settings.num_statics), slice(self.settings.num_statics, None)
        return [
            moments and Moments(moments.count, moments.first[own], moments.second[own]) for own in columns
        ]
