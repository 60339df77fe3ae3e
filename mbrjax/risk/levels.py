"""A lattice's labels at each level (Gibson 2008, chapter 7; Gibson and Hain 2006)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.likelihood import quadratic_form
from mbrjax.acoustic.model import AcousticModel
from mbrjax.arrays import offsets_of, ranges, row_of_items
from mbrjax.lattice.lattice import Lattice
from mbrjax.risk.errors import Labels
from mbrjax.risk.runs import Runs, fingerprints


class ArcLabels(NamedTuple):
    """Labels in the order of their arcs, and in time within an arc."""

    labels: Labels
    arc: Int[np.ndarray, " labels"]
    is_silence: Bool[np.ndarray, " labels"]


class Labeller:
    """Labels the lattices of some frames. Only the mixture level looks at the features."""

    def __init__(
        self, model: AcousticModel, features: Float[np.ndarray, "frames dim"], *, word_positions: bool = False
    ) -> None:
        self.model, self.features, self.word_positions = model, features, word_positions

    def __call__(self, lattice: Lattice, level: str) -> ArcLabels:
        marks, hmms = lattice.require_marks(), self.model.hmms
        arc, is_silence = row_of_items(marks.phone_offsets), hmms.phones.is_silence[marks.phone]
        if level == "word":
            start, end = lattice.node_frame[lattice.src], lattice.node_frame[lattice.dst]
            has_speech = np.bincount(arc[~is_silence], minlength=lattice.num_arcs) > 0
            arc = np.flatnonzero(end > start)
            return ArcLabels(Labels(lattice.word, start, end).take(arc), arc, ~has_speech[arc])

        runs = Runs.of(lattice)
        if level in ("phone", "model"):
            if level == "model":
                label = _number_distinct_rows(hmms.states)[marks.hmm]
            else:
                label = marks.phone if self.word_positions else hmms.phones.base[marks.phone]
            start = runs.start[marks.run_offsets[:-1]]
            return ArcLabels(Labels(label, start, start + marks.phone_length), arc, is_silence)

        phone = row_of_items(marks.run_offsets)
        if level == "mixture":
            runs, parent = _component_runs(self.model.gmm, self.features, runs)
            phone = phone[parent]
        return ArcLabels(
            Labels(runs.state, runs.start, runs.start + runs.length), arc[phone], is_silence[phone]
        )


def _number_distinct_rows(table: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    rows, columns = table.shape
    key = fingerprints(columns * np.arange(rows + 1), table.ravel(), np.tile(np.arange(columns), rows))
    return np.unique_inverse(key).inverse_indices.astype(np.int32)


def _component_runs(
    gmm: Gmm, features: Float[np.ndarray, "frames dim"], runs: Runs
) -> tuple[Runs, Int[np.ndarray, " parts"]]:
    """Cut runs where the best Gaussian changes. Return the parts, by Gaussian, and the run each came from."""
    constant, linear, square = jax.device_get(jax.jit(quadratic_form)(gmm.log_weight, gmm.mean, gmm.variance))
    frame, state, pair_of_cell = runs.pairs()
    first_pair, first_gaussian = np.searchsorted(state, np.arange(gmm.num_states + 1)), gmm.offsets
    best = np.empty(len(frame), np.int32)
    for one in np.flatnonzero(np.diff(first_pair)):
        pairs, own = slice(*first_pair[one : one + 2]), slice(*first_gaussian[one : one + 2])
        observed = features[frame[pairs]]
        scores = constant[own] + observed @ linear[own].T + observed**2 @ square[own].T
        best[pairs] = own.start + scores.argmax(1)

    gaussian, run = best[pair_of_cell], row_of_items(offsets_of(runs.length))
    first = np.flatnonzero(np.diff(gaussian, prepend=-1) | np.diff(run, prepend=-1))
    length = np.diff(first, append=len(run)).astype(np.int32)
    return Runs(gaussian[first], ranges(runs.start, runs.length)[first], length), run[first]
