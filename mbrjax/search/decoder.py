"""The lattice decoder."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.language.grammar import Grammar
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.prune import prune
from mbrjax.lattice.rescore import rescore
from mbrjax.search.acoustics import Emissions, HmmTables, given_emissions, hmm_tables
from mbrjax.search.graph import GraphBuilder, SearchGraph
from mbrjax.search.spellings import Spellings, spell_lexicon
from mbrjax.search.tokens import PhoneLattice, pass_tokens
from mbrjax.search.words import word_lattice
from mbrjax.settings.search import SearchSettings

_WIDENINGS = (1, 2, 4)  # of the beam, for as long as no path reaches the end
MAX_EXACT_STATES = 100_000  # a larger grammar may split a lattice without bound, so it rescores within a beam


class Decoder:
    """Turns log-likelihoods into state-marked word lattices. Several threads may share one.

    The graph only guides search, so it may come from a smaller `search_grammar`, and may back off where
    it need not. The scores in a lattice are always `grammar`'s own. `graph` is that of an earlier decoder
    with the same HMMs, lexicon, grammars, LM weight and word penalty.
    """

    def __init__(
        self,
        hmms: HmmSet,
        lexicon: Lexicon,
        grammar: Grammar,
        settings: SearchSettings | None = None,
        search_grammar: Grammar | None = None,
        graph: SearchGraph | None = None,
    ) -> None:
        self.grammar, self.settings = grammar, settings or SearchSettings()
        self._tables, self._spellings = hmm_tables(hmms), spell_lexicon(lexicon, hmms)
        self.graph = graph or GraphBuilder(hmms, self._spellings).build(
            search_grammar or grammar,
            acoustic_scale=1 / self.settings.lm_weight,
            word_penalty=self.settings.word_penalty,
        )

    def decode(self, log_likelihoods: Float[np.ndarray, "frames states"]) -> Lattice | None:
        """Return the lattice, or None if even a wider beam finds no path to the utterance's end."""
        emissions = given_emissions(log_likelihoods, self._tables)
        return search(self.graph, self.grammar, self._spellings, self._tables, emissions, self.settings)


def search(
    graph: SearchGraph,
    grammar: Grammar,
    spellings: Spellings,
    tables: HmmTables,
    emissions: Emissions,
    settings: SearchSettings,
) -> Lattice | None:
    """Search a graph, and return the word lattice with the grammar's scores."""
    scale = 1 / settings.lm_weight
    beam = settings.lattice_beam if grammar.num_states > MAX_EXACT_STATES else np.inf
    for phones in widening_searches(graph, tables, emissions, settings):
        words = word_lattice(phones, graph, spellings, tables, emissions, settings.lattice_beam)
        if lattice := rescore(
            words, grammar, acoustic_scale=scale, word_penalty=settings.word_penalty, beam=beam
        ):
            return prune(lattice, arc_scores(lattice, scale, settings.word_penalty), settings.lattice_beam)
    return None


def widening_searches(
    graph: SearchGraph, tables: HmmTables, emissions: Emissions, settings: SearchSettings
) -> Iterator[PhoneLattice]:
    """Search with wider and wider beams, yielding those results that reach the utterance's end."""
    for widening in _WIDENINGS:
        phones = pass_tokens(
            graph,
            tables,
            emissions,
            acoustic_scale=1 / settings.lm_weight,
            beam=settings.beam * widening,
            max_active=settings.max_active * widening**2,
            lattice_beam=settings.lattice_beam,
        )
        if phones is not None:
            yield phones
