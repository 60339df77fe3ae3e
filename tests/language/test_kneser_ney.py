from collections import Counter
from itertools import product

import numpy as np
import pytest

from mbrjax.language.kneser_ney import count_ngrams, estimate_ngrams, kneser_ney
from tests.support.ngrams import entries, word_log_prob

WORDS = list("abcdefg")


def textbook(sentences, order, history, word):
    """Interpolated Kneser-Ney (Chen and Goodman 1998), with one leaving-one-out discount for each order."""
    marked, n = [("<s>", *sentence, "</s>") for sentence in sentences], len(history) + 1

    def occurrences(length):
        return Counter(each[i : i + length] for each in marked for i in range(len(each) - length + 1))

    counts = Counter({gram: c for gram, c in occurrences(n).items() if n == order or gram[0] == "<s>"})
    if n < order:
        counts.update(gram[1:] for gram in occurrences(n + 1))
    del counts["<s>",]
    times = Counter(counts.values())
    discount = times[1] / (times[1] + 2 * times[2]) if times[1] and times[2] else 0.5
    lower = textbook(sentences, order, history[1:], word) if history else 1 / (len(WORDS) + 1)
    following = [count for gram, count in counts.items() if gram[:-1] == history]
    if not following:
        return lower
    return (max(counts[*history, word] - discount, 0) + discount * len(following) * lower) / sum(following)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_whole_counts_give_textbook_kneser_ney(order):
    rng = np.random.default_rng(order)
    sentences = [rng.choice(WORDS[:5], rng.integers(6)).tolist() for _ in range(15)]
    table = entries(estimate_ngrams(sentences, order, WORDS))
    histories = {tuple(["<s>", *each[:end]][-order + 1 :]) for each in sentences[:4] for end in range(5)}
    for history, word in product(histories | {("g",)} if order > 1 else [()], [*WORDS, "</s>"]):
        want = textbook(sentences, order, history, word)
        assert np.exp(word_log_prob(table, history, word)) == pytest.approx(want, rel=1e-5)


def test_fractional_counts_keep_the_marginals():
    counts = {("a", "x"): 2, ("a", "y"): 0.3, ("b", "x"): 0.5, ("b", "z"): 1.2}
    table = entries(kneser_ney(counts, 2, list("abxyz"), discounts=[1e-9, 0.5]))
    probs = np.exp([[word_log_prob(table, (history,), word) for word in "xyz"] for history in "ab"])
    np.testing.assert_allclose(probs, [[0.8454, 0.0580, 0.0966], [0.3268, 0.0980, 0.5752]], atol=1e-4)
    np.testing.assert_allclose([2.3, 1.7] @ probs, [2.5, 0.3, 1.2], rtol=1e-5)


def test_fractional_counts_of_any_order_sum_to_one():
    rng = np.random.default_rng(0)
    counts = {gram: rng.exponential() for gram in count_ngrams(rng.choice(WORDS, (30, 4)).tolist(), 3)}
    table = entries(kneser_ney(counts, 3, WORDS))
    for history in product(["<s>", *WORDS], WORDS):
        total = sum(np.exp(word_log_prob(table, history, word)) for word in [*WORDS, "</s>"])
        assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("vocabulary", "unknown"), [(["a", "<UNK>"], "<UNK>"), (["a"], "<unk>")])
def test_other_words_count_as_the_unknown_word(vocabulary, unknown):
    assert ("a", unknown) in entries(estimate_ngrams([["a", "zebra"]], 2, vocabulary))


def test_no_text_gives_the_uniform_model():
    assert np.exp(entries(estimate_ngrams([], 3, "abc"))["a",][0]) == pytest.approx(0.25)
