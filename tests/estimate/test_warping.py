import numpy as np
import scipy.stats

from mbrjax.estimate.warping import (
    PhoneGaussians,
    fit_phone_gaussians,
    warp_grid,
    warp_log_likelihoods,
    warp_statistics,
)
from mbrjax.padding import stack

GRID = warp_grid(0.1)
FORMANTS = np.random.default_rng(0).uniform(3, 9, size=(6, 1))


def speaker(length, seed):
    """Return phones, and under each warp their spectra: a peak, at a place that the vocal tract scales."""
    rng = np.random.default_rng(seed)
    phone = rng.integers(len(FORMANTS), size=600)
    peaks = [np.exp(-((np.arange(2, 11) - FORMANTS[phone] * warp / length) ** 2) / 2) for warp in GRID]
    return (np.stack(peaks) + 0.1 * rng.normal(size=(600, 9))).astype(np.float32), phone


def test_the_grid_is_centred_on_no_warping():
    assert warp_grid(0.04) == [0.96, 0.98, 1.0, 1.02, 1.04]


def test_likelihoods_are_those_of_the_standardised_frames():
    frames, phone = speaker(1.0, 0)
    rng = np.random.default_rng(1)
    model = PhoneGaussians(rng.normal(size=(7, 9)), rng.uniform(0.5, 2, size=(7, 9)))
    standard = scipy.stats.zscore(frames.astype(float), axis=1)
    want = scipy.stats.norm.logpdf(standard, model.mean[phone], np.sqrt(model.variance[phone])).sum((1, 2))
    found = warp_log_likelihoods(model, warp_statistics(frames, phone, 7))
    np.testing.assert_allclose(found - frames[0].size * np.log(2 * np.pi) / 2, want, rtol=1e-5)


def test_planted_warps_are_recovered_in_training_and_for_a_new_speaker():
    lengths = [0.94, 0.96, 1.0, 1.0, 1.04, 1.06]
    stats = stack([warp_statistics(*speaker(length, seed), 7) for seed, length in enumerate(lengths)])
    model = fit_phone_gaussians(stats)
    assert [GRID[best] for best in np.argmax(warp_log_likelihoods(model, stats), axis=1)] == lengths
    assert GRID[np.argmax(warp_log_likelihoods(model, warp_statistics(*speaker(1.08, 9), 7)))] == 1.08
