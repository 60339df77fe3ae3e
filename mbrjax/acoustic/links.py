"""The Roadmap's graph, which links each Gaussian to those that overlap it most (Povey 1999, section 3.1)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.overlap import Shapes, exact_distance, rough_distance, shapes_of
from mbrjax.arrays import offsets_of, row_of_items

NEIGHBOURS = 20
STRANGERS = 20  # random Gaussians that each is offered in a pass
SETTLED = 2e-4  # a smaller relative change in the sum of all distances ends the passes
ROUGH_PASSES, EXACT_PASSES = 50, 2  # at most
LEG, DETOUR = 0.9, 1.7  # a link goes if another route's two legs, and their sum, are below these shares of it


class Nearest(NamedTuple):
    """Each Gaussian's nearest so far, nearest first. An empty place holds -1, at an infinite distance."""

    member: Int[np.ndarray, "gaussians neighbours"]
    distance: Float[np.ndarray, "gaussians neighbours"]
    stamp: Int[np.ndarray, "gaussians neighbours"]  # the pass that found it


class Links(NamedTuple):
    """A symmetric graph. Each Gaussian's links are in order of length."""

    offsets: Int[np.ndarray, " gaussians+1"]
    target: Int[np.ndarray, " links"]
    distance: Float[np.ndarray, " links"]


def build_links(gmm: Gmm) -> Links:
    return without_detours(symmetric(find_nearest(gmm)))


def find_nearest(gmm: Gmm) -> Nearest:
    """Try neighbours' neighbours until little changes: first by the rough distance, then by the exact."""
    shapes, count, rng = shapes_of(gmm), gmm.num_gaussians, np.random.default_rng(0)
    shape = count, min(NEIGHBOURS, count - 1)
    member = np.full(shape, -1, np.int32)
    for is_exact, passes in (False, ROUGH_PASSES), (True, EXACT_PASSES):
        known, member = member, np.full(shape, -1, np.int32)
        nearest = Nearest(member, np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32))
        _improve(shapes, nearest, known, 0, is_exact)  # measures what is known anew
        for number in range(1, passes + 1):
            before = float(nearest.distance.sum())
            strangers = rng.integers(count, size=(count, STRANGERS), dtype=np.int32)
            _improve(shapes, nearest, strangers, number, is_exact)
            if before - float(nearest.distance.sum()) <= SETTLED * before < np.inf:
                break
    return nearest


@njit(cache=True, nogil=True)
def _improve(shapes: Shapes, nearest: Nearest, offered: np.ndarray, number: int, is_exact: bool) -> None:
    """Offer each Gaussian its row of `offered` and, after pass 0, its neighbours' neighbours."""
    member, distance, stamp = nearest
    count, width = member.shape
    tried, candidates = np.full(count, -1, np.int32), np.empty(width * width + offered.shape[1], np.int32)
    for g in range(count if width else 0):
        size, tried[g] = 0, g
        for i in range(width):
            via = member[g, i]
            if via >= 0:
                tried[via] = g
                for j in range(width if number else 0):
                    if max(stamp[g, i], stamp[via, j]) >= number - 1:  # or else an earlier pass tried it
                        candidates[size], size = member[via, j], size + 1
        for j in range(offered.shape[1]):
            candidates[size], size = offered[g, j], size + 1
        for h in candidates[:size]:
            if h >= 0 and tried[h] != g:
                tried[h] = g
                apart = exact_distance(shapes, g, h) if is_exact else rough_distance(shapes, g, h)
                if apart < distance[g, -1]:
                    _admit(nearest, g, np.int64(h), apart, number)
                if apart < distance[h, -1]:
                    _admit(nearest, np.int64(h), g, apart, number)


@njit(cache=True, nogil=True)
def _admit(nearest: Nearest, g: int | np.int64, h: int | np.int64, apart: np.float32, number: int) -> None:
    member, distance, stamp = nearest
    for known in member[g]:
        if known == h:
            return
    at = member.shape[1] - 1
    while at and distance[g, at - 1] > apart:
        member[g, at], distance[g, at], stamp[g, at] = (
            member[g, at - 1],
            distance[g, at - 1],
            stamp[g, at - 1],
        )
        at -= 1
    member[g, at], distance[g, at], stamp[g, at] = h, apart, number


def symmetric(nearest: Nearest) -> Links:
    count = len(nearest.member)
    own, place = np.nonzero(nearest.member >= 0)
    other = nearest.member[own, place].astype(np.int64)
    pairs, first = np.unique(np.append(own * count + other, other * count + own), return_index=True)
    (source, target), distance = np.divmod(pairs, count), np.tile(nearest.distance[own, place], 2)[first]
    order = np.lexsort((distance, source))
    return Links(
        offsets_of(np.bincount(source, minlength=count)), target[order].astype(np.int32), distance[order]
    )


def without_detours(links: Links) -> Links:
    """Delete each link that two shorter ones can stand in for (eq. 3.8). What was connected stays so."""
    count, keep = len(links.offsets) - 1, np.ones(len(links.target), bool)
    _mark_detours(links, np.full(count, -1, np.int32), keep)
    lengths = np.bincount(row_of_items(links.offsets)[keep], minlength=count)
    return Links(offsets_of(lengths), links.target[keep], links.distance[keep])


@njit(cache=True, nogil=True)
def _mark_detours(links: Links, link_to: np.ndarray, keep: np.ndarray) -> None:
    offsets, target, distance = links
    for a in range(len(link_to)):
        for link in range(offsets[a], offsets[a + 1]):
            link_to[target[link]] = link
        for first in range(offsets[a], offsets[a + 1]):
            for second in range(offsets[target[first]], offsets[target[first] + 1]):
                direct, one, other = link_to[target[second]], distance[first], distance[second]
                if direct >= offsets[a] and max(one, other) < LEG * distance[direct]:
                    keep[direct] &= one + other >= DETOUR * distance[direct]
