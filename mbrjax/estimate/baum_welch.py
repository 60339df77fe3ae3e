"""Embedded Baum-Welch re-estimation over strings of HMMs, as HERest does it but without its pruning."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numba import njit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import LOG_ZERO
from mbrjax.estimate.ml import ml_update

NEGLIGIBLE = 1e-5  # of a Gaussian's count


class Occupancy(NamedTuple):
    log_likelihood: float
    states: Float[np.ndarray, "frames states"]
    transitions: Float[np.ndarray, "matrices rows rows"]  # expected counts


def chain_occupancy(
    hmms: HmmSet, chain: Int[np.ndarray, " chain"], log_likelihoods: Float[np.ndarray, "frames states"]
) -> Occupancy | None:
    """Return the posteriors over all paths through a string of HMMs, or None if it cannot fit the frames."""
    scores, transitions = log_likelihoods.astype(np.float64), hmms.log_transitions.astype(np.float64)
    alpha = np.full((len(scores) + 1, len(chain) + 1, transitions.shape[1]), LOG_ZERO)
    beta = np.full((2, *alpha.shape[1:]), LOG_ZERO)
    tables = hmms.states[chain].astype(np.int32), hmms.matrix_of[chain].astype(np.int32), transitions, scores
    _forward(*tables, alpha)
    if alpha[-1, -1, -1] < LOG_ZERO / 2:
        return None
    result = Occupancy(float(alpha[-1, -1, -1]), np.zeros_like(scores), np.zeros_like(transitions))
    _backward(*tables, alpha, beta, result.states, result.transitions)
    return result


@njit(cache=True, nogil=True)
def _forward(
    states: np.ndarray, matrix: np.ndarray, transitions: np.ndarray, scores: np.ndarray, alpha: np.ndarray
) -> None:
    """`alpha[t, k, s]` is for step s of the k-th HMM after t frames. The last s is the HMM's entry."""
    edge = alpha.shape[2] - 1
    alpha[0, 0, edge] = 0.0
    for t in range(len(alpha)):
        for k in range(len(states)):
            for to in range(edge + 1):
                if to < edge and (t == 0 or states[k, to] < 0):
                    continue
                total = LOG_ZERO
                for source in range(edge + 1):
                    value = alpha[t - (to < edge), k, source] + transitions[matrix[k], source, to]
                    if value > LOG_ZERO / 2:
                        total = np.logaddexp(total, value)
                if to < edge:
                    alpha[t, k, to] = total + scores[t - 1, states[k, to]]
                else:  # leaving takes no time, and neither does passing through a tee model
                    alpha[t, k + 1, edge] = total


@njit(cache=True, nogil=True)
def _backward(
    states: np.ndarray,
    matrix: np.ndarray,
    transitions: np.ndarray,
    scores: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    occupancy: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each transition's posterior to `counts` and to the state it enters. `beta` holds two frames."""
    frames, edge, log_total = len(scores), alpha.shape[2] - 1, alpha[-1, -1, -1]
    for t in range(frames, -1, -1):
        beta[t % 2, -1, edge] = 0.0 if t == frames else LOG_ZERO
        for k in range(len(states) - 1, -1, -1):
            for source in range(edge + 1):
                total = LOG_ZERO
                for to in range(edge + 1):
                    value = transitions[matrix[k], source, to]
                    if to == edge:
                        value += beta[t % 2, k + 1, edge]
                    elif t < frames and states[k, to] >= 0:
                        value += scores[t, states[k, to]] + beta[(t + 1) % 2, k, to]
                    else:
                        continue
                    if value > LOG_ZERO / 2:
                        total = np.logaddexp(total, value)
                        posterior = np.exp(alpha[t, k, source] + value - log_total)
                        counts[matrix[k], source, to] += posterior
                        if to < edge:
                            occupancy[t, states[k, to]] += posterior
                beta[t % 2, k, source] = total


def update_gaussians(
    gmm: Gmm, stats: Statistics, is_updated: Bool[np.ndarray, " states"], floor: Float[np.ndarray, " dim"]
) -> Gmm:
    """Return the ML update of the chosen states. No Gaussian is removed: one with no data stays in place."""
    count, state = np.asarray(stats.count, np.float64), gmm.state_of
    is_live = (is_updated & (np.bincount(state, count) > NEGLIGIBLE))[state]
    is_seen = (is_live & (count > NEGLIGIBLE))[:, None]
    count = np.maximum(np.where(is_live, count, np.exp(np.asarray(gmm.log_weight, np.float64))), NEGLIGIBLE)
    unchanged = count[:, None] * np.asarray(gmm.variance)
    filled = stats.replace(
        count=count, first=is_seen * stats.first, second=np.where(is_seen, stats.second, unchanged)
    )
    new = ml_update(gmm, filled, variance_floor=0.0, min_count=0.0)
    return new.replace(variance=np.maximum(np.asarray(new.variance), is_seen * floor))


def update_transitions(
    log_transitions: Float[np.ndarray, "matrices rows rows"],
    counts: Float[np.ndarray, "matrices rows rows"],
    is_updated: Bool[np.ndarray, " matrices"],
) -> Float[np.ndarray, "matrices rows rows"]:
    totals = counts.sum(axis=2, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = np.maximum(np.log(counts / totals), LOG_ZERO)
    return np.where(is_updated[:, None, None] & (totals > 0), estimate, log_transitions)
