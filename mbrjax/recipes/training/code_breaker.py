"""Code breaking's second pass: a classifier for each pair of words revises the first pass's choice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from mbrjax.errors import InputError
from mbrjax.estimate.score_space import Projection, score_vectors
from mbrjax.estimate.svm import Machine
from mbrjax.estimate.word_hmm import Segments, WordHmm
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.native import read_value, write_value
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.confusions import Confusion, Pair, find_confusions
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.lattice.pinch import Slot, pinch
from mbrjax.recipes.corpus.words import printed_words
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.work.stages import fingerprint
from mbrjax.scoring.voting import vote
from mbrjax.settings.codebreak import CodeBreakSettings

FILE = "code_breaker.mbrjax"


@dataclass(frozen=True, eq=False)
class Pinched:
    """An utterance's primary path, with a slot for each of its words. Fillers count as silence."""

    name: str
    path: Lattice
    slots: Sequence[Slot]

    def confusions(self, settings: CodeBreakSettings) -> list[Confusion]:
        return find_confusions(self.slots, self.path.words, settings.threshold if settings.is_large else None)

    def segment(self, features: np.ndarray, slot: int, margin: int) -> Float[np.ndarray, "frames dim"]:
        arc = np.flatnonzero(self.path.word != NO_WORD)[slot]
        start, end = self.path.node_frame[arc : arc + 2]
        return features[max(start - margin, 0) : end + margin].copy()


def without_fillers(lexicon: Lexicon, lattice: Lattice) -> Lattice:
    fillers = [word for word in np.unique(lattice.word).tolist() if not printed_words(lexicon, [word])]
    return replace(lattice, word=np.where(np.isin(lattice.word, fillers), NO_WORD, lattice.word))


def pinch_utterance(
    recogniser: Recogniser, name: str, lattice: Lattice, alignment: Lattice | None = None
) -> Pinched:
    """Pinch against the best path; or, for training alone, against the transcript's alignment."""
    weights = 1 / recogniser.search.lm_weight, recogniser.search.word_penalty
    path = without_fillers(recogniser.lexicon, alignment or best_path(lattice, *weights))
    slots = pinch(without_fillers(recogniser.lexicon, lattice), arc_scores(lattice, *weights), path.words)
    return Pinched(name, path, slots)


@dataclass(frozen=True, eq=False)
class PairClassifier:
    pair: Pair
    hmms: tuple[WordHmm, ...]
    projection: Projection
    machine: Machine
    examples: int

    def posteriors(self, segments: Segments, settings: CodeBreakSettings) -> Float[np.ndarray, " segments"]:
        """Return p(the pair's first word | segment)."""
        return expit(
            self.machine.decide(self.projection(score_vectors(self.hmms, segments, settings.scores)))
        )


Opinions = Mapping[Confusion, float]  # a classifier's posterior of the primary word


@dataclass(frozen=True, eq=False)
class CodeBreaker:
    settings: CodeBreakSettings
    classifiers: tuple[PairClassifier, ...]

    @cached_property
    def by_pair(self) -> dict[Pair, PairClassifier]:
        return {classifier.pair: classifier for classifier in self.classifiers}

    def consult(self, pinched: Pinched, features: Float[np.ndarray, "frames dim"]) -> Opinions:
        """Classify each slot whose pair has a classifier."""
        opinions = {}
        for confusion in pinched.confusions(self.settings):
            if classifier := self.by_pair.get(confusion.pair):
                segment = pinched.segment(features, confusion.slot, self.settings.margin)
                (first,) = classifier.posteriors([segment], self.settings).tolist()
                opinions[confusion] = first if confusion.word < confusion.rival else 1 - first
        return opinions


def voted_words(pinched: Pinched, opinions: Opinions, settings: CodeBreakSettings) -> list[int]:
    """Return the primary words, less those that lose their vote. A tie changes nothing."""
    words = pinched.path.words
    for confusion, opinion in opinions.items():
        if vote(confusion.posterior, opinion, settings) < 0.5:
            words[confusion.slot] = confusion.rival
    return words


@dataclass(frozen=True, eq=False)
class _Stored:
    breaker: CodeBreaker
    front_end: FrontEnd  # that its HMMs were trained on
    words: tuple[str, ...]  # that its ids stand for


def save_code_breaker(folder: Path, breaker: CodeBreaker, recogniser: Recogniser) -> None:
    write_value(
        folder / FILE, "code-breaker", _Stored(breaker, recogniser.front_end, recogniser.lexicon.words)
    )


def load_code_breaker(folder: Path, recogniser: Recogniser) -> CodeBreaker:
    if not (folder / FILE).is_file():
        raise InputError(f"{folder}: has no classifiers; train them with `mbrjax codebreak train`")
    stored = read_value(folder / FILE, "code-breaker", _Stored)
    if stored.words != recogniser.lexicon.words or fingerprint(stored.front_end) != fingerprint(
        recogniser.front_end
    ):
        raise InputError(
            f"{folder / FILE}: was trained for other features or another lexicon; train it again"
        )
    return stored.breaker
