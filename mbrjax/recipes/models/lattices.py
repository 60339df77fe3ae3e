"""Training lattices: decoded with a weak LM, given a unigram's scores, pruned, and holding the reference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import to_grammar
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.merge import merge_reference
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.lattice.prune import prune
from mbrjax.lattice.rescore import rescore
from mbrjax.recipes.models.decoding import decode_frames
from mbrjax.search.aligner import Aligner
from mbrjax.search.decoder import Decoder
from mbrjax.settings.recipe import LatticeSettings
from mbrjax.settings.search import SearchSettings

UNALIGNED, UNDECODED = "would not align", "would not decode"


@dataclass(frozen=True, eq=False)
class TrainingLattices:
    lattice: Lattice  # the denominator
    reference: Lattice  # one path
    numerator: Lattice | None


class LatticeMaker:
    """Gibson 2008, section B.3. The LM is estimated from `text`, in word ids. Threads may share one."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        text: Sequence[Sequence[int]],
        settings: LatticeSettings,
        *,
        frame_seconds: float,
        numerators: bool = False,
    ) -> None:
        self.gmm, self.settings = model.gmm, settings
        self.frame_seconds, self.numerators = frame_seconds, numerators
        sentences = [[lexicon.words[word] for word in sentence] for sentence in text]
        vocabulary = sorted({word for sentence in sentences for word in sentence})
        grammars = {
            order: to_grammar(estimate_ngrams(sentences, order, vocabulary), lexicon.words)
            for order in {1, settings.lm_order}
        }
        search = SearchSettings(
            lm_weight=settings.lm_weight,
            word_penalty=settings.word_penalty,
            beam=settings.beam,
            max_active=settings.max_active,
            lattice_beam=settings.lattice_beam,
        )
        self.unigram = grammars[1]
        self.decoder = Decoder(model.hmms, lexicon, grammars[settings.lm_order], search)
        self.aligner = Aligner(model.hmms, lexicon)

    def make(self, features: np.ndarray, words: Sequence[int]) -> TrainingLattices | str:
        """Return an utterance's lattices, or the reason why it has none."""
        scale = 1 / self.settings.lm_weight
        if self.numerators:
            numerator = self.aligner.lattice(self.gmm, features, words, self.settings.lattice_beam)
        else:
            numerator = self.aligner.align(self.gmm, features, words)
        numerator = numerator and rescore(numerator, self.unigram)
        if numerator is None:
            return UNALIGNED
        lattice = decode_frames(self.decoder, self.gmm, features)
        if lattice and self.settings.lm_order > 1:
            lattice = rescore(lattice, self.unigram)
        if lattice is None:
            return UNDECODED
        max_arcs = round(self.settings.arcs_per_second * self.frame_seconds * len(features))
        lattice = prune(lattice, arc_scores(lattice, scale), max_arcs=max_arcs)
        reference = best_path(numerator, scale)
        if self.numerators:
            return TrainingLattices(merge_reference(lattice, numerator), reference, numerator)
        return TrainingLattices(merge_reference(lattice, reference), reference, None)
