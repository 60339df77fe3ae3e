"""Signals and damaged recordings for tests."""

import numpy as np
import soundfile


def chirp_in_noise(num_samples, seed=0):
    """Return whole-numbered samples with an offset, whose level and spectrum both change."""
    time = np.arange(num_samples) / 16000
    noise = np.random.default_rng(seed).normal(50, 200, num_samples)
    chirp = 3000 * np.sin(5 * time) * np.sin(2000 * time + 3000 * time**2)
    return np.round(chirp + noise).astype(np.float32)


def damage_middle(path):
    """Spoil one sample, later than the corpus's checks listen."""
    samples, rate = soundfile.read(path)
    samples[len(samples) // 2] = np.nan
    soundfile.write(path, samples, rate, "FLOAT")
