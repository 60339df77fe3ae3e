"""Signals for the front end's tests."""

import numpy as np


def chirp_in_noise(num_samples, seed=0):
    """Return whole-numbered samples with an offset, whose level and spectrum both change."""
    time = np.arange(num_samples) / 16000
    noise = np.random.default_rng(seed).normal(50, 200, num_samples)
    chirp = 3000 * np.sin(5 * time) * np.sin(2000 * time + 3000 * time**2)
    return np.round(chirp + noise).astype(np.float32)
