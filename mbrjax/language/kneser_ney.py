"""Interpolated Kneser-Ney estimation, from whole or fractional counts."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import numpy as np
from jaxtyping import Float

from mbrjax.arrays import LOG_ZERO, safe_log
from mbrjax.language.ngram import NgramModel, from_trie
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, UNKNOWN_WORD, find_unknown
from mbrjax.language.trie import ROOT, Trie

FALLBACK_DISCOUNT = 0.5  # for text too small or too regular to have both singletons and doubletons


def estimate_ngrams(sentences: Iterable[Sequence[str]], order: int, vocabulary: Sequence[str]) -> NgramModel:
    """Estimate a model in which every word of `vocabulary` is possible. Others count as the unknown word."""
    return kneser_ney(count_ngrams(sentences, order), order, vocabulary)


def count_ngrams(sentences: Iterable[Sequence[str]], order: int) -> Counter[tuple[str, ...]]:
    """Count each word, and each sentence's end, once: with its longest history, which stops at `<s>`."""
    counts: Counter[tuple[str, ...]] = Counter()
    for sentence in sentences:
        marked = (SENTENCE_START, *sentence, SENTENCE_END)
        counts.update(marked[max(end - order, 0) : end] for end in range(2, len(marked) + 1))
    return counts


def kneser_ney(
    counts: Mapping[tuple[str, ...], float],
    order: int,
    vocabulary: Sequence[str],
    discounts: Sequence[float] | None = None,
) -> NgramModel:
    """Smooth counts like those of `count_ngrams`, which may be fractional. `discounts` begin with unigrams'.

        p(w|h) = max(C(h,w) − D, 0) / C(h) + γ(h) p(w|g),    γ(h) = Σ_w min(C(h,w), D) / C(h)

    where g is h without its oldest word a, and C(g,w) = Σ_a min(C(a,g,w), D) / D. For whole counts
    that is the number of distinct words a, as in Kneser and Ney (1995).
    """
    words, tables, weights = _tabulate(counts, order, vocabulary)
    # The lower orders need a node for every suffix, and every word needs a unigram.
    with_suffixes = [
        np.concatenate([table[:, -n:] for table in tables[n - 1 :]]) for n in range(1, order + 1)
    ]
    with_suffixes[0] = np.concatenate([tables[0], np.arange(len(words), dtype=np.int32)[:, None]])
    trie = Trie(with_suffixes, len(words))
    count = np.zeros(len(trie))
    for n in range(order, 0, -1):
        level = trie.levels[n - 1]
        np.add.at(count, trie.nodes[n - 1][: len(weights[n - 1])], weights[n - 1])
        discount = discounts[n - 1] if discounts else _discount(count[level])
        taken = np.minimum(count[level], discount)
        total = trie.sum_children(level, count[level])
        seen = total > 0
        trie.log_backoff[seen] = safe_log(trie.sum_children(level, taken)[seen] / total[seen])
        trie.log_prob[level] = safe_log((count[level] - taken) / np.where(seen, total, 1)[trie.parent[level]])
        np.add.at(count, trie.suffix[level], taken / discount)

    unigrams = trie.levels[0]
    uniform_share = trie.log_backoff[ROOT] - np.log(len(words) - 1)
    trie.log_prob[unigrams] = np.logaddexp(trie.log_prob[unigrams], uniform_share)
    trie.log_prob[unigrams.start + words.index(SENTENCE_START)] = LOG_ZERO
    trie.interpolate()
    return from_trie(trie, words)


def _tabulate(
    counts: Mapping[tuple[str, ...], float], order: int, vocabulary: Sequence[str]
) -> tuple[list[str], list[np.ndarray], list[np.ndarray]]:
    """Return the model's words, and for each length the n-grams' word ids and their counts."""
    words = list(dict.fromkeys([SENTENCE_START, SENTENCE_END, *vocabulary]))
    ids = {word: index for index, word in enumerate(words)}
    if outside := set(chain.from_iterable(counts)) - ids.keys():
        unknown = find_unknown(words)
        if unknown is None:
            words.append(unknown := UNKNOWN_WORD)
        ids |= dict.fromkeys(outside, words.index(unknown))
    flat = np.fromiter(map(ids.__getitem__, chain.from_iterable(counts)), np.int32)
    lengths = np.fromiter(map(len, counts), np.int64, len(counts))
    weights, starts = np.fromiter(counts.values(), float, len(counts)), np.cumsum(lengths) - lengths
    tables = [flat[starts[lengths == n, None] + np.arange(n)] for n in range(1, order + 1)]
    return words, tables, [weights[lengths == n] for n in range(1, order + 1)]


def _discount(counts: Float[np.ndarray, " ngrams"]) -> float:
    """Return the leaving-one-out estimate n₁ / (n₁ + 2 n₂), on rounded counts."""
    once, twice = (int(np.count_nonzero(np.rint(counts) == times)) for times in (1, 2))
    return once / (once + 2 * twice) if once and twice else FALLBACK_DISCOUNT
