"""Gaussians with low-dimensional structure, frames that wander among them, and hand-made statistics."""

import jax
import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.risk.accumulate import MbrStatistics


def structured_speech(count=1000, frames=300, dim=10):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(4, dim))
    mean, variance = rng.normal(size=(count, 4)) @ basis, rng.uniform(0.4, 0.8, (count, dim))
    walk = np.sin(np.cumsum(rng.normal(0, 0.4, (frames, 4)), axis=0)) * 1.5
    features = walk @ basis + rng.normal(0, 0.7, (frames, dim))
    gmm = Gmm(np.zeros(count, np.float32), np.float32(mean), np.float32(variance), (1,) * count)
    return gmm, np.float32(features)


def statistics_of(numerator, denominator):
    signed = jax.tree.map(np.subtract, numerator, denominator)
    stats = MbrStatistics(signed, denominator.count, numerator, None, None, 0, 1, 0)
    return jax.tree.map(np.float32, stats)
