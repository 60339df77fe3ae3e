"""What all affine speaker transforms share. A transform is `[A b]`, and is estimated row by row."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from mbrjax.settings.adapt import AdaptSettings, Form

RIDGE = 1e-5  # on the change in a row, as a share of the diagonal
MIN_EIGENVALUE = 1e-4  # of a correlation matrix that is not taken for singular
FALLBACKS: dict[Form, float] = {"block": 0.25, "bias": 0.05}  # the share of `min_frames` that each needs


def identity(dim: int, dtype: np.typing.DTypeLike = np.float32) -> Float[np.ndarray, "dim dim+1"]:
    return np.eye(dim, dim + 1, dtype=dtype)


def compose(
    outer: Float[np.ndarray, "dim columns"], inner: Float[np.ndarray, "dim columns"]
) -> Float[np.ndarray, "dim columns"]:
    """Return the transform that applies `inner` and then `outer`."""
    product = outer[:, :-1] @ inner
    product[:, -1] += outer[:, -1]
    return product


def free_entries(form: Form | None, dim: int, blocks: int) -> Bool[np.ndarray, "dim dim+1"]:
    """Return the entries that a form lets differ from the identity's. None has none."""
    block = np.arange(dim) * (blocks if form == "block" else 1) // dim
    matrix = (block[:, None] == block) & (form in ("full", "block"))
    return np.column_stack([matrix, np.full(dim, form is not None)])


def extend(points: Float[Array, "*points dim"]) -> Float[Array, "*points dim+1"]:
    return jnp.concatenate([points, jnp.ones_like(points[..., :1])], axis=-1)


def move_origin(
    transform: Float[Array, "*rows columns"], origin: Float[Array, " dim"]
) -> Float[Array, "*rows columns"]:
    """Return the same map, for inputs that are measured from `origin`."""
    return transform.at[..., -1].add((transform[..., :-1] * origin).sum(-1))


def row_grams(
    weight: Float[Array, "points dim"], points: Float[Array, "points columns"]
) -> Float[Array, "dim columns columns"]:
    """Return Σ weight_i ξ ξᵀ for each row i, as one matrix product."""
    products = points[:, :, None] * points[:, None, :]
    return jnp.einsum("pi,pjk->ijk", weight, products, precision="highest")


def solve_rows(
    gram: Float[Array, "*rows columns columns"],
    targets: Float[Array, "*rows columns count"],
    free: Bool[Array, "*#rows columns"],
) -> Float[Array, "*rows columns count"]:
    """Solve each row's system in its free entries. Others are zero, as are those with no statistics."""
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1)
    used = free & (diagonal > 0)
    scale = jnp.where(used, jnp.where(used, diagonal, 1) ** -0.5, 0)[..., None]
    ridge = jnp.where(used, RIDGE, 1)[..., None] * jnp.eye(gram.shape[-1], dtype=gram.dtype)
    factor = jnp.linalg.cholesky(scale * gram * scale.mT + ridge, symmetrize_input=False)
    return scale * cho_solve((factor, True), scale * targets)


def is_singular(
    points: Float[np.ndarray, "points dim"],
    weight: Float[np.ndarray, " points"],
    free: Bool[np.ndarray, "dim columns"],
) -> bool:
    """Say whether the weighted points fail to span the inputs of some row."""
    coupled = free[:, :-1]
    if not coupled.any():
        return False
    points = points.astype(np.float64)
    centred = points - np.average(points, axis=0, weights=weight)
    scatter = (centred.T * weight) @ centred * coupled
    spread = np.sqrt(np.diagonal(scatter))
    if not (spread > 1e-6 * np.sqrt(weight @ points**2)).all():
        return True
    return bool(np.linalg.eigvalsh(scatter / np.outer(spread, spread))[0] < MIN_EIGENVALUE)


@dataclass(frozen=True)
class Choice:
    """The form that a speaker's data can bear."""

    form: Form | None
    reason: str = ""  # why it is less than was asked for

    def describe(self, method: str) -> str:
        shape = {"full": "full", "block": "block-diagonal", "bias": "bias-only", None: "no"}[self.form]
        return f"fell back to {shape} {method} ({self.reason})" if self.reason else f"{shape} {method}"


def choose_form(
    points: Float[np.ndarray, "points dim"],
    weight: Float[np.ndarray, " points"],
    speech_frames: float,
    settings: AdaptSettings,
) -> Choice:
    """Return the settings' form, or else the first simpler one that has enough speech and is not singular."""
    if not (np.isfinite(points).all() and np.isfinite(weight).all()):
        return Choice(None, "the statistics are not finite")
    simpler = [
        (form, share) for form, share in FALLBACKS.items() if settings.form != "bias" or form == "bias"
    ]
    reason = ""
    for form, share in [(settings.form, 1.0), *simpler]:
        if speech_frames < share * settings.min_frames:
            reason = f"only {speech_frames:.0f} frames of speech" if speech_frames >= 0.5 else "no speech"
        elif is_singular(points, weight, free_entries(form, points.shape[1], settings.blocks)):
            reason = "singular statistics"
        else:
            return Choice(form, reason)
    return Choice(None, reason)
