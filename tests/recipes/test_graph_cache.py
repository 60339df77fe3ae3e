from dataclasses import replace

import numpy as np
import pytest

from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.recipes.models import decoding, graph_cache
from mbrjax.search import decoder
from mbrjax.search.graph import GraphBuilder
from mbrjax.settings.search import SearchSettings
from tests.support import toy_search as toy

RNG = np.random.default_rng(0)
HMMS, LEXICON = toy.toy_hmms(RNG), toy.toy_lexicon(False)
LM = estimate_ngrams(RNG.choice(LEXICON.words, (30, 4)).tolist(), 3, LEXICON.words)
SCORES = RNG.normal(-5, 3, (20, toy.NUM_STATES)).astype(np.float32)
SEARCH = SearchSettings(lm_weight=2.0, lattice_beam=3.0)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(decoding, "MIN_CACHED_NGRAMS", 0)


def decode(cache=None, search=SEARCH):
    lattice = decoding.ngram_decoder(HMMS, LEXICON, LM, search, cache).decode(SCORES)
    return sorted(zip(lattice.node_frame[lattice.src], lattice.word, lattice.lm.round(4), strict=True))


def test_a_kept_graph_decodes_alike_and_is_not_built_again(tmp_path, monkeypatch):
    want = decode()
    assert decode(tmp_path) == want
    monkeypatch.delattr(GraphBuilder, "build")
    assert decode(tmp_path, replace(SEARCH, max_active=5000)) == want


def test_a_damaged_or_unwritable_cache_costs_only_a_warning(tmp_path, caplog):
    want = decode(tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-40])
    assert decode(tmp_path) == want and "again" in caplog.text
    assert decode(path / "below a file") == want and "not kept" in caplog.text


def test_a_graph_that_other_code_built_is_not_used(tmp_path, monkeypatch):
    decode(tmp_path)
    monkeypatch.setattr(graph_cache, "source_digest", lambda: "edited")
    decode(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_other_weights_have_graphs_of_their_own_and_only_a_few_are_kept(tmp_path):
    for penalty in range(graph_cache.KEPT_GRAPHS + 2):
        search = replace(SEARCH, word_penalty=penalty)
        assert decode(tmp_path, search) == decode(None, search)
    assert len(list(tmp_path.iterdir())) == graph_cache.KEPT_GRAPHS


def test_rescoring_within_a_beam_keeps_the_lattice(monkeypatch):
    want = decode()
    monkeypatch.setattr(decoder, "MAX_EXACT_STATES", 0)
    assert decode() == want
