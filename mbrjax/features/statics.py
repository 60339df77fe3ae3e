"""From samples to static coefficients: log filterbank, MFCC or PLP."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mbrjax.errors import InputError
from mbrjax.features.filterbank import Filterbank, dct_matrix, framing_of, window_of
from mbrjax.settings.features import FeatureSettings

_TINY = float(np.finfo(np.float32).eps)
_matmul = partial(jnp.matmul, precision="highest")


@partial(jax.jit, static_argnames="settings")
def compute_statics(
    samples: Float[Array, " samples"], filterbank: Filterbank, settings: FeatureSettings
) -> Float[Array, "frames statics"]:
    """Return the coefficients of every whole frame. Samples are on the scale of 16-bit integers."""
    _, length, shift, fft_size = framing_of(settings)
    starts = np.arange(0, len(samples) - length + 1, shift)
    raw = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(samples, start, length))(starts)
    if settings.remove_dc:
        raw -= raw.mean(axis=1, keepdims=True)
    previous = jnp.concatenate([raw[:, :1], raw[:, :-1]], axis=1)
    frames = (raw - settings.preemphasis * previous) * window_of(settings.window, length).astype(raw.dtype)

    spectrum = jnp.fft.rfft(frames, fft_size)
    power = spectrum.real**2 + spectrum.imag**2
    bands = _matmul(power if settings.power else jnp.sqrt(power), filterbank.weights)
    bands = jnp.maximum(bands, 1.0 if settings.convention == "htk" else _TINY)

    if settings.kind == "fbank":
        body, extras = jnp.log(bands), []
    else:
        cepstra = _mfcc(bands, settings) if settings.kind == "mfcc" else _plp(bands, filterbank, settings)
        cepstra *= (settings.cepstral_scale * _lifter(settings)).astype(raw.dtype)
        body, extras = cepstra[:, 1:], [cepstra[:, :1]] if settings.c0 else []
    if settings.energy:
        energy = jnp.sum((raw if settings.raw_energy else frames) ** 2, axis=1, keepdims=True)
        extras.append(jnp.log(jnp.maximum(energy, max(settings.energy_floor, _TINY))))
    return jnp.concatenate([body, *extras] if settings.htk_order else [*extras, body], axis=1)


def _lifter(settings: FeatureSettings) -> Float[np.ndarray, " cepstra"]:
    order = np.arange(settings.cepstra + 1)
    return 1 + settings.lifter / 2 * np.sin(np.pi * order / (settings.lifter or 1))


def _mfcc(bands: Float[Array, "frames filters"], settings: FeatureSettings) -> Float[Array, "frames cepstra"]:
    size = settings.filters
    if settings.cepstra >= size:
        raise InputError(f"features.cepstra is {settings.cepstra}, but must be less than the {size} filters")
    dct = dct_matrix(size, settings.cepstra + 1, orthonormal=not settings.htk_order)
    return _matmul(jnp.log(bands), dct.astype(bands.dtype))


def _plp(
    bands: Float[Array, "frames filters"], filterbank: Filterbank, settings: FeatureSettings
) -> Float[Array, "frames cepstra"]:
    """Return the cepstrum of an all-pole fit to the auditory spectrum (Hermansky 1990)."""
    if settings.lpc_order > settings.filters:
        raise InputError(
            f"features.lpc_order is {settings.lpc_order}: more than the {settings.filters} filters"
        )
    auditory = jnp.pad((bands * filterbank.loudness) ** settings.compression, ((0, 0), (1, 1)), mode="edge")
    inverse_dft = np.fft.irfft(np.eye(settings.filters + 2))[:, : settings.lpc_order + 1]
    autocorrelation = _matmul(auditory, inverse_dft.astype(bands.dtype))
    return jax.vmap(partial(_all_pole_cepstrum, count=settings.cepstra))(autocorrelation)


def _all_pole_cepstrum(autocorrelation: Float[Array, " lags"], count: int) -> Float[Array, " count+1"]:
    """Run Durbin's recursion, then that from predictor to cepstrum. c0 is the log of the residual."""
    order = len(autocorrelation) - 1
    lags = jnp.arange(max(order, count) + 1)

    def reversed_from(values: Array, last: Array) -> Array:
        return jnp.where(lags <= last, values[jnp.clip(last - lags, 0, len(values) - 1)], 0)

    def add_pole(step: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        predictor, residual = fit
        reflection = -jnp.sum(predictor * reversed_from(autocorrelation, step)) / residual
        shrink = jnp.maximum(1 - reflection**2, 1e-5)
        return predictor + reflection * reversed_from(predictor, step), residual * shrink

    no_poles = (lags == 0).astype(autocorrelation.dtype)
    predictor, residual = jax.lax.fori_loop(1, order + 1, add_pole, (no_poles, autocorrelation[0]))

    def add_cepstrum(step: Array, cepstrum: Array) -> Array:
        earlier = jnp.sum(lags * cepstrum * reversed_from(predictor, step)) / step
        return cepstrum.at[step].set(-predictor[step] - earlier)

    return jax.lax.fori_loop(1, count + 1, add_cepstrum, no_poles * jnp.log(residual))[: count + 1]
