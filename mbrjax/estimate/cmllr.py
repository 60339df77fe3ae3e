"""Constrained MLLR (Gales 1998), or fMLLR: one affine transform of a speaker's features."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.statistics import Additive
from mbrjax.arrays import LOG_ZERO
from mbrjax.estimate.affine import (
    Choice,
    choose_form,
    compose,
    extend,
    free_entries,
    identity,
    move_origin,
    row_grams,
    solve_rows,
)
from mbrjax.features.transforms import apply_transform
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import pad_rows
from mbrjax.settings.adapt import AdaptSettings

CHUNK_FRAMES = 512
SWEEPS = 40  # over the rows


class CmllrStatistics(Additive):
    """Sums over frames and Gaussians, with ζ = [o − origin, 1]."""

    count: Float[Array, ""]  # Σ γ
    gram: Float[Array, "dim columns columns"]  # Σ γ ζ ζᵀ / σ²
    residual: Float[Array, "dim columns"]  # Σ γ (μ − o) ζ / σ²


@jax.jit
def accumulate_cmllr(
    gmm: Gmm,
    features: Float[Array, "frames dim"],
    state: Int[Array, " frames"],
    weight: Float[Array, " frames"],
    origin: Float[Array, " dim"],
) -> CmllrStatistics:
    """Return the statistics of aligned frames. An `origin` near their mean keeps float32 well conditioned."""
    component = jnp.arange(max(gmm.sizes))
    is_real = component < jnp.asarray(gmm.sizes)[state, None]
    gaussian = jnp.asarray(gmm.offsets)[state, None] + component * is_real
    constant = gmm.log_weight - 0.5 * jnp.log(gmm.variance).sum(-1)
    precision, error = 1 / gmm.variance[gaussian], gmm.mean[gaussian] - features[:, None]
    scores = jnp.where(is_real, constant[gaussian] - 0.5 * (precision * error**2).sum(-1), LOG_ZERO)
    share = (weight[:, None] * jax.nn.softmax(scores))[..., None] * precision
    points = extend(features - origin)
    residual = jnp.einsum("ti,tj->ij", (share * error).sum(1), points, precision="highest")
    return CmllrStatistics(weight.sum(), row_grams(share.sum(1), points), residual)


@jax.jit
def cmllr_update(
    stats: CmllrStatistics, origin: Float[Array, " dim"], free: Bool[Array, "dim columns"]
) -> Float[Array, "dim columns"]:
    """Return the transform of the accumulated features that maximises their likelihood, Jacobian included.

    Given the other rows, a row changes by G⁻¹(α p + residual): p is its cofactors, and α solves a quadratic.
    """
    dim, dtype = len(origin), stats.gram.dtype
    unit = jnp.eye(dim, dim + 1, dtype=dtype)
    inverse_gram = solve_rows(
        stats.gram, jnp.broadcast_to(jnp.eye(dim + 1, dtype=dtype), stats.gram.shape), free
    )
    least_squares = unit + (inverse_gram * stats.residual[:, None]).sum(-1)

    def update_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        transform, inverse = carry
        cofactors = jnp.append(inverse[:, row], 0)
        direction = (inverse_gram[row] * cofactors).sum(-1)
        a, b = (cofactors * direction).sum(), (cofactors * least_squares[row]).sum()
        alpha = 2 * stats.count / (b + jnp.sqrt(b**2 + 4 * a * stats.count))  # keeps the determinant positive
        new = least_squares[row] + alpha * direction
        step = ((new - transform[row])[:dim, None] * inverse).sum(0)
        return transform.at[row].set(new), inverse - jnp.outer(cofactors[:dim], step) / (1 + step[row])

    def sweep(_: Array, transform: Array) -> Array:
        return jax.lax.fori_loop(0, dim, update_row, (transform, jnp.linalg.inv(transform[:, :dim])))[0]

    return unit + move_origin(jax.lax.fori_loop(0, SWEEPS, sweep, unit) - unit, -origin)


def estimate_cmllr(
    model: AcousticModel,
    features: Sequence[Float[np.ndarray, "_frames dim"]],
    alignments: Sequence[Lattice],
    settings: AdaptSettings,
    *,
    weights: Sequence[Float[np.ndarray, " _frames"]] | None = None,
    start: Float[np.ndarray, "dim columns"] | None = None,
) -> tuple[Float[np.ndarray, "dim columns"], Choice]:
    """Return a speaker's transform, always finite, and the form that their speech could bear.

    The features are untransformed. `start`, an earlier estimate, gives the first Gaussian posteriors.
    """
    if not alignments:
        return identity(model.gmm.dim, model.gmm.mean.dtype), Choice(None, "no speech")
    marks = [alignment.require_marks() for alignment in alignments]
    silent = np.concatenate([np.repeat(model.hmms.phones.is_silence[m.phone], m.phone_length) for m in marks])
    weight = np.ones(len(silent)) if weights is None else np.concatenate(weights)
    weight = weight * np.where(silent, settings.silence_weight, 1)
    state = np.concatenate([alignment.frame_states() for alignment in alignments])
    return fit_cmllr(
        model.gmm, np.concatenate(features), state, weight, weight[~silent].sum(), settings, start
    )


def fit_cmllr(
    gmm: Gmm,
    frames: Float[np.ndarray, "frames dim"],
    state: Int[np.ndarray, " frames"],
    weight: Float[np.ndarray, " frames"],
    speech_frames: float,
    settings: AdaptSettings,
    start: Float[np.ndarray, "dim columns"] | None = None,
) -> tuple[Float[np.ndarray, "dim columns"], Choice]:
    """Return what `estimate_cmllr` does, given each frame's tied state and its final weight."""
    dtype, kept = gmm.mean.dtype, weight > 0
    frames, state, weight = frames[kept].astype(dtype), state[kept], weight[kept].astype(dtype)
    unit = identity(gmm.dim, dtype)
    choice = choose_form(frames, weight, speech_frames, settings)
    if choice.form is None:
        return unit, choice

    free, gmm = free_entries(choice.form, gmm.dim, settings.blocks), jax.device_put(gmm)
    transform = start if start is not None and (start == unit)[~free].all() else unit
    for _ in range(settings.iterations_of("cmllr")):
        adapted = apply_transform(frames, transform)
        origin = adapted.mean(0)
        parts = (
            jax.device_get(accumulate_cmllr(gmm, *chunk, origin)) for chunk in _chunks(adapted, state, weight)
        )
        transform = compose(np.asarray(cmllr_update(sum(parts), origin, free)), transform)
    if not np.isfinite(transform).all():
        return unit, Choice(None, "the estimate is not finite")
    return transform, choice


def _chunks(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    for start in range(0, len(arrays[0]), CHUNK_FRAMES):
        yield [pad_rows(array[start : start + CHUNK_FRAMES], CHUNK_FRAMES, fill=0) for array in arrays]
