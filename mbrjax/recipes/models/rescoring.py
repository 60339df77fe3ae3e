"""Give lattices the acoustic scores of another GMM than the one that made them, with boundaries held."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.arrays import offsets_of, row_of_items
from mbrjax.estimate.interpolation import pair_log_likelihoods
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.padded import side_by_side
from mbrjax.risk.runs import Runs


class Rescorer:
    """Only the distinct (frame, state) pairs that the lattices pass through are scored."""

    def __init__(
        self, lattices: Mapping[str, Lattice], features: Mapping[str, np.ndarray], maker: Gmm
    ) -> None:
        self._lattices, frames = dict(lattices), [features[name] for name in lattices]
        self.features = np.concatenate(frames)
        joined = side_by_side([*self._lattices.values()], offsets_of(np.array([*map(len, frames)]))[:-1])
        marks, runs = joined.require_marks(), Runs.of(joined)
        self._frame, self._state, pair_of_cell = runs.pairs()
        self._first = pair_of_cell[offsets_of(runs.length)[:-1]]  # a run's pairs lie in a row
        self._end, self._arc = self._first + runs.length, row_of_items(marks.run_offsets[marks.phone_offsets])
        self._old = self.score(maker)

    def score(self, gmm: Gmm, features: np.ndarray | None = None) -> Float[np.ndarray, " pairs"]:
        """Return the pairs' log-likelihoods. `features` may be a transform of our own."""
        frames = self.features if features is None else features
        return pair_log_likelihoods(gmm, frames, self._frame, self._state)

    def with_scores(self, scores: Float[np.ndarray, " pairs"]) -> dict[str, Lattice]:
        ends = np.cumsum([each.num_arcs for each in self._lattices.values()])
        total = np.append(0, np.cumsum(scores - self._old, dtype=float))
        change = np.bincount(self._arc, total[self._end] - total[self._first], ends[-1]).astype(np.float32)
        return {
            name: replace(lattice, acoustic=lattice.acoustic + own)
            for (name, lattice), own in zip(self._lattices.items(), np.split(change, ends[:-1]), strict=True)
        }

    def rescore(self, gmm: Gmm) -> dict[str, Lattice]:
        return self.with_scores(self.score(gmm))
