from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.language.ngram import prune, to_grammar
from tests.support.ngrams import entries, grammar_log_prob, random_model, sentence_log_prob, word_log_prob


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([("c", "a", "b"), ("b", "x", "<s>", "a")]))
def test_a_grammar_gives_every_sentence_the_models_probability(seed, order, words):
    model = random_model(np.random.default_rng(seed), order)
    grammar = to_grammar(model, words)
    spoken = [word for word in words if word in "abc"]
    for sentence in (each for length in range(5) for each in product(spoken, repeat=length)):
        got = grammar_log_prob(grammar, map(words.index, sentence))
        assert got == pytest.approx(sentence_log_prob(model, sentence), abs=1e-5)
    assert {words[index] for index in grammar.word} == set(spoken)
    assert {array.dtype.name for array in vars(grammar).values() if np.ndim(array)} == {"int32", "float32"}


def test_only_histories_that_predict_something_are_states():
    model = estimate_ngrams([["a", "b"]], 2, ["a", "b", "c", "d"])
    assert to_grammar(model, "abcd").num_states == len(["", "<s>", "a", "b"])


def test_a_model_needs_no_sentence_marks_and_may_spell_the_unknown_word_otherwise():
    model = random_model(np.random.default_rng(0), 1, words=("a", "<unk>"))
    assert grammar_log_prob(to_grammar(model, ["<UNK>", "a"]), [0]) == pytest.approx(
        entries(model)["<unk>",][0]
    )


def test_words_with_no_pronunciation_are_reported(caplog):
    model = random_model(np.random.default_rng(0), 2)
    to_grammar(model, ["a"])
    assert "no pronunciation (2): 'b', 'c'" in caplog.text
    with pytest.raises(InputError, match="none of the lexicon's words"):
        to_grammar(model, ["z"])


@pytest.mark.parametrize("size", [0, 20, 60])
def test_a_pruned_model_is_small_sums_to_one_and_keeps_what_matters(size):
    rng, words = np.random.default_rng(0), list("abcdef")
    model = estimate_ngrams([*rng.choice(words, (40, 5)).tolist(), *[["a", "f"]] * 40], 3, words)
    pruned = prune(model, size)
    table = entries(pruned)
    assert sum(pruned.counts) == max(size, model.counts[0])
    assert size == 0 or ("a", "f") in table
    for history in product(["<s>", *words], words):
        total = sum(np.exp(word_log_prob(table, history, word)) for word in [*words, "</s>"])
        assert total == pytest.approx(1, abs=1e-4)
    assert prune(model, 10**6) is model
