"""The Roadmap search, which finds a frame's best Gaussians by climbing their graph (Povey 1999, section 3.1).

Each step depends on the last, so it is a compiled loop on the host.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.links import Links
from mbrjax.acoustic.overlap import FAST, pad_lanes
from mbrjax.acoustic.statistics import Statistics

SEEDS = 20  # of the previous frame's best Gaussians
PATIENCE = 50  # evaluations since the best changed
DECAY = 0.999  # of the running moments of the frames' best scores
GROWTH, MAX_GROWTH = 0.5, 1.5  # of the budget, for each standard deviation by which a frame scores badly
NEGLIGIBLE = 16.0  # a Gaussian this far below a frame's best is lost in float32's rounding
BUFFER = 1 << 15  # scores that are handed on at a time


class Shortlists(NamedTuple):
    """The Gaussians that were scored in some consecutive frames."""

    features: Float[np.ndarray, "frames padded_dim"]
    offsets: Int[np.ndarray, " frames+1"]
    gaussian: Int[np.ndarray, " scored"]
    score: Float[np.ndarray, " scored"]  # log N(frame; Gaussian), without the weight


def search_roadmap(
    gmm: Gmm, links: Links, features: Float[np.ndarray, "frames dim"], budget: int
) -> Iterator[Shortlists]:
    """Yield all the frames' shortlists, in order. Each holds at least `budget` Gaussians, or else all."""
    variance, count = np.asarray(gmm.variance), gmm.num_gaussians
    constant = -0.5 * np.log(2 * np.pi * variance).sum(1, dtype=np.float32)
    gaussians = constant, pad_lanes(np.asarray(gmm.mean)), pad_lanes(0.5 / variance)
    left, seeds, moments = pad_lanes(features), np.zeros(min(SEEDS, count), np.int32), np.zeros(3)
    while len(left):
        size = BUFFER + 2 * count
        found = Shortlists(
            left, np.zeros(size, np.int32), np.empty(size, np.int32), np.empty(size, np.float32)
        )
        done = _search(gaussians, links, min(budget, count), seeds, moments, found)
        end = found.offsets[done]
        yield Shortlists(left[:done], found.offsets[: done + 1], found.gaussian[:end], found.score[:end])
        left = left[done:]


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def _search(
    gaussians: tuple, links: Links, budget: int, seeds: np.ndarray, moments: np.ndarray, found: Shortlists
) -> int:
    """Fill `found` while another frame is sure to fit, and return the number of frames done.

    A Gaussian is known by its place in `found`. The heap holds those that may have links left to follow.
    """
    (constant, mean, half_precision), (features, offsets, gaussian, score) = gaussians, found
    count, first_link, target = len(constant), links.offsets, links.target
    scored_at, cursor = np.full(count, -1, np.int32), np.empty(count, np.int32)
    heap, leaders = np.empty(count, np.int32), np.empty(len(seeds) + 1, np.int32)
    t = end = 0
    while t < len(features) and end + count <= len(score):
        start, best_at, size, seeded, wanted, stranger = end, end, 0, 0, float(budget), t * 7919 % count
        usual = moments[1] / max(moments[0], 1.0)
        spread = math.sqrt(max(moments[2] / max(moments[0], 1.0) - usual**2, 0.0)) * (moments[0] > 1)
        while end - start < count and (end - start < wanted or end - best_at <= PATIENCE):
            if seeded < len(seeds):
                g, seeded = seeds[seeded], seeded + 1
            elif size == 0:
                g = stranger = (stranger + 1) % count
            else:
                top = np.uint32(gaussian[heap[0]])
                link, stop = np.uint32(cursor[top]), np.uint32(first_link[top + 1])
                while link < stop and scored_at[np.uint32(target[link])] == t:
                    link = np.uint32(link + 1)
                if link == stop:
                    size -= 1
                    _sink(heap, size, score)
                    continue
                g, cursor[top] = target[link], link + 1
            row = np.uint32(g)
            if scored_at[row] == t:
                continue
            value = constant[row]
            for d in range(features.shape[1]):
                value -= (features[t, d] - mean[row, d]) ** 2 * half_precision[row, d]
            gaussian[end], score[end], scored_at[row], cursor[row] = g, value, t, first_link[row]

            at = size
            while at and score[np.uint32(heap[(at - 1) >> 1])] < value:
                heap[at], at = heap[(at - 1) >> 1], (at - 1) >> 1
            heap[at], size = end, size + 1
            at = min(end - start, len(seeds))
            while at and score[np.uint32(leaders[at - 1])] < value:
                leaders[at], at = leaders[at - 1], at - 1
            leaders[at] = end
            if at == 0:
                shortfall = max(usual - value, 0.0) / spread if spread else 0.0
                best_at, wanted = end, budget * (1 + min(GROWTH * shortfall, MAX_GROWTH))
            end += 1
        for rank in range(len(seeds)):
            seeds[rank] = gaussian[leaders[rank]]
        for power in range(3):
            moments[power] = DECAY * moments[power] + np.float64(score[best_at]) ** power
        t += 1
        offsets[t] = end
    return t


@njit(cache=True, nogil=True, inline="always")
def _sink(heap: np.ndarray, size: int, score: np.ndarray) -> None:
    """Put `heap[size]` in the place of the top, and let it sink."""
    at, last = 0, heap[size]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += (child + 1 < size) & (score[heap[child + 1]] > score[heap[child]])
        if score[heap[child]] <= score[last]:
            break
        heap[at], at = heap[child], child
    heap[at] = last


def roadmap_statistics(
    gmm: Gmm, links: Links, features: Float[np.ndarray, "frames dim"], budget: int
) -> tuple[Statistics, float]:
    """Return what `mbrjax.risk.frames.dense_statistics` does, from each frame's shortlist alone."""
    mean, log_weight = pad_lanes(np.asarray(gmm.mean)), np.array(gmm.log_weight, np.float32)
    count, first, second = np.zeros_like(log_weight), np.zeros_like(mean), np.zeros_like(mean)
    total = sum(
        _add_moments(found, log_weight, mean, count, first, second)
        for found in search_roadmap(gmm, links, features, budget)
    )
    return Statistics(*jax.device_put([count, first[:, : gmm.dim], second[:, : gmm.dim]])), total


@njit(cache=True, nogil=True, fastmath=FAST, error_model="numpy")
def _add_moments(
    found: Shortlists,
    log_weight: np.ndarray,
    mean: np.ndarray,
    count: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> float:
    features, offsets, gaussian, score = found
    total, kept, share = 0.0, np.empty(len(count), np.uint32), np.empty(len(count), np.float32)
    for t in range(len(features)):
        listed = range(np.uint32(offsets[t]), np.uint32(offsets[t + 1]))
        best, mass, size = score[offsets[t]] + log_weight[gaussian[offsets[t]]], np.float32(0), 0
        for at in listed:
            best = max(best, score[at] + log_weight[np.uint32(gaussian[at])])
        for at in listed:
            kept[size], share[size] = gaussian[at], score[at] + log_weight[np.uint32(gaussian[at])] - best
            size += share[size] > -NEGLIGIBLE
        for at in range(size):
            share[at] = math.exp(share[at])
            mass += share[at]
        total += best + math.log(mass)
        for at in range(size):
            g, posterior = kept[at], share[at] / mass
            count[g] += posterior
            for d in range(features.shape[1]):
                offset = features[t, d] - mean[g, d]
                first[g, d] += posterior * offset
                second[g, d] += posterior * offset * offset
    return total
