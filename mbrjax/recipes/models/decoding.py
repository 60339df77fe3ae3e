"""Make a recogniser's decoder, and read its lattices."""

from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.likelihood import score_frames
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel, prune, to_grammar
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.corpus.corpus import printed_words
from mbrjax.recipes.models.graph_cache import Compiled, cached_graph
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.work.stages import fingerprint
from mbrjax.search.decoder import Decoder
from mbrjax.settings.search import SearchSettings

MAX_GRAPH_NGRAMS = 500_000  # a larger LM is pruned for the search, and rescores the lattices whole
MIN_CACHED_NGRAMS = 200_000  # a smaller one's graph takes about a second or less to build


def make_decoder(recogniser: Recogniser) -> Decoder:
    return ngram_decoder(recogniser.model.hmms, recogniser.lexicon, recogniser.lm, recogniser.search)


def ngram_decoder(
    hmms: HmmSet, lexicon: Lexicon, lm: NgramModel, search: SearchSettings, cache: Path | None = None
) -> Decoder:
    """A large model's graph is kept in the folder `cache`, if one is given."""
    if cache and sum(lm.counts) >= MIN_CACHED_NGRAMS:

        def build() -> Compiled:
            decoder = ngram_decoder(hmms, lexicon, lm, search)
            return Compiled(decoder.grammar, decoder.graph)

        key = fingerprint(hmms, repr(lexicon), lm, search.lm_weight, search.word_penalty)
        grammar, graph = cached_graph(cache, key, build)
        return Decoder(hmms, lexicon, grammar, search, graph=graph)
    smaller = prune(lm, MAX_GRAPH_NGRAMS)
    search_grammar = None if smaller is lm else to_grammar(smaller, lexicon.words)
    return Decoder(hmms, lexicon, to_grammar(lm, lexicon.words), search, search_grammar)


def decode_frames(decoder: Decoder, gmm: Gmm, features: np.ndarray) -> Lattice | None:
    return decoder.decode(score_frames(gmm, features)) if len(features) else None


def best_words(recogniser: Recogniser, lattice: Lattice) -> list[str]:
    search = recogniser.search
    path = best_path(lattice, 1 / search.lm_weight, search.word_penalty)
    return printed_words(recogniser.lexicon, path.words)
