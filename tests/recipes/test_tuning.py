from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mbrjax.acoustic.gmm import Gmm
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.held_out import has_seen, split_speakers
from mbrjax.recipes.models import tuning
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.recipe import TuningSettings
from mbrjax.settings.search import SearchSettings
from tests.support.lattices import random_lattice

WORDS = [f"w{index}" for index in range(60)]


def corpus_of(sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [
        Utterance(
            f"s{speaker}-{index}", f"s{speaker}", AudioSource(Path()), tuple(rng.choice(WORDS, 5).tolist())
        )
        for speaker, size in enumerate(sizes)
        for index in range(size)
    ]


@pytest.mark.parametrize(
    ("sizes", "by_speaker"),
    [
        ([10] * 25, True),
        ([20] * 3, True),
        ([100, 100, 25], True),
        ([30, 30], False),
        ([40], False),
        ([99, 1], False),
    ],
)
def test_speakers_are_held_out_whole_if_there_are_enough(sizes, by_speaker):
    utterances = corpus_of(sizes)
    split = split_speakers(utterances, TuningSettings())
    assert sorted(each.id for each in split.kept + split.held) == sorted(each.id for each in utterances)
    assert 0.05 < split.share < 0.4
    assert {each.speaker for each in split.kept}.isdisjoint(each.speaker for each in split.held) == by_speaker
    assert split_speakers(utterances[::-1], TuningSettings()).held == split.held


def test_a_large_corpus_gives_up_little_and_a_tiny_one_nothing():
    split = split_speakers(corpus_of([100] * 20), TuningSettings(max_words=100))
    assert (len(split.held), len(split.scored)) == (100, 20)
    assert split_speakers(corpus_of([2, 2]), TuningSettings()) is None


def test_an_lm_that_has_seen_the_held_out_text_is_found_out():
    utterances = corpus_of([10] * 16)
    split = split_speakers(utterances, TuningSettings())
    for text, seen in ((utterances, True), (split.kept, False), (corpus_of([160], seed=1), False)):
        assert has_seen(estimate_ngrams([each.words for each in text], 2, WORDS), split) == seen


def test_the_search_finds_the_weight_that_mends_an_error_and_leaves_given_ones():
    lexicon = Lexicon((Pronunciation("right", ("a",)), Pronunciation("wrong", ("a",))))
    integers = (np.array(values, np.int32) for values in ([0, 9], [0, 0], [1, 1], [0, 1]))
    scores = (np.array(values, np.float32) for values in ([-15, 0], [0, -1], [0, 0]))  # even at weight 15
    lattice = Lattice(*integers, *scores)
    utterances = [Utterance(str(index), "s", AudioSource(Path()), ("right",)) for index in range(9)]
    lattices = {each.id: lattice for each in utterances[1:]}
    start = SearchSettings(lm_weight=12, word_penalty=0.7)
    search = tuning.WeightSearch(utterances, lexicon, start, TuningSettings())
    trial = search.best(lattices)
    assert trial.search.lm_weight > 15
    assert (trial.search.word_penalty, trial.counts) == (0.7, ErrorCounts(9, deletions=1))
    assert replace(search, settings=TuningSettings(lm_weight=False)).best(lattices).search.lm_weight == 12

    others = [Utterance(name, name, AudioSource(Path()), ("neither",)) for name in "tuv"]
    outvoted = replace(search, utterances=utterances + others)
    lattices |= {each.id: lattice for each in others}
    assert outvoted.best(lattices).search.lm_weight == 12


def test_rescoring_adds_each_arcs_change_of_likelihood():
    rng = np.random.default_rng(0)
    lattice = random_lattice(rng, marked=True)
    marks, count = lattice.marks, int(lattice.marks.state.max()) + 1
    features = rng.normal(size=(lattice.num_frames, 1)).astype(np.float32)
    ones = np.ones((count, 1), np.float32)
    old, new = (
        Gmm(0 * ones[:, 0], ones * rng.random((count, 1), np.float32), ones, (1,) * count) for _ in "ab"
    )
    change = ((features - old.mean.T) ** 2 - (features - new.mean.T) ** 2) / 2
    want = lattice.acoustic.copy()
    for arc in range(lattice.num_arcs):
        runs = slice(*marks.run_offsets[marks.phone_offsets[arc : arc + 2]])
        for offset, state in enumerate(np.repeat(marks.state[runs], marks.length[runs])):
            want[arc] += change[lattice.node_frame[lattice.src[arc]] + offset, state]
    shifted = {"first": features + 1, "second": features}  # the second's frames do not start at 0
    got = Rescorer(dict.fromkeys(shifted, lattice), shifted, old).rescore(new)["second"].acoustic
    np.testing.assert_allclose(got, want, atol=1e-3)


def trials_of(*pairs):
    counts = [ErrorCounts(1000, errors - deletions, deletions) for errors, deletions in pairs]
    return [tuning.Trial(SearchSettings(), (own,), own.errors) for own in counts]


def test_training_stops_when_errors_stop_falling_or_turn_into_deletions():
    falling = trials_of((300, 40), (290, 42), (280, 45))
    assert (tuning.best_iteration(falling), tuning.should_stop(falling)) == (2, False)
    flat = trials_of((300, 40), (290, 40), (290, 40), (295, 40), (291, 40))
    assert (tuning.best_iteration(flat), tuning.should_stop(flat)) == (1, True)
    trading = trials_of((300, 40), (290, 45), (288, 90))
    assert (tuning.best_iteration(trading), tuning.should_stop(trading)) == (1, True)


def test_a_gain_within_chance_does_not_count():
    def trial(errors):
        return tuning.Trial(SearchSettings(), tuple(ErrorCounts(5, count) for count in errors), sum(errors))

    assert tuning.is_better(trial([2, 1] * 20), trial([1, 1] * 20))
    assert not tuning.is_better(trial([2, 0] * 20 + [1]), trial([0, 2] * 20 + [0]))
