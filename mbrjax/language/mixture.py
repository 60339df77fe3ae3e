"""Linear interpolation of language models, back-off or neural. One model is a mixture of one."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO, ranges, safe_log
from mbrjax.errors import InputError
from mbrjax.language.counts import Counts, Ngram
from mbrjax.language.ngram import NgramModel, from_trie, normalised, to_trie
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, find_unknown
from mbrjax.language.trie import ROOT, Trie
from mbrjax.mixture_weights import check_weights, estimate_weights

ABSENT = -1  # in a table of word ids: before the sentence's start, or a word with no id

Table = Int[np.ndarray, "ngrams order"]  # a row is a history and then a word


class Predictor(Protocol):
    """A model that is not a list of n-grams."""

    @property
    def words(self) -> tuple[str, ...]: ...
    @property
    def order(self) -> int: ...
    def log_probs(self, table: Table) -> Float[np.ndarray, " ngrams"]: ...


LanguageModel = NgramModel | Predictor


@dataclass(frozen=True)
class TextScore:
    """Each sentence's end counts as a word. Words that no model knows are left out of `log_prob`."""

    log_prob: float
    words: float
    unknown: float

    @property
    def perplexity(self) -> float:
        with np.errstate(over="ignore"):  # that of a diverged model is infinite
            return float(np.exp(-self.log_prob / self.words))


def tabulate(ngrams: Sequence[Ngram], ids: Mapping[str, int], order: int, unknown: int) -> Table:
    """Return the n-grams' last `order` ids, with ABSENT in front of short ones."""
    flat = np.array([ids.get(word, unknown) for word in chain.from_iterable(ngrams)], np.int32)
    lengths = np.fromiter(map(len, ngrams), np.int32, len(ngrams))
    width = int(lengths.max(initial=order))
    table = np.full((len(ngrams), width), ABSENT, np.int32)
    table[np.repeat(np.arange(len(ngrams)), lengths), ranges(width - lengths, lengths)] = flat
    return table[:, -order:]


class Mixture:
    """Its vocabulary is the union of the models', and a model gives no probability to a word that it lacks.

    The models' unknown words are one word, however they are spelt. It stands for all words outside the union.
    """

    def __init__(self, models: Sequence[LanguageModel], weights: Sequence[float] | None = None) -> None:
        count = len(models)
        self.models, self.order = models, max(model.order for model in models)
        self.weights = np.full(count, 1 / count) if weights is None else check_weights(weights, count)
        self.unknown = next(filter(None, (find_unknown(model.words) for model in models)), None)
        spellings = [self._respelt(model.words) for model in models]
        self.words = tuple(dict.fromkeys(chain.from_iterable(spellings)))
        self.word_ids = {word: index for index, word in enumerate(self.words)}
        self._unknown_id = self.word_ids.get(self.unknown or "", ABSENT)
        self._own_ids = np.full((count, len(self.words) + 1), ABSENT, np.int32)  # ABSENT indexes the last
        for own, words in zip(self._own_ids, spellings, strict=True):
            own[[self.word_ids[word] for word in words]] = np.arange(len(words))
        self._scorers: list[Callable[[Table], np.ndarray]] = [
            partial(_backed_off, to_trie(model)) if isinstance(model, NgramModel) else model.log_probs
            for model in models
        ]

    def log_probs(self, ngrams: Sequence[Ngram]) -> Float[np.ndarray, " ngrams"]:
        """Return the log-probability of each n-gram's last word."""
        return self._mixed(self._components(tabulate(ngrams, self.word_ids, self.order, self._unknown_id)))

    def fit(self, counts: Counts) -> "Mixture":
        """Set the weights to those that make held-out text likeliest."""
        self.weights = estimate_weights(*self._known(counts))
        return self

    def score(self, counts: Counts) -> TextScore:
        components, count = self._known(counts)
        known = float(count.sum())
        return TextScore(float(count @ self._mixed(components)), known, sum(counts.values()) - known)

    def merged(self) -> NgramModel:
        """Return one back-off model. It is exact for the n-grams that any model lists, and sums to one."""
        tables: list[list[np.ndarray]] = [[] for _ in range(self.order)]
        for model in self.models:
            if not isinstance(model, NgramModel):
                raise InputError("a neural model has no list of n-grams, so it cannot be merged into ARPA")
            ids = np.array([self.word_ids[word] for word in self._respelt(model.words)], np.int32)
            for parts, ngrams in zip(tables, model.ngrams, strict=False):
                parts.append(ids[ngrams.words])
        trie = Trie([np.concatenate(parts) for parts in tables], len(self.words))
        for level, ngrams in zip(trie.levels, from_trie(trie, self.words).ngrams, strict=True):
            trie.log_prob[level] = self._mixed(self._components(ngrams.words))
        return normalised(from_trie(trie, self.words))

    def _respelt(self, words: Sequence[str]) -> list[str]:
        own = find_unknown(words)
        return [self.unknown or word if word == own else word for word in words]

    def _components(self, table: Table) -> Float[np.ndarray, "ngrams models"]:
        scores = np.full((len(table), len(self.models)), LOG_ZERO)
        for index, (model, ids) in enumerate(zip(self.models, self._own_ids, strict=True)):
            own, wanted = ids[table[:, -model.order :]], table[:, -model.order :] != ABSENT
            known = own[:, -1] != ABSENT
            own[wanted & (own == ABSENT)] = ids[self._unknown_id]
            scores[known, index] = self._scorers[index](own[known])
        return scores

    def _mixed(self, components: Float[np.ndarray, "ngrams models"]) -> Float[np.ndarray, " ngrams"]:
        used = self.weights > 0
        mixed = np.logaddexp.reduce(components[:, used] + np.log(self.weights[used]), axis=1)
        return np.maximum(mixed, LOG_ZERO)

    def _known(self, counts: Counts) -> tuple[Float[np.ndarray, "known models"], Float[np.ndarray, " known"]]:
        """Return each model's scores of the words that the mixture can predict, and their counts."""
        listed = [ngram for ngram in counts if ngram[-1] in self.word_ids]
        components = self._components(tabulate(listed, self.word_ids, self.order, self._unknown_id))
        possible = self._mixed(components) > LOG_ZERO / 2
        if not any(ngram[-1] != SENTENCE_END for ngram, known in zip(listed, possible, strict=True) if known):
            raise InputError("the language model has none of the text's words; do they differ in case?")
        return components[possible], np.array([counts[ngram] for ngram in listed], float)[possible]


def _backed_off(trie: Trie, table: Table) -> Float[np.ndarray, " ngrams"]:
    node = np.full(len(table), ROOT, np.int32)
    for column in table.T:
        node, log_prob = trie.follow(node, np.maximum(column, 0))
        node[column == ABSENT] = ROOT
    return log_prob


def choose_vocabulary(
    sources: Sequence[Counter[str]], held_out: Counter[str], size: int
) -> tuple[list[str], Float[np.ndarray, " sources"]]:
    """Return the likeliest words under the mixture of the sources' unigrams, and its weights by EM."""
    words = sorted(set(chain.from_iterable(sources)) - {SENTENCE_START, SENTENCE_END})
    unigrams = np.array([[source[word] for source in sources] for word in words], float)
    unigrams /= np.maximum(unigrams.sum(axis=0), 1)
    count = np.array([held_out[word] for word in words], float)
    if not count.any():
        raise InputError("the sources have none of the held-out text's words; do they differ in case?")
    weights = estimate_weights(safe_log(unigrams[count > 0]), count[count > 0])
    return [words[index] for index in np.argsort(-(unigrams @ weights), kind="stable")[:size]], weights
