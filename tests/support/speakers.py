"""Speakers of the small model, whose frames are drawn along their references."""

from dataclasses import replace

import numpy as np

from mbrjax.estimate.affine import identity
from tests.support.examples import random_example


def planted_transform(rng, dim=3, size=0.15):
    return (identity(dim) + size * rng.normal(size=(dim, dim + 1))).astype(np.float32)


def draw_frames(rng, gmm, states):
    gaussian = np.where(gmm.state_of == states[:, None], gmm.log_weight, -np.inf)
    gaussian = (gaussian + rng.gumbel(size=gaussian.shape)).argmax(1)
    noise = rng.normal(size=(len(states), gmm.dim)) * np.sqrt(gmm.variance[gaussian])
    return (gmm.mean[gaussian] + noise).astype(gmm.mean.dtype)


def spoken_examples(model, gmm, seeds, **shape):
    examples = [random_example(model, seed, **shape) for seed in seeds]
    rng = np.random.default_rng(seeds[0])
    return [replace(each, features=draw_frames(rng, gmm, each.reference.frame_states())) for each in examples]
