"""The recipe that turns samples into the features that a model sees."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.features.filterbank import framing_of, mel_filterbank
from mbrjax.features.statics import compute_statics
from mbrjax.features.transforms import Frames, Moments, add_deltas, apply_transform, splice
from mbrjax.settings.features import FeatureSettings

CHUNK_FRAMES = 256  # audio goes to the device in pieces of one size, so that it compiles once


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Plain data, stored with a model. `statics` needs `settings.sample_rate`; `finish` does not."""

    settings: FeatureSettings
    transform: Float[np.ndarray, "dim inputs"] | None = None  # LDA or the like, after splicing
    prior: Moments | None = None  # added to every speaker's moments, to steady those of a short file

    @property
    def sample_rate(self) -> int:
        return framing_of(self.settings).rate

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next, which is a whole number of samples."""
        if self.settings.sample_rate is None:
            return self.settings.frame_shift_ms / 1000
        return framing_of(self.settings).shift / self.sample_rate

    @property
    def dim(self) -> int:
        return self.finish(np.zeros((1, self.settings.num_statics), np.float32)).shape[1]

    def num_frames(self, num_samples: int) -> int:
        _, length, shift, _ = framing_of(self.settings)
        if self.settings.snip_edges:
            return max(0, 1 + (num_samples - length) // shift)
        return (num_samples + shift // 2) // shift

    def statics(
        self, samples: Float[np.ndarray, " samples"], warp: float | None = None
    ) -> Float[np.ndarray, "frames statics"]:
        """Return the coefficients before normalisation. `warp` is the speaker's VTLN factor."""
        settings, count = self.settings, self.num_frames(len(samples))
        filterbank = mel_filterbank(settings, warp or settings.warp)
        if count == 0:
            return np.zeros((0, settings.num_statics), np.float32)
        _, length, shift, _ = framing_of(settings)
        if not settings.snip_edges:
            margin = length + shift
            samples = np.pad(samples, margin, "symmetric")[margin + shift // 2 - length // 2 :]
        span = (CHUNK_FRAMES - 1) * shift + length
        padded = np.zeros(len(samples) + span, np.float32)
        if settings.dither:
            padded = np.resize(_noise(), len(padded)) * np.float32(settings.dither)
        padded[: len(samples)] += samples
        starts = range(0, count * shift, CHUNK_FRAMES * shift)
        chunks = [compute_statics(padded[start : start + span], filterbank, settings) for start in starts]
        statics = np.concatenate(chunks)[:count]
        if settings.energy and settings.normalise_energy:
            energy = statics[:, self._energy_column]
            below_peak = np.minimum(energy.max() - energy, settings.energy_range_db * np.log(10) / 10)
            energy[:] = 1 - settings.energy_scale * below_peak
        return statics

    def finish(
        self,
        statics: Frames,
        speaker_moments: Moments | None = None,
        speaker_transform: Float[np.ndarray, "dim dim+1"] | None = None,
    ) -> Frames:
        """Normalise, add deltas, splice, and apply the stored transform and then the speaker's (fMLLR).

        The statics may be another tool's, of any width. With no moments, the utterance's own are used.
        """
        settings = self.settings
        frames = self._normalise(statics, speaker_moments)
        windows = tuple(
            settings.acceleration_window if order else settings.delta_window
            for order in range(settings.deltas)
        )
        frames = add_deltas(frames, windows, repeat_each_order=settings.convention == "htk")
        if settings.drop_last_static:
            frames = frames[:, np.arange(frames.shape[1]) != statics.shape[1] - 1]
        frames = splice(frames, settings.splice_left, settings.splice_right)
        for matrix in (self.transform, speaker_transform):
            if matrix is not None:
                frames = apply_transform(frames, matrix)
        return frames

    @property
    def _energy_column(self) -> int:
        return -1 if self.settings.htk_order else int(self.settings.c0 and self.settings.kind != "fbank")

    def _normalise(self, statics: Frames, moments: Moments | None) -> Frames:
        settings = self.settings
        if settings.normalise == "none":
            return statics
        if moments is None or settings.normalise_over == "utterance":
            moments = Moments.of(np.asarray(statics))
        elif len(moments.first) != statics.shape[1]:
            raise InputError(
                f"the normalisation statistics have dimension {len(moments.first)}, "
                f"but the features have {statics.shape[1]}"
            )
        if self.prior is not None and settings.normalise_over == "speaker":
            moments += self.prior
        mean = moments.mean
        if settings.convention == "htk" and settings.energy:
            mean[self._energy_column] = 0
        centred = statics - mean.astype(statics.dtype)
        if settings.normalise == "mean":
            return centred
        return centred / np.sqrt(moments.variance).astype(statics.dtype)


@cache
def _noise() -> Float[np.ndarray, " samples"]:
    """Return the dither, always the same. Its length is prime, so that no frame of it recurs soon."""
    return np.random.default_rng(0).standard_normal(65_537, np.float32)
