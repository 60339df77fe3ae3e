"""A lattice or a network as SLF has it: words by name, times in seconds, nodes in any order."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mbrjax.errors import InputError
from mbrjax.lattice.build import build_lattice, topological_order
from mbrjax.lattice.lattice import NO_WORD, Lattice, Marks
from mbrjax.limits import MAX_LATTICE_TIME_FRAMES

logger = logging.getLogger(__name__)


class Link(NamedTuple):
    """Scores are natural logs."""

    src: int
    dst: int
    word: str | None = None
    acoustic: float = 0.0
    lm: float = 0.0
    pronunciation: float = 0.0
    division: str = ""  # the d= field


@dataclass(frozen=True, eq=False)
class WordGraph:
    """A lattice or a network, with its words moved onto its links."""

    where: str
    utterance: str
    num_nodes: int  # as in the file
    num_arcs: int
    times: list[float]
    links: list[Link]
    start: int
    finals: list[int]
    # A path scores `acoustic_scale * acoustic + lm + pronunciation - word_penalty * words`.
    acoustic_scale: float
    word_penalty: float

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(link.word for link in self.links if link.word is not None))

    def frames(self, period: float) -> Int[np.ndarray, " nodes"]:
        """Return the nodes' frames. Sphinx-4 has nodes just before their predecessors; those are moved."""
        if min(self.times) < 0 or max(self.times) / period > MAX_LATTICE_TIME_FRAMES:
            raise InputError(f"{self.where} has a time outside 0 to {MAX_LATTICE_TIME_FRAMES:,} frames")
        frames = np.rint(np.array(self.times) / period).astype(np.int32)
        src, dst = np.array([link[:2] for link in self.links]).T
        if backwards := np.count_nonzero(frames[dst] < frames[src]):
            rank = np.argsort(topological_order(src, dst, len(frames), self.where))
            for link in np.argsort(rank[src]):
                frames[dst[link]] = max(frames[dst[link]], frames[src[link]])
            logger.warning(
                "%s has %d links that end before they start; they end later", self.where, backwards
            )
        return frames

    def lattice(
        self, word_ids: Mapping[str, int], marks: Marks | None = None, period: float = 0.01
    ) -> Lattice:
        """`marks` has a row for each link, and `period` is the seconds from frame to frame."""
        if unknown := [word for word in self.words if word not in word_ids]:
            raise InputError(f"{self.where} has words that are not in the dictionary, such as {unknown[0]!r}")
        src, dst, words, acoustic, lm, pronunciation, _ = zip(*self.links, strict=True)
        ids = [NO_WORD if word is None else word_ids[word] for word in words]
        return build_lattice(
            self.frames(period),
            src=np.array(src),
            dst=np.array(dst),
            word=np.array(ids),
            acoustic=np.array(acoustic),
            lm=np.array(lm),
            pronunciation=np.array(pronunciation),
            marks=marks,
            start=self.start,
            finals=self.finals,
            name=self.where,
        )
