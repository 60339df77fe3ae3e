"""Decode many utterances on all cores."""

from collections.abc import Iterable, Iterator

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.likelihood import score_frames
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel, prune, to_grammar
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import best_path
from mbrjax.parallel import thread_map
from mbrjax.recipes.corpus import printed_words
from mbrjax.recipes.recogniser import Recogniser
from mbrjax.search.decoder import Decoder
from mbrjax.settings.search import SearchSettings

MAX_GRAPH_NGRAMS = 500_000  # a larger LM is pruned for the search, and rescores the lattices whole


def make_decoder(recogniser: Recogniser) -> Decoder:
    return ngram_decoder(recogniser.model.hmms, recogniser.lexicon, recogniser.lm, recogniser.search)


def ngram_decoder(hmms: HmmSet, lexicon: Lexicon, lm: NgramModel, search: SearchSettings) -> Decoder:
    smaller = prune(lm, MAX_GRAPH_NGRAMS)
    search_grammar = None if smaller is lm else to_grammar(smaller, lexicon.words)
    return Decoder(hmms, lexicon, to_grammar(lm, lexicon.words), search, search_grammar)


def decode_frames(decoder: Decoder, gmm: Gmm, features: np.ndarray) -> Lattice | None:
    return decoder.decode(score_frames(gmm, features)) if len(features) else None


def decode_all(
    recogniser: Recogniser, features: Iterable[tuple[str, np.ndarray]]
) -> Iterator[tuple[str, Lattice | None]]:
    """Yield each id, in order, with its lattice or None if no path reaches the end."""
    decoder, gmm = make_decoder(recogniser), recogniser.model.gmm
    return thread_map(lambda entry: (entry[0], decode_frames(decoder, gmm, entry[1])), features)


def best_words(recogniser: Recogniser, lattice: Lattice) -> list[str]:
    search = recogniser.search
    path = best_path(lattice, 1 / search.lm_weight, search.word_penalty)
    return printed_words(recogniser.lexicon, path.words)
