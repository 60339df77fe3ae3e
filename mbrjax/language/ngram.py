"""Back-off n-gram language models of any order, and the grammar that search makes of one."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.errors import InputError
from mbrjax.language.grammar import Grammar
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, find_unknown, listing
from mbrjax.language.trie import ROOT, Trie

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Ngrams:
    """The n-grams of one length, in any order. Ids are int32 and scores are float32 natural logs."""

    words: Int[np.ndarray, "ngrams length"]  # the oldest word first
    log_prob: Float[np.ndarray, " ngrams"]
    log_backoff: Float[np.ndarray, " ngrams"]

    def __len__(self) -> int:
        return len(self.log_prob)

    def take(self, rows: np.ndarray) -> "Ngrams":
        return Ngrams(self.words[rows], self.log_prob[rows], self.log_backoff[rows])


@dataclass(frozen=True, eq=False)
class NgramModel:
    """`ngrams[n - 1]` holds the n-grams, whose ids are places in `words`."""

    words: tuple[str, ...]
    ngrams: tuple[Ngrams, ...]

    @property
    def order(self) -> int:
        return len(self.ngrams)

    @property
    def counts(self) -> list[int]:
        return [len(ngrams) for ngrams in self.ngrams]

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}


def to_trie(model: NgramModel) -> Trie:
    """Index a model. A history that it uses but does not list gets the probability of backing off."""
    trie = Trie([ngrams.words for ngrams in model.ngrams], len(model.words))
    is_listed = np.zeros(len(trie), bool)
    for nodes, ngrams in zip(trie.nodes, model.ngrams, strict=True):
        trie.log_prob[nodes], trie.log_backoff[nodes] = ngrams.log_prob, ngrams.log_backoff
        is_listed[nodes] = True
    trie.log_backoff[trie.levels[-1]] = 0.0
    for level in trie.levels[1:]:
        nodes = level.start + np.flatnonzero(~is_listed[level])
        trie.log_prob[nodes] = trie.log_backoff[trie.parent[nodes]] + trie.lower_order(nodes)
    return trie


def from_trie(trie: Trie, words: Sequence[str]) -> NgramModel:
    """Return the model that lists every node."""
    ngrams = []
    rows, first_row = np.zeros((1, 0), np.int32), ROOT
    for level in trie.levels:
        rows = np.column_stack([rows[trie.parent[level] - first_row], trie.word[level]])
        first_row = level.start
        ngrams.append(Ngrams(rows, trie.log_prob[level], trie.log_backoff[level]))
    return NgramModel(tuple(words), tuple(ngrams))


def renumber(model: NgramModel, words: Sequence[str], new_ids: Sequence[int]) -> NgramModel:
    """Move a model to another word list, dropping the n-grams of words whose new id is -1."""
    table = np.array(new_ids, np.int32)
    moved = (Ngrams(table[old.words], old.log_prob, old.log_backoff) for old in model.ngrams)
    return NgramModel(tuple(words), tuple(new.take(new.words.min(axis=1) >= 0) for new in moved))


def without_unknown(model: NgramModel) -> NgramModel:
    """Leave out the unknown word, whose HMM fits any speech and under a weak model swallows much of it."""
    unknown = find_unknown(model.words)
    words = [word for word in model.words if word != unknown]
    ids = {word: index for index, word in enumerate(words)}
    return renumber(model, words, [ids.get(word, -1) for word in model.words])


def to_grammar(model: NgramModel, words: Sequence[str]) -> Grammar:
    """Return the grammar that gives each sentence the model's probability. Ids are places in `words`."""
    start_mark, end_mark = len(words), len(words) + 1
    trie = to_trie(_over_words(model, words))
    is_arc = (trie.parent >= 0) & (trie.word < start_mark)

    # A history that predicts nothing is no state: whoever would enter it pays its back-off and moves on.
    is_state = np.zeros(len(trie), bool)
    is_state[trie.parent[1:][trie.word[1:] != start_mark]] = is_state[ROOT] = True
    state_of, toll = np.cumsum(is_state, dtype=np.int32) - 1, np.zeros(len(trie), np.float32)
    for level in trie.levels:
        passed = level.start + np.flatnonzero(~is_state[level])
        state_of[passed] = state_of[trie.suffix[passed]]
        toll[passed] = trie.log_backoff[passed] + toll[trie.suffix[passed]]

    # Nothing enters the start through an arc, so it keeps a state of its own where it has a toll to pay.
    states = np.flatnonzero(is_state)
    start = trie.follow(np.array([ROOT]), np.array([start_mark]))[0][0]
    start_state = int(state_of[start])
    if toll[start] != 0:
        start_state, states = len(states), np.append(states, start)

    backoff = trie.suffix[states]
    can_end = SENTENCE_END in model.word_ids
    log_final = trie.follow(states, np.full(len(states), end_mark))[1] if can_end else np.zeros(len(states))
    return Grammar(
        start=start_state,
        arc_offsets=offsets_of(np.bincount(state_of[trie.parent[is_arc]], minlength=len(states))),
        word=trie.word[is_arc],
        log_prob=np.maximum(trie.log_prob + toll, LOG_ZERO)[is_arc],
        next_state=state_of[is_arc],
        backoff_state=np.where(backoff < 0, -1, state_of[backoff]).astype(np.int32),
        log_backoff=np.where(backoff < 0, 0, trie.log_backoff[states] + toll[backoff]).astype(np.float32),
        log_final=np.maximum(log_final, LOG_ZERO).astype(np.float32),
    )


