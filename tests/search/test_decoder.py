import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from mbrjax.acoustic.gmm import Gmm
from mbrjax.errors import InputError
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.search import tokens
from mbrjax.search.aligner import Aligner
from mbrjax.search.decoder import Decoder
from mbrjax.settings.search import SearchSettings
from tests.support import toy_search as toy

EXACT = SearchSettings(lm_weight=2.0, word_penalty=0.3, beam=np.inf, lattice_beam=4.0)


def toy_task(seed, frames, pauses=False):
    rng = np.random.default_rng(seed)
    scores = rng.normal(-5, 3, (frames, toy.NUM_STATES)).astype(np.float32)
    return toy.toy_hmms(rng), toy.toy_lexicon(pauses), toy.toy_bigram(rng), scores


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_best_path_equals_exhaustive_search(seed, pauses):
    hmms, lexicon, grammar, scores = toy_task(seed, 9, pauses)
    sentences = [words for n in range(5) for words in itertools.product(range(4), repeat=n)]
    totals = [
        toy.best_score(hmms, lexicon, words, scores, 0.5)
        + toy.grammar_score(grammar, words)
        - 0.3 * len(words)
        for words in sentences
    ]

    path = best_path(Decoder(hmms, lexicon, grammar, EXACT).decode(scores), 0.5, 0.3)

    assert tuple(path.words) == sentences[np.argmax(totals)]
    assert arc_scores(path, 0.5, 0.3).sum() == pytest.approx(max(totals), abs=1e-4)


@pytest.mark.parametrize("pauses", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_path_has_true_contexts_and_scores(seed, pauses):
    hmms, lexicon, grammar, scores = toy_task(seed, 60, pauses)
    lattice = Decoder(hmms, lexicon, grammar, EXACT).decode(scores)
    rng = np.random.default_rng(seed)
    paths = [toy.random_path(lattice, rng) for _ in range(20)]

    assert len({tuple(path.words) for path in paths}) > 5
    assert (lattice.src < lattice.dst).all()
    for path in paths:
        assert len(path.frame_states()) == 60
        assert path.marks.hmm.tolist() == toy.hmms_in_context(hmms, path.marks.phone)
        assert path.lm.sum() == pytest.approx(toy.grammar_score(grammar, path.words), abs=1e-4)
    ends_in_pause = lattice.marks.phone[lattice.marks.phone_offsets[1:] - 1] == toy.PAUSE
    tee = pauses * ~ends_in_pause * hmms.log_transitions[3, -1, -1]
    np.testing.assert_allclose(lattice.acoustic, toy.score_of_marks(hmms, lattice, scores) + tee, atol=1e-3)


def test_sweeping_links_early_changes_nothing(monkeypatch):
    hmms, lexicon, grammar, scores = toy_task(0, 400)
    decoder = Decoder(hmms, lexicon, grammar, replace(EXACT, beam=12.0))
    want = decoder.decode(scores)
    monkeypatch.setattr(tokens, "_LINK_BUDGET", 100)
    got = decoder.decode(scores)
    for field in ("node_frame", "src", "dst", "word", "acoustic"):
        np.testing.assert_array_equal(getattr(got, field), getattr(want, field))


@pytest.mark.filterwarnings("error")
def test_a_beam_too_wide_for_float32_is_infinite():
    hmms, lexicon, grammar, scores = toy_task(0, 20)
    want = Decoder(hmms, lexicon, grammar, EXACT).decode(scores)
    got = Decoder(hmms, lexicon, grammar, replace(EXACT, beam=1e308)).decode(scores)
    np.testing.assert_array_equal(got.acoustic, want.acoustic)


def test_few_active_hmms_still_give_a_whole_path():
    hmms, lexicon, grammar, scores = toy_task(1, 200)
    narrow, exact = (
        best_path(Decoder(hmms, lexicon, grammar, settings).decode(scores), 0.5, 0.3)
        for settings in (replace(EXACT, beam=10.0, max_active=8), EXACT)
    )
    assert len(narrow.frame_states()) == 200
    assert arc_scores(narrow, 0.5, 0.3).sum() <= arc_scores(exact, 0.5, 0.3).sum() + 1e-3


@pytest.mark.parametrize("words", [[], [3], [1, 2, 0], [0, 0, 3]])
def test_alignment_equals_exhaustive_search(words):
    rng = np.random.default_rng(len(words))
    hmms, lexicon, features = toy.toy_hmms(rng), toy.toy_lexicon(), rng.normal(size=(25, 3))
    mean, deviation = rng.normal(size=(toy.NUM_STATES, 2, 3)), rng.uniform(0.5, 2, (toy.NUM_STATES, 2, 3))
    log_weight = np.log(rng.dirichlet([1, 1], toy.NUM_STATES))
    gmm = Gmm(log_weight.ravel(), mean.reshape(-1, 3), deviation.reshape(-1, 3) ** 2, (2,) * toy.NUM_STATES)
    scores = logsumexp(log_weight + norm.logpdf(features[:, None, None], mean, deviation).sum(-1), axis=-1)
    aligner = Aligner(hmms, lexicon)

    from_lattice = best_path(aligner.lattice(gmm, features, words, lattice_beam=3.0), 0.1)
    for path in aligner.align(gmm, features, words), aligner.align_scores(scores, words), from_lattice:
        assert path.words == words
        assert arc_scores(path, 0.1).sum() == pytest.approx(
            toy.best_score(hmms, lexicon, words, scores, 0.1), abs=1e-4
        )


@pytest.mark.parametrize("frames", [0, 3])
def test_a_transcript_too_long_for_its_audio_does_not_align(frames):
    hmms, lexicon, _, scores = toy_task(0, frames)
    assert Aligner(hmms, lexicon).align_scores(scores, [1, 1, 1]) is None


def test_bad_log_likelihoods_are_refused():
    hmms, lexicon, grammar, scores = toy_task(0, 10)
    decoder = Decoder(hmms, lexicon, grammar)
    with pytest.raises(InputError, match="do not cover"):
        decoder.decode(scores[:, :3])
    scores[4, 2] = np.nan
    with pytest.raises(InputError, match="NaN"):
        decoder.decode(scores)


def test_a_word_of_many_tee_phones_is_refused_before_it_is_spelt_out():
    lexicon = Lexicon((Pronunciation("SPACED", ("a", *["sp"] * 40)),))
    with pytest.raises(InputError, match="'SPACED' has over 8 phones"):
        Aligner(toy.toy_hmms(np.random.default_rng(0)), lexicon)
