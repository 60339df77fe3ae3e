"""A lattice's labels at each level, with their times (Gibson 2008, chapter 7)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.arrays import row_of_items
from mbrjax.lattice.lattice import Lattice


class Spans(NamedTuple):
    """A lattice's labels at one level, each a frame or more long. Those of one path are in order of time."""

    label: Int[np.ndarray, " spans"]
    start: Int[np.ndarray, " spans"]
    length: Int[np.ndarray, " spans"]
    arc: Int[np.ndarray, " spans"]

    def by_frame(self) -> Int[np.ndarray, " cells"]:
        return np.repeat(self.label, self.length)


def label_spans(lattice: Lattice, hmms: HmmSet, level: str) -> Spans:
    """Return the words, phones, models or states.

    Phones lose their word positions, and HMMs with the same tied states are one model.
    """
    if level == "word":
        start = lattice.node_frame[lattice.src]
        spans = Spans(lattice.word, start, lattice.node_frame[lattice.dst] - start, np.arange(len(start)))
        return Spans(*(field[spans.length > 0] for field in spans))
    marks, run_start = lattice.require_marks(), lattice.run_starts()
    arc = row_of_items(marks.phone_offsets)
    if level == "state":
        return Spans(marks.state, run_start, marks.length, arc[row_of_items(marks.run_offsets)])
    label = hmms.phones.base[marks.phone] if level == "phone" else _model_numbers(hmms)[marks.hmm]
    return Spans(label, run_start[marks.run_offsets[:-1]], marks.phone_length, arc)


@lru_cache(maxsize=4)
def _model_numbers(hmms: HmmSet) -> Int[np.ndarray, " hmms"]:
    return np.unique(hmms.states, axis=0, return_inverse=True)[1].ravel().astype(np.int32)
