"""The frame's geometry, its window, the mel filterbank and the DCT: constants that the host works out."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mbrjax.arrays import power_of_two
from mbrjax.errors import InputError
from mbrjax.settings.features import FeatureSettings


class Framing(NamedTuple):
    """Sizes in samples."""

    rate: int
    length: int
    shift: int
    fft_size: int


class Filterbank(NamedTuple):
    """An argument of the compiled front end, so that another warp needs no new compilation."""

    weights: Float[np.ndarray, "bins filters"]
    loudness: Float[np.ndarray, " filters"]  # the equal-loudness curve at each centre, for PLP


def framing_of(settings: FeatureSettings) -> Framing:
    rate = settings.sample_rate
    if rate is None:
        raise InputError("features.sample_rate is not set, and features cannot be made from audio without it")
    length, shift = (int(rate * ms / 1000) for ms in (settings.frame_length_ms, settings.frame_shift_ms))
    fft_size = power_of_two(length) if settings.round_to_power_of_two else length
    return Framing(rate, length, shift, fft_size)


def window_of(name: str, length: int) -> Float[np.ndarray, " length"]:
    return {
        "povey": np.hanning(length) ** 0.85,
        "hamming": np.hamming(length),
        "hanning": np.hanning(length),
        "blackman": np.blackman(length),
        "sine": np.sqrt(np.hanning(length)),
        "rectangular": np.ones(length),
    }[name]


def dct_matrix(size: int, count: int, *, orthonormal: bool = True) -> Float[np.ndarray, "size count"]:
    """Return the DCT-II. HTK's is not orthonormal: its first column is √2 times larger."""
    dct = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(count)))
    if orthonormal:
        dct[:, 0] /= np.sqrt(2)
    return dct


@lru_cache(maxsize=64)
def mel_filterbank(settings: FeatureSettings, warp: float) -> Filterbank:
    """Return triangles equally spaced in mels, their corners moved to about `1 / warp` of their hertz."""
    rate, _, _, fft_size = framing_of(settings)
    low, high = settings.low_hz, _below_nyquist(settings.high_hz, rate)
    if not low < high <= rate / 2:
        raise InputError(
            f"features.low_hz and features.high_hz give {low:g} to {high:g} Hz, "
            f"which is no band of audio sampled at {rate} Hz"
        )
    corner_hz = 700 * np.expm1(np.linspace(_mel(low), _mel(high), settings.filters + 2) / 1127)
    if warp != 1:
        knees = _warp_knees(settings, warp, rate)
        if min(*knees, *knees / warp) < low or max(*knees, *knees / warp) > high or knees[0] >= knees[1]:
            raise InputError(
                f"a warp of {warp:g} moves features.warp_low_hz or features.warp_high_hz "
                f"outside the filterbank's {low:g} to {high:g} Hz"
            )
        corner_hz = np.interp(corner_hz, [low, *knees, high], [low, *knees / warp, high])

    bins = np.arange(fft_size // 2 + 1)
    corners, bin_mel = _mel(corner_hz), _mel(bins * rate / fft_size)[:, None]
    rising = (bin_mel - corners[:-2]) / np.diff(corners)[:-1]
    falling = (corners[2:] - bin_mel) / np.diff(corners)[1:]
    weights = np.maximum(np.minimum(rising, falling), 0)
    if settings.convention == "htk":  # it leaves out the bin nearest to each end of the band
        first, last = (int(hz * fft_size / rate + 0.5) for hz in (low, high))
        weights[(bins <= first) | (bins >= last)] = 0
    if not weights.any(axis=0).all():
        raise InputError(
            f"{settings.filters} filters are too many for an FFT of {fft_size} points; "
            "lower features.filters, or a network's bottleneck.bands"
        )

    squared = corner_hz[1:-1] ** 2  # Hermansky 1990
    loudness = (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)
    return Filterbank(weights.astype(np.float32), loudness.astype(np.float32))


def _mel(hz: float | np.ndarray) -> np.ndarray:
    return 1127 * np.log1p(np.asarray(hz) / 700)


def _below_nyquist(hz: float, rate: int) -> float:
    return hz if hz > 0 else rate / 2 + hz


def _warp_knees(settings: FeatureSettings, warp: float, rate: int) -> Float[np.ndarray, " 2"]:
    """Return the frequencies between which warping is a plain division."""
    cutoffs = np.array([settings.warp_low_hz, _below_nyquist(settings.warp_high_hz, rate)])
    if settings.convention == "htk":
        return cutoffs * 2 / (1 + 1 / warp)
    return cutoffs * [max(1, warp), min(1, warp)]
