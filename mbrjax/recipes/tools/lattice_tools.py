"""Transcripts out of stored lattices, whose words are spelt out and need not be any lexicon's."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from jaxtyping import Float, Int

from mbrjax.errors import InputError
from mbrjax.formats.lattices import SpeltLattice
from mbrjax.language.mixture import Mixture
from mbrjax.language.ngram import NgramModel, to_grammar
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, SILENCE_NAMES, find_unknown
from mbrjax.lattice.consensus import consensus
from mbrjax.lattice.histories import expand_histories
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.nbest import best_paths
from mbrjax.lattice.oracle import oracle_path
from mbrjax.lattice.paths import arc_scores, best_arcs
from mbrjax.lattice.rescore import rescore
from mbrjax.recipes.tools.score import some_of
from mbrjax.scoring.transcripts import TimedWord

logger = logging.getLogger(__name__)

ABSENT = -2  # the id of a word that is on no arc of a lattice, or of a grammar


def printed_form(word: str) -> str:
    """Return a word without its pronunciation's number, or "" for a silence or a sentence mark."""
    return "" if word.lower() in SILENCE_NAMES else re.sub(r"(?<=.)\(\d+\)$", "", word)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """A scored lattice in which words that print alike are one word, and those that do not print are none."""

    id: str
    lattice: Lattice
    words: list[str]
    scores: Float[np.ndarray, " arcs"]

    @classmethod
    def of(cls, spelt: SpeltLattice, show: Callable[[str], str] = printed_form) -> "Hypotheses":
        ids: dict[str, int] = {}
        merged = [ids.setdefault(text, len(ids)) if text else NO_WORD for text in map(show, spelt.words)]
        scores = arc_scores(spelt.lattice, spelt.acoustic_scale, spelt.word_penalty, dtype=np.float32)
        return cls(spelt.id, replace(spelt.lattice, word=_relabel(spelt.lattice, merged)), list(ids), scores)

    def best(self) -> list[str]:
        return self._spell(self.lattice.take(best_arcs(self.lattice, self.scores)))

    def nbest(self, count: int) -> Iterator[tuple[list[str], float]]:
        """Yield distinct word sequences, each with the log score of its best path."""
        for arcs in islice(best_paths(self.lattice, self.scores), count):
            yield self._spell(self.lattice.take(arcs)), float(self.scores[arcs].sum(dtype=np.float64))

    def oracle(self, reference: Sequence[str]) -> list[str]:
        ids = {word: index for index, word in enumerate(self.words)}
        return self._spell(oracle_path(self.lattice, [ids.get(word, ABSENT) for word in reference])[0])

    def consensus(self, period: float) -> list[TimedWord]:
        timed = []
        for chosen in consensus(self.lattice, self.scores).best:
            start, end = (round(frame * period, 3) for frame in (chosen.start, chosen.end))
            timed.append(
                TimedWord(self.id, "1", start, end - start, self.words[chosen.word], chosen.posterior)
            )
        return timed

    def _spell(self, path: Lattice) -> list[str]:
        return [self.words[word] for word in path.words]


class Rescorer:
    """Gives lattices a model's scores. Words that it lacks take its unknown word's, if it has one."""

    def __init__(self, model: NgramModel | Mixture, show: Callable[[str], str] = printed_form) -> None:
        self._words = words = [word for word in model.words if word not in (SENTENCE_START, SENTENCE_END)]
        self._model, self._show = model if isinstance(model, Mixture) else to_grammar(model, words), show
        self._ids = {word: index for index, word in enumerate(words)}
        self._unknown = self._ids.get(find_unknown(words) or "", ABSENT)
        self.lacked: set[str] = set()

    def __call__(self, spelt: SpeltLattice, beam: float) -> Lattice | None:
        lattice, ids = spelt.lattice, [self._label(word) for word in spelt.words]
        if isinstance(self._model, Mixture):  # it has no states, so the old scores guide the pruning
            words = [
                self._words[label] if label >= 0 else (word if label == ABSENT else "")
                for word, label in zip(spelt.words, ids, strict=True)
            ]
            scores = arc_scores(lattice, spelt.acoustic_scale, spelt.word_penalty)
            return expand_histories(lattice, words, scores, self._model.order, beam).rescored(
                self._model.log_probs
            )
        scales = {"acoustic_scale": spelt.acoustic_scale, "word_penalty": spelt.word_penalty}
        return rescore(lattice, self._model, beam=beam, labels=_relabel(lattice, ids), **scales)

    def _label(self, word: str) -> int:
        text = word if word in self._ids else self._show(word)
        if text and text not in self._ids:
            self.lacked.add(text)
        return self._ids.get(text, self._unknown) if text else NO_WORD

    def warn(self, name: str) -> None:
        if self.lacked:
            outcome = "their paths were dropped" if self._unknown == ABSENT else "they were scored as unknown"
            logger.warning("%s lacks %s; %s", name, some_of(sorted(self.lacked), "word"), outcome)


def rescore_all(
    lattices: Iterable[SpeltLattice], new: Rescorer, old: Rescorer | None, beam: float
) -> Iterator[SpeltLattice]:
    """Replace the LM scores, or with `old` only the part of them that it explains, as Kaldi's need."""
    for spelt in lattices:
        if spelt.lattice.transitions_in_lm and old is None:
            raise InputError(
                f"{spelt.id}: Kaldi adds transitions and pronunciations to the language model's scores; "
                "give the model that made these lattices with --old-lm, so that only its part is replaced"
            )
        lattice = _set_apart(spelt, old) if old else spelt.lattice
        lattice = lattice and new(replace(spelt, lattice=lattice), beam)
        if lattice:
            yield replace(spelt, lattice=lattice)
        else:
            logger.warning("%s is left out: the language model allows none of its paths", spelt.id)
    new.warn("the language model")
    if old:
        old.warn("the old language model")


def _set_apart(spelt: SpeltLattice, old: Rescorer) -> Lattice | None:
    """Leave the old model's scores in `lm`, and move whatever else was there to `pronunciation`."""
    whole = replace(spelt.lattice, pronunciation=spelt.lattice.pronunciation + spelt.lattice.lm)
    scored = old(replace(spelt, lattice=whole), np.inf)
    return scored and replace(scored, pronunciation=scored.pronunciation - scored.lm)


def _relabel(lattice: Lattice, new_ids: Sequence[int]) -> Int[np.ndarray, " arcs"]:
    return np.array([*new_ids, NO_WORD], np.int32)[lattice.word]  # NO_WORD is -1, and so stays
