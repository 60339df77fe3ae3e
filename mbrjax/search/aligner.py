"""Forced alignment: the decoder's search, held to a transcript."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.errors import InputError
from mbrjax.language.grammar import transcript_grammar
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import best_path
from mbrjax.search.acoustics import (
    Emissions,
    Mixtures,
    given_emissions,
    hmm_tables,
    host_mixtures,
    lazy_emissions,
)
from mbrjax.search.decoder import search
from mbrjax.search.graph import GraphBuilder
from mbrjax.search.spellings import spell_lexicon
from mbrjax.settings.search import SearchSettings

_LM_WEIGHT = 10.0  # of pronunciation scores against acoustic ones; it also sets the beam's unit
_BEAM = 10.0


class Aligner:
    """Aligns word ids to frames, choosing pronunciations and silences. Several threads may share one.

    Each method widens the beam up to fourfold, and returns None if the words still do not fit.
    """

    def __init__(self, hmms: HmmSet, lexicon: Lexicon) -> None:
        self._tables, self._spellings = hmm_tables(hmms), spell_lexicon(lexicon, hmms)
        self._builder = GraphBuilder(hmms, self._spellings)
        self._latest: tuple[Gmm, Mixtures] | None = None

    def align(
        self, gmm: Gmm, features: Float[np.ndarray, "frames dim"], words: Sequence[int], beam: float = _BEAM
    ) -> Lattice | None:
        """Return the best path."""
        lattice = self.lattice(gmm, features, words, 0.0, beam)
        return lattice and best_path(lattice, 1 / _LM_WEIGHT)

    def align_scores(
        self, log_likelihoods: Float[np.ndarray, "frames states"], words: Sequence[int], beam: float = _BEAM
    ) -> Lattice | None:
        """Return the best path under any model's log-likelihoods."""
        lattice = self._search(given_emissions(log_likelihoods, self._tables), words, 0.0, beam)
        return lattice and best_path(lattice, 1 / _LM_WEIGHT)

    def lattice(
        self,
        gmm: Gmm,
        features: Float[np.ndarray, "frames dim"],
        words: Sequence[int],
        lattice_beam: float,
        beam: float = _BEAM,
    ) -> Lattice | None:
        """Return the numerator lattice: the transcript's alignments within `lattice_beam` of the best."""
        if features.shape[1] != gmm.dim:
            raise InputError(f"the features have {features.shape[1]} dimensions, and the model {gmm.dim}")
        latest = self._latest
        if latest is None or latest[0] is not gmm:
            latest = self._latest = gmm, host_mixtures(gmm)
        return self._search(lazy_emissions(latest[1], features), words, lattice_beam, beam)

    def _search(
        self, emissions: Emissions, words: Sequence[int], lattice_beam: float, beam: float
    ) -> Lattice | None:
        grammar = transcript_grammar(words)
        graph = self._builder.build(grammar, acoustic_scale=1 / _LM_WEIGHT, word_penalty=0.0)
        settings = SearchSettings(_LM_WEIGHT, word_penalty=0.0, beam=beam, lattice_beam=lattice_beam)
        return search(graph, grammar, self._spellings, self._tables, emissions, settings)
