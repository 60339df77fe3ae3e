"""The labels that errors compare, at each level (Gibson 2008, chapter 7; Gibson and Hain 2006)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.acoustic.gmm import Gmm, check_gmm
from mbrjax.acoustic.likelihood import quadratic_form
from mbrjax.acoustic.model import AcousticModel
from mbrjax.arrays import offsets_of, ranges, row_of_items
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.spans import label_spans
from mbrjax.risk.errors import Labels
from mbrjax.risk.runs import Runs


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
        label, start, length, arc = label_spans(lattice, hmms, "state" if level == "mixture" else level)
        is_silence = hmms.phones.is_silence[marks.phone]
        if level == "word":
            speech = np.bincount(row_of_items(marks.phone_offsets)[~is_silence], minlength=lattice.num_arcs)
            is_silence = speech[arc] == 0
        elif level == "phone" and self.word_positions:
            label = marks.phone
        elif level in ("state", "mixture"):
            is_silence = np.repeat(is_silence, np.diff(marks.run_offsets))
        if level == "mixture":
            (label, start, length), run = _component_runs(
                self.model.gmm, self.features, Runs(label, start, length)
            )
            arc, is_silence = arc[run], is_silence[run]
        return ArcLabels(Labels(label, start, start + length), arc, is_silence)


def _component_runs(
    gmm: Gmm, features: Float[np.ndarray, "frames dim"], runs: Runs
) -> tuple[Runs, Int[np.ndarray, " parts"]]:
    """Cut runs where the best Gaussian changes. Return the parts, by Gaussian, and the run each came from."""
    check_gmm(gmm, features)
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
