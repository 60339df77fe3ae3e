"""Make a recogniser's decoder, and read its lattices."""

from collections import Counter
from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.likelihood import score_frames
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel, prune, to_grammar
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.corpus.words import printed_words
from mbrjax.recipes.models.graph_cache import Compiled, cached_graph
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.work.stages import fingerprint
from mbrjax.search.decoder import Decoder
from mbrjax.settings.search import SearchSettings

MAX_GRAPH_NGRAMS = 500_000  # a larger LM is pruned for the search, and rescores the lattices whole
MIN_CACHED_NGRAMS = 200_000  # a smaller one's graph takes about a second or less to build
MAX_UNKNOWN_SHARE = 0.15  # of a speaker's words' frames; true unknown words take a few per cent
MIN_JUDGED_FRAMES = 500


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


def decoded_path(lattice: Lattice, search: SearchSettings) -> Lattice:
    return best_path(lattice, 1 / search.lm_weight, search.word_penalty)


def best_words(recogniser: Recogniser, lattice: Lattice) -> list[str]:
    return printed_words(recogniser.lexicon, decoded_path(lattice, recogniser.search).words)


class UnknownShare:
    """The unknown word's HMM fits any speech, so it can swallow a speaker whom the others fit badly."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon, self._spoken, self._unknown = lexicon, Counter[str](), Counter[str]()

    def add(self, speaker: str, path: Lattice) -> None:
        if self._lexicon.unknown is not None:
            frames, unknown = np.diff(path.node_frame), self._lexicon.word_ids[self._lexicon.unknown]
            self._spoken[speaker] += int(frames[path.word != NO_WORD].sum())
            self._unknown[speaker] += int(frames[path.word == unknown].sum())

    def notes(self) -> list[str]:
        swallowed = [
            speaker
            for speaker, frames in self._spoken.items()
            if frames >= MIN_JUDGED_FRAMES and self._unknown[speaker] > MAX_UNKNOWN_SHARE * frames
        ]
        note = (
            f"{self._lexicon.unknown}, which is not printed, took over {MAX_UNKNOWN_SHARE:.0%} of the speech "
            f"of {listing(swallowed)}. If the lexicon has their words, use a language model without it."
        )
        return [note] if swallowed else []
