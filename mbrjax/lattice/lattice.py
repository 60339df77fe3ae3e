"""The word lattice on the host. An alignment is a lattice with one path."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import offsets_of, row_of_items, take_rows

NO_WORD = -1  # on optional silence, and on arcs that only join nodes


@dataclass(frozen=True, eq=False)
class Marks:
    """Each arc's phones, and each phone's runs of frames in one HMM step. All are int32.

    An arc's runs fill the frames between its nodes. Phones that take no time are left out.
    """

    phone_offsets: Int[np.ndarray, " arcs+1"]
    phone: Int[np.ndarray, " phones"]  # in the model's PhoneSet
    hmm: Int[np.ndarray, " phones"]  # in the model's HmmSet
    run_offsets: Int[np.ndarray, " phones+1"]
    step: Int[np.ndarray, " runs"]
    state: Int[np.ndarray, " runs"]  # the tied state, `hmms.states[hmm, step]`
    length: Int[np.ndarray, " runs"]

    def take(self, arcs: Int[np.ndarray, " taken"]) -> "Marks":
        phone_offsets, phones = take_rows(self.phone_offsets, arcs)
        run_offsets, runs = take_rows(self.run_offsets, phones)
        per_phone = self.phone[phones], self.hmm[phones]
        per_run = self.step[runs], self.state[runs], self.length[runs]
        return Marks(phone_offsets, *per_phone, run_offsets, *per_run)

    @property
    def phone_length(self) -> Int[np.ndarray, " phones"]:
        return np.diff(offsets_of(self.length)[self.run_offsets])


@dataclass(frozen=True, eq=False)
class Lattice:
    """An acyclic graph of word arcs, each on some path from node 0 to the last node.

    Every arc has `src < dst`, and arcs are sorted by `src`. Integers are int32. Scores are unscaled float32
    natural logs: a path scores `acoustic_scale * acoustic + lm + pronunciation`.
    """

    node_frame: Int[np.ndarray, " nodes"]
    src: Int[np.ndarray, " arcs"]
    dst: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]
    acoustic: Float[np.ndarray, " arcs"]  # emissions and HMM transitions
    lm: Float[np.ndarray, " arcs"]  # the sentence end's score is on the arcs into the last node
    pronunciation: Float[np.ndarray, " arcs"]  # whatever a new language model leaves in place
    marks: Marks | None = None
    transitions_in_lm: bool = False  # Kaldi keeps HMM transitions there, already scaled

    @property
    def num_nodes(self) -> int:
        return len(self.node_frame)

    @property
    def num_arcs(self) -> int:
        return len(self.src)

    @property
    def num_frames(self) -> int:
        return int(self.node_frame[-1])

    @property
    def words(self) -> list[int]:
        """The words of a lattice that has one path."""
        return self.word[self.word != NO_WORD].tolist()

    def require_marks(self) -> Marks:
        if self.marks is None:
            raise ValueError("this lattice has no phone and state marks")
        return self.marks

    def run_starts(self) -> Int[np.ndarray, " runs"]:
        """Return the first frame of each run."""
        marks = self.require_marks()
        arc_runs = marks.run_offsets[marks.phone_offsets]
        elapsed = offsets_of(marks.length)
        return elapsed[:-1] + (self.node_frame[self.src] - elapsed[arc_runs[:-1]])[row_of_items(arc_runs)]

    def frame_states(self) -> Int[np.ndarray, " frames"]:
        """Return each frame's tied state, for a lattice that has one path."""
        marks = self.require_marks()
        return np.repeat(marks.state, marks.length)

    def rewire(
        self,
        arcs: Int[np.ndarray, " taken"],
        src: Int[np.ndarray, " taken"],
        dst: Int[np.ndarray, " taken"],
        node_frame: Int[np.ndarray, " new_nodes"],
    ) -> "Lattice":
        """Return copies of these arcs, with their words, scores and marks, between new nodes."""
        return replace(
            self,
            node_frame=node_frame,
            src=src.astype(np.int32),
            dst=dst.astype(np.int32),
            word=self.word[arcs],
            acoustic=self.acoustic[arcs],
            lm=self.lm[arcs],
            pronunciation=self.pronunciation[arcs],
            marks=self.marks.take(arcs) if self.marks else None,
        )

    def take(self, arcs: Int[np.ndarray, " taken"]) -> "Lattice":
        """Keep these arcs, given in increasing order, and the nodes that they touch."""
        used = np.zeros(self.num_nodes, bool)
        used[self.src[arcs]] = used[self.dst[arcs]] = True
        number = np.cumsum(used) - 1
        return self.rewire(arcs, number[self.src[arcs]], number[self.dst[arcs]], self.node_frame[used])
