"""Forced alignment: the decoder's search, held to a transcript."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.errors import InputError
from mbrjax.language.grammar import Grammar, transcript_grammar
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.search.acoustics import (
    Emissions,
    Mixtures,
    given_emissions,
    hmm_tables,
    host_mixtures,
    lazy_emissions,
)
from mbrjax.search.decoder import search, widening_searches
from mbrjax.search.graph import GraphBuilder, SearchGraph
from mbrjax.search.segments import Segments, align_segments
from mbrjax.search.spellings import spell_lexicon
from mbrjax.settings.search import SearchSettings

_SETTINGS = SearchSettings(lm_weight=10.0, word_penalty=0.0, lattice_beam=0.0)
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
        return self._best_path(self._emissions(gmm, features), words, beam)

    def align_scores(
        self, log_likelihoods: Float[np.ndarray, "frames states"], words: Sequence[int], beam: float = _BEAM
    ) -> Lattice | None:
        """Return the best path under any model's log-likelihoods."""
        return self._best_path(given_emissions(log_likelihoods, self._tables), words, beam)

    def lattice(
        self,
        gmm: Gmm,
        features: Float[np.ndarray, "frames dim"],
        words: Sequence[int],
        lattice_beam: float,
        beam: float = _BEAM,
    ) -> Lattice | None:
        """Return the numerator lattice: the transcript's alignments within `lattice_beam` of the best."""
        grammar, emissions = transcript_grammar(words), self._emissions(gmm, features)
        settings = replace(_SETTINGS, beam=beam, lattice_beam=lattice_beam)
        return search(self._graph(grammar), grammar, self._spellings, self._tables, emissions, settings)

    def _emissions(self, gmm: Gmm, features: Float[np.ndarray, "frames dim"]) -> Emissions:
        if features.shape[1] != gmm.dim:
            raise InputError(f"the features have {features.shape[1]} dimensions, and the model {gmm.dim}")
        latest = self._latest
        if latest is None or latest[0] is not gmm:
            latest = self._latest = gmm, host_mixtures(gmm)
        return lazy_emissions(latest[1], features)

    def _graph(self, grammar: Grammar) -> SearchGraph:
        return self._builder.build(grammar, acoustic_scale=1 / _SETTINGS.lm_weight, word_penalty=0.0)

    def _best_path(self, emissions: Emissions, words: Sequence[int], beam: float) -> Lattice | None:
        """Trace one path back. On short utterances, making a lattice of it would cost more than search."""
        graph, spellings = self._graph(transcript_grammar(words)), self._spellings
        found = next(widening_searches(graph, self._tables, emissions, replace(_SETTINGS, beam=beam)), None)
        if found is None:
            return None
        links = found.best_links()
        arcs, start, end = found.arc[links], found.frame[found.src[links]], found.frame[found.dst[links]]
        phone, ends_word = np.divmod(graph.arc_label[arcs], 2)
        segments = Segments(start, end, np.arange(len(links) + 1), graph.arc_hmm[arcs])
        acoustic, marks = align_segments(segments, phone, self._tables, emissions)
        offsets = np.append(0, np.flatnonzero(ends_word) + 1).astype(np.int32)
        spelling = self._match(words, [tuple(phone[a:b].tolist()) for a, b in pairwise(offsets.tolist())])
        nodes = np.arange(len(offsets), dtype=np.int32)
        return Lattice(
            node_frame=np.append(start, end[-1])[offsets],
            src=nodes[:-1],
            dst=nodes[1:],
            word=spellings.word[spelling],
            acoustic=np.add.reduceat(acoustic, offsets[:-1]) + spellings.log_tee[spelling],
            lm=np.zeros(len(spelling), np.float32),
            pronunciation=spellings.log_prob[spelling],
            marks=replace(marks, phone_offsets=offsets),
        )

    def _match(self, words: Sequence[int], spoken: list[tuple[int, ...]]) -> Int[np.ndarray, " arcs"]:
        """Return the spelling of each phone string: the next word's if it has one, else optional silence."""
        spellings, matched, place = self._spellings, [], 0
        for phones in spoken:
            own = range(*spellings.word_offsets[words[place] :][:2]) if place < len(words) else ()
            fitting = [spelling for spelling in own if spellings.phones[spelling] == phones]
            matched.append(max(fitting, key=spellings.log_prob.__getitem__, default=-1))
            place += bool(fitting)
        return np.array(matched)