def _over_words(model: NgramModel, words: Sequence[str]) -> NgramModel:
    """Renumber to `words` and then the sentence marks, keeping the n-grams that a sentence can hold."""
    marked = (*words, SENTENCE_START, SENTENCE_END)
    ids = {word: index for index, word in enumerate(marked)}
    ours, theirs = find_unknown(words), find_unknown(model.words)
    if ours and theirs and ours not in model.word_ids:
        ids.setdefault(theirs, ids[ours])
    new_ids = [ids.get(word, -1) for word in model.words]
    if not any(0 <= index < len(words) for index in new_ids):
        raise InputError(f"the language model has none of the lexicon's words, but {listing(model.words)}")
    if lost := [word for word in model.words if word not in ids and word != theirs]:
        logger.warning("language model words with no pronunciation (%d): %s", len(lost), listing(lost))
    possible = tuple(
        ngrams.take(
            (ngrams.words[:, 1:] != ids[SENTENCE_START]).all(axis=1)
            & (ngrams.words[:, :-1] != ids[SENTENCE_END]).all(axis=1)
        )
        for ngrams in renumber(model, marked, new_ids).ngrams
    )
    return NgramModel(marked, possible)


def prune(model: NgramModel, max_ngrams: int) -> NgramModel:
    """Keep every unigram and, up to `max_ngrams` in all, the longer n-grams that matter most.

    An n-gram's worth is its probability times the change that backing off would make to its
    log-probability (Seymore and Rosenfeld 1996). Back-off weights are then set to sum to one again.
    """
    if sum(model.counts) <= max_ngrams or model.order == 1:
        return model
    trie = to_trie(model)
    log_joint, worth = trie.log_prob.copy(), np.full(len(trie), np.inf)
    if SENTENCE_START in model.word_ids and SENTENCE_END in model.word_ids:  # each is as common as the other
        marks = np.array([model.word_ids[SENTENCE_START], model.word_ids[SENTENCE_END]])
        (start, _), (_, log_end) = trie.follow(np.full(2, ROOT), marks)
        log_joint[start] = log_end
    for level in trie.levels[1:]:
        parent = trie.parent[level]
        log_joint[level] += log_joint[parent]
        change = trie.log_prob[level] - trie.log_backoff[parent] - trie.lower_order(level)
        worth[level] = np.exp(log_joint[level]) * np.abs(change)
    for level in reversed(trie.levels[1:]):  # a history outlasts the n-grams that extend it
        np.maximum.at(worth, trie.parent[level], worth[level])
    keep = np.zeros(len(trie), bool)
    keep[np.argsort(-worth, kind="stable")[: max(max_ngrams + 1, trie.levels[0].stop)]] = True
    whole = from_trie(trie, model.words).ngrams
    kept = tuple(ngrams.take(keep[level]) for ngrams, level in zip(whole, trie.levels, strict=True))
    return normalised(NgramModel(model.words, kept))


def normalised(model: NgramModel) -> NgramModel:
    """Set the back-off weights so that each history's probabilities sum to one."""
    trie = to_trie(model)
    for histories, level in zip(trie.levels, trie.levels[1:], strict=False):
        left, left_below = (
            np.maximum(1 - trie.sum_children(level, np.exp(log_prob))[histories], 1e-7)
            for log_prob in (trie.log_prob[level], trie.lower_order(level))
        )
        trie.log_backoff[histories] = np.log(left / left_below)
    return from_trie(trie, model.words)
