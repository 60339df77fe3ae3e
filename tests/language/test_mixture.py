from collections import Counter
from itertools import product

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.language.kneser_ney import count_ngrams, estimate_ngrams
from mbrjax.language.mixture import Mixture, choose_vocabulary
from tests.support.ngrams import entries, random_model, sentence_log_prob, word_log_prob


def text(seed, words):
    rng = np.random.default_rng(seed)
    return [rng.choice(list(words), rng.integers(1, 6)).tolist() for _ in range(20)]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_one_model_scores_text_by_the_definition(order):
    model, sentences = random_model(np.random.default_rng(order), order), text(0, "abc")
    score = Mixture([model]).score(count_ngrams(sentences, 4))
    assert score.log_prob == pytest.approx(sum(sentence_log_prob(model, each) for each in sentences))
    assert score.words == sum(map(len, sentences)) + 20


def test_unknown_words_are_counted_and_left_out():
    model = estimate_ngrams(text(0, "ab"), 2, "ab")
    score, table = Mixture([model]).score(count_ngrams(["azb"], 2)), entries(model)
    want = word_log_prob(table, ("<s>",), "a") + table["b",][0] + word_log_prob(table, ("b",), "</s>")
    assert (score.log_prob, score.words, score.unknown) == (pytest.approx(want), 3, 1)
    with pytest.raises(InputError, match="none of the text's words"):
        Mixture([model]).score(count_ngrams(["AB"], 2))


def test_the_merged_model_is_exact_where_listed_and_both_forms_sum_to_one():
    first = estimate_ngrams(text(0, "abcz"), 3, [*"abc", "<UNK>"])
    mixture = Mixture([first, estimate_ngrams(text(1, "bcdz"), 2, "bcd")], [0.7, 0.3])
    merged, predicted = entries(mixture.merged()), [*"abcd", "<UNK>", "</s>"]
    assert sorted(mixture.words) == sorted([*predicted, "<s>"])
    for history in product(["<s>", *"abcd"], "abcd"):
        assert np.exp(mixture.log_probs([(*history, word) for word in predicted])).sum() == pytest.approx(1)
        assert sum(np.exp(word_log_prob(merged, history, w)) for w in predicted) == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose([score for score, _ in merged.values()], mixture.log_probs(list(merged)), 1e-5)
    one, other = (np.exp(word_log_prob(entries(model), ("b",), "c")) for model in mixture.models)
    assert np.exp(merged["b", "c"][0]) == pytest.approx(0.7 * one + 0.3 * other)


def test_fitted_weights_beat_all_others():
    models = [estimate_ngrams(text(0, words), 2, "abcd") for words in ("ab", "cd")]
    held_out = count_ngrams(text(1, "ab") + text(2, "cd")[:5], 2)
    best = Mixture(models).fit(held_out).score(held_out).perplexity
    assert all(best <= Mixture(models, [w, 1 - w]).score(held_out).perplexity for w in np.linspace(0, 1, 11))


def test_the_vocabulary_follows_the_source_that_resembles_the_held_out_text():
    words, weights = choose_vocabulary([Counter(x=900, y=800), Counter(a=3, b=2)], Counter("aaaxq"), 3)
    assert words == ["a", "b", "x"] and weights == pytest.approx([0.25, 0.75])
