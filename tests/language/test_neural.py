from dataclasses import replace

import jax
import numpy as np
import pytest

from mbrjax.language.kneser_ney import count_ngrams
from mbrjax.language.mixture import Mixture
from mbrjax.language.neural import new_model, train_model
from mbrjax.settings.language import NeuralSettings

WORDS = "abcdefghijklmn"
SMALL = NeuralSettings(embedding=8, hidden=16, shortlist=3, batch=32, learning_rate=0.03, dropout=0.1)
FORWARDS, BACKWARDS = (count_ngrams([words] * 20, 3) for words in (WORDS, WORDS[::-1]))


@pytest.mark.parametrize("shortlist", [0, 3, 15, 100])
def test_the_tree_starts_as_the_unigram_and_sums_to_one_for_any_weights(shortlist):
    model = new_model(count_ngrams(["aab"], 3), 3, WORDS, replace(SMALL, shortlist=shortlist))
    ngrams = [("a", "zebra", word) for word in model.words]
    want = [{"a": 2.5, "b": 1.5, "</s>": 1.5, "<s>": 0}.get(word, 0.5) / 12 for word in model.words]
    np.testing.assert_allclose(np.exp(Mixture([model]).log_probs(ngrams)), want, rtol=1e-5)
    rng = np.random.default_rng(0)
    noise = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(np.float32), model.parameters)
    assert np.exp(Mixture([replace(model, parameters=noise)]).log_probs(ngrams)).sum() == pytest.approx(
        1, 1e-5
    )


def test_it_learns_and_adapts_with_its_embedding_frozen():
    first = new_model(FORWARDS, 3, WORDS, SMALL)
    *_, trained = train_model(first, FORWARDS, SMALL)
    *_, adapted = train_model(trained, BACKWARDS, SMALL, adapt=True)
    assert Mixture([trained]).score(FORWARDS).perplexity < 1.2
    assert Mixture([adapted]).score(BACKWARDS).perplexity < 5 < Mixture([trained]).score(BACKWARDS).perplexity
    untrained, before, after = (
        np.asarray(model.parameters["embedding"]["embedding"]).tobytes()
        for model in (first, trained, adapted)
    )
    assert untrained != before == after
