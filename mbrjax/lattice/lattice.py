"""The word lattice on the host. An alignment is a lattice with one path."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.arrays import offsets_of, row_of_items, take_rows
from mbrjax.errors import InputError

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

    @property
    def next_step(self) -> Int[np.ndarray, " runs"]:
        """The step that follows each run, or -1 for the exit."""
        following = np.roll(self.step, -1)
        following[self.run_offsets[1:] - 1] = -1
        return following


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
        self._require_one_path()
        return self.word[self.word != NO_WORD].tolist()

    @property
    def is_one_path(self) -> bool:
        return self.num_arcs < self.num_nodes

    def _require_one_path(self) -> None:
        if not self.is_one_path:
            raise InputError("this lattice has more than one path; `take` the arcs of one")

    def check_graph(self, name: str) -> None:
        """Refuse a graph that breaks the promises above, as `take` of the wrong arcs does."""
        if not self.num_arcs:
            raise InputError(f"{name} has no arcs")
        if (self.src >= self.dst).any() or (self.src[1:] < self.src[:-1]).any():
            raise InputError(f"{name} has arcs that are out of order")
        leaving, entering = (np.bincount(ends, minlength=self.num_nodes) for ends in (self.src, self.dst))
        if not (leaving[:-1].all() and entering[1:].all()):
            raise InputError(f"{name} has arcs that are on no path from its start to its end")

    def require_marks(self) -> Marks:
        if self.marks is None:
            raise InputError("this lattice has no phone and state marks")
        return self.marks

    def run_starts(self) -> Int[np.ndarray, " runs"]:
        """Return the first frame of each run."""
        marks = self.require_marks()
        arc_runs = marks.run_offsets[marks.phone_offsets]
        elapsed = offsets_of(marks.length)
        return elapsed[:-1] + (self.node_frame[self.src] - elapsed[arc_runs[:-1]])[row_of_items(arc_runs)]

    def frame_states(self) -> Int[np.ndarray, " frames"]:
        """Return each frame's tied state, for a lattice that has one path."""
        self._require_one_path()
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

    def take(self, arcs: Int[np.ndarray, " taken"] | Bool[np.ndarray, " arcs"] | list[int]) -> "Lattice":
        """Keep these arcs, given in increasing order or as a mask, and the nodes that they touch."""
        arcs, used = np.arange(self.num_arcs)[arcs], np.zeros(self.num_nodes, bool)
        used[self.src[arcs]] = used[self.dst[arcs]] = True
        number = np.cumsum(used) - 1
        return self.rewire(arcs, number[self.src[arcs]], number[self.dst[arcs]], self.node_frame[used])
