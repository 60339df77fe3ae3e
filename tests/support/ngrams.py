"""Sentence probabilities by the definitions, to hold n-gram models and grammars against."""

import numpy as np

from mbrjax.language.ngram import NgramModel, Ngrams


def entries(model):
    """Map each n-gram's words to its log-probability and back-off weight."""
    return {
        tuple(model.words[index] for index in row): (float(log_prob), float(backoff))
        for ngrams in model.ngrams
        for row, log_prob, backoff in zip(ngrams.words, ngrams.log_prob, ngrams.log_backoff, strict=True)
    }


def word_log_prob(table, history, word):
    if (*history, word) in table:
        return table[*history, word][0]
    return table.get(history, (0, 0))[1] + word_log_prob(table, history[1:], word)


def sentence_log_prob(model, sentence):
    table, marked = entries(model), ("<s>", *sentence, "</s>")
    return sum(
        word_log_prob(table, marked[max(i + 1 - model.order, 0) : i], marked[i])
        for i in range(1, len(marked))
    )


def grammar_log_prob(grammar, word_ids):
    state, total = grammar.start, 0.0
    for word in word_ids:
        while word not in (words := grammar.word[slice(*grammar.arc_offsets[state : state + 2])].tolist()):
            state, total = grammar.backoff_state[state], total + grammar.log_backoff[state]
            if state < 0:
                return -np.inf
        assert words == sorted(set(words))
        arc = grammar.arc_offsets[state] + words.index(word)
        state, total = grammar.next_state[arc], total + grammar.log_prob[arc]
    return total + grammar.log_final[state]


def random_model(rng, order, words=("<s>", "</s>", "a", "b", "c")):
    """An unnormalised model whose n-grams often lack their histories and their suffixes."""
    ngrams = []
    for n in range(1, order + 1):
        drawn = np.unique(rng.integers(len(words), size=(rng.integers(3**n), n)), axis=0)
        rows = rng.permutation(np.arange(len(words))[:, None] if n == 1 else drawn).astype(np.int32)
        ngrams.append(Ngrams(rows, *-rng.random((2, len(rows)), np.float32)))
    return NgramModel(tuple(words), tuple(ngrams))
