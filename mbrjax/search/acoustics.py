"""What the compiled search loops read of a model: its HMMs, and an utterance's emission scores."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numba import njit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError

_LANES = 8  # vectors are padded to whole SIMD registers


class HmmTables(NamedTuple):
    states: Int[np.ndarray, "hmms steps"]
    lengths: Int[np.ndarray, " hmms"]
    matrix_of: Int[np.ndarray, " hmms"]
    log_transitions: Float[np.ndarray, "matrices steps+1 steps+1"]
    is_plain: Bool[np.ndarray, " hmms"]  # three steps, each leading to itself or the next


def hmm_tables(hmms: HmmSet) -> HmmTables:
    size = hmms.log_transitions.shape[1]
    plain = np.zeros((size, size), bool)
    if size > 3:
        plain[[-1, -1, 0, 0, 1, 1, 2, 2], [-1, 0, 0, 1, 1, 2, 2, -1]] = True
    is_plain = np.asarray((plain | (hmms.log_transitions < LOG_ZERO / 2)).all(axis=(1, 2)))
    return HmmTables(
        np.array(hmms.states, np.int32, order="C"),
        hmms.lengths,
        np.array(hmms.matrix_of, np.int32),
        np.ascontiguousarray(np.maximum(hmms.log_transitions, LOG_ZERO), np.float32),
        is_plain[hmms.matrix_of] & (hmms.lengths == 3),
    )


class Mixtures(NamedTuple):
    offsets: Int[np.ndarray, " states+1"]
    constant: Float[np.ndarray, " gaussians"]
    mean: Float[np.ndarray, "gaussians padded_dim"]
    half_precision: Float[np.ndarray, "gaussians padded_dim"]


def host_mixtures(gmm: Gmm) -> Mixtures:
    variance = np.asarray(gmm.variance, np.float64)
    constant = np.asarray(gmm.log_weight) - 0.5 * np.log(2 * np.pi * variance).sum(axis=1)
    return Mixtures(
        gmm.offsets, constant.astype(np.float32), _pad(np.asarray(gmm.mean)), _pad(0.5 / variance)
    )


class Emissions(NamedTuple):
    """Log-likelihoods, of which those marked NaN are computed when first needed.

    An alignment visits a few states a frame, so that is far cheaper than the device's full matrix.
    """

    scores: Float[np.ndarray, "frames states"]
    features: Float[np.ndarray, "frames padded_dim"]
    mixtures: Mixtures


def given_emissions(log_likelihoods: Float[np.ndarray, "frames states"], tables: HmmTables) -> Emissions:
    scores = np.require(log_likelihoods, np.float32, ["C", "W"])
    if scores.ndim != 2 or scores.shape[1] <= tables.states.max():
        raise InputError(
            f"log-likelihoods of shape {scores.shape} do not cover {tables.states.max() + 1} states"
        )
    if not scores.max(initial=0.0) < np.inf:
        raise InputError("the log-likelihoods hold NaN or infinity")
    empty = np.zeros((0, 0), np.float32)
    return Emissions(scores, empty, Mixtures(np.zeros(0, np.int32), np.zeros(0, np.float32), empty, empty))


def lazy_emissions(mixtures: Mixtures, features: Float[np.ndarray, "frames dim"]) -> Emissions:
    scores = np.full((len(features), len(mixtures.offsets) - 1), np.nan, np.float32)
    return Emissions(scores, _pad(features), mixtures)


def _pad(vectors: np.ndarray) -> np.ndarray:
    count, dim = vectors.shape
    padded = np.zeros((count, dim + -dim % _LANES), np.float32)
    padded[:, :dim] = vectors
    return padded


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"})
def score_state(emissions: Emissions, frame: int, state: np.int64) -> np.float32:
    """Compute, keep and return one log-likelihood."""
    scores, features, (offsets, constant, mean, half_precision) = emissions
    best, total = np.float32(LOG_ZERO), np.float32(1.0)
    for gaussian in range(np.uint32(offsets[state]), np.uint32(offsets[state + 1])):
        distance = np.float32(0.0)
        for d in range(features.shape[1]):
            offset = features[frame, d] - mean[gaussian, d]
            distance += offset * offset * half_precision[gaussian, d]
        score = constant[gaussian] - distance
        ratio = math.exp(max(-abs(score - best), np.float32(-30.0)))
        scaled, added = (ratio, np.float32(1.0)) if score > best else (np.float32(1.0), ratio)
        total = total * scaled + added
        best = max(best, score)
    scores[frame, state] = best + math.log(total)
    return scores[frame, state]
