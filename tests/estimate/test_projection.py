import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from mbrjax.estimate import ml, projection
from mbrjax.estimate.projection import Classes, gather_classes, hlda, lda, lda_mllt, smoothed_hlda

SIZE, COUNT = 5, 12


def planted(seed, useful, disorder=0.0):
    """Return classes that are diagonal, and alike beyond `useful` dimensions, until they are mixed."""
    rng = np.random.default_rng(seed)
    share, differs = rng.dirichlet(np.full(COUNT, 10)), np.arange(SIZE) < useful
    mean = 2 * rng.normal(size=(COUNT, SIZE)) * differs
    root = np.exp(0.6 * rng.normal(size=(COUNT, SIZE, 1)) * differs[:, None]) * np.eye(SIZE)
    root += disorder * rng.normal(size=root.shape)
    covariance = root @ root.mT
    total = np.tensordot(share, covariance, 1) + np.cov(mean.T, aweights=share, ddof=0)
    mixing = np.eye(SIZE) + 0.4 * rng.normal(size=(SIZE, SIZE))
    return Classes(share, mixing @ covariance @ mixing.T, mixing @ total @ mixing.T), mixing


def assert_unmixes(product, useful):
    cosines = np.abs(product) / np.linalg.norm(product, axis=1, keepdims=True)
    assert sorted(cosines.argmax(1)) == list(range(useful))
    assert cosines.max(1).min() > 0.999


def test_gathered_covariances_are_numpys(monkeypatch):
    monkeypatch.setattr(ml, "BATCH_FRAMES", 150)
    monkeypatch.setattr(projection, "PRIOR_FRAMES", 1e-9)
    rng = np.random.default_rng(0)
    label = rng.integers(3, size=400)
    frames = (1000 + label[:, None] + rng.normal(size=(400, 4))).astype(np.float32)
    classes = gather_classes(zip(np.split(frames, 4), np.split(label, 4), strict=True), 4, 4)
    np.testing.assert_allclose(classes.share, np.bincount(label, minlength=4) / 400, rtol=1e-6)
    np.testing.assert_allclose(classes.total, np.cov(frames.T, ddof=0), atol=1e-5)
    for index in range(3):
        np.testing.assert_allclose(
            classes.covariance[index], np.cov(frames[label == index].T, ddof=0), atol=1e-5
        )
    np.testing.assert_allclose(classes.covariance[3], classes.within, atol=1e-5)  # it has no frames


def test_lda_solves_the_generalised_eigenproblem():
    classes, _ = planted(0, SIZE, disorder=0.2)
    _, vectors = scipy.linalg.eigh(classes.total, classes.within)
    np.testing.assert_allclose(np.abs(lda(classes)), np.abs(vectors.T[::-1]), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_planted_transforms_are_recovered(seed):
    classes, mixing = planted(seed, SIZE)
    assert_unmixes(lda_mllt(classes, SIZE) @ mixing, SIZE)
    classes, mixing = planted(seed, 3)
    assert_unmixes(lda_mllt(classes, 3) @ mixing, 3)
    assert_unmixes(smoothed_hlda(classes, 3, 0.1) @ mixing, 3)


@pytest.mark.parametrize(("dim", "smoothing"), [(SIZE, 0.0), (3, 0.0), (3, 0.4)])
def test_a_numerical_optimiser_finds_the_same_maximum(dim, smoothing):
    with jax.enable_x64(True):
        classes, _ = planted(1, dim, disorder=0.1)
        classes = classes.projected(lda(classes))
        covariance = (1 - smoothing) * classes.covariance + smoothing * classes.within

        def cost(flat):
            matrix = flat.reshape(SIZE, SIZE)
            kept = jnp.diagonal(matrix @ covariance @ matrix.T, axis1=1, axis2=2)[:, :dim]
            rejected = jnp.diagonal(matrix @ classes.total @ matrix.T)[dim:]
            return (classes.share @ jnp.log(kept).sum(1) + jnp.log(rejected).sum()) / 2 - jnp.linalg.slogdet(
                matrix
            )[1]

        with_gradient, start = jax.jit(jax.value_and_grad(cost)), np.eye(SIZE).ravel()
        best = scipy.optimize.minimize(with_gradient, start, jac=True)
        found, gradient = with_gradient(hlda(classes, dim, smoothing).ravel())
        assert best.fun < with_gradient(start)[0] - 0.01
        assert found == pytest.approx(best.fun, abs=1e-6)
        assert np.abs(gradient).max() < 1e-3


def test_full_smoothing_gives_lda():
    classes, _ = planted(2, SIZE, disorder=0.2)
    np.testing.assert_allclose(smoothed_hlda(classes, 3, 1.0), lda(classes)[:3], atol=5e-3)


def test_constant_and_repeated_features_leave_the_transforms_finite():
    rng = np.random.default_rng(0)
    label = rng.integers(COUNT - 1, size=500)
    frames = rng.normal(size=(500, 3)) + rng.normal(size=(COUNT, 3))[label]
    classes = gather_classes([(np.column_stack([frames, frames[:, 0], np.ones(500)]), label)], COUNT, SIZE)
    assert np.isfinite(lda_mllt(classes, 3)).all()
    assert np.isfinite(smoothed_hlda(classes, 3, 0.1)).all()
