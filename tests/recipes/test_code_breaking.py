"""Words whose telling feature the first pass ignores, so that only a classifier can part them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, log_expit

from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.lattice.confusions import Confusion
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.pinch import pinch
from mbrjax.recipes.run.code_breaking import pinched_example
from mbrjax.recipes.training.code_breaker import Pinched, voted_words, without_fillers
from mbrjax.recipes.training.code_diagnostics import Diagnostics, truth_ids
from mbrjax.recipes.training.pair_training import WordModels, choose_pairs, train_code_breaker
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import plan_batch
from mbrjax.search.marking import Marker
from mbrjax.settings.codebreak import CodeBreakSettings
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import arc_alignment, small_model, written_lattice
from tests.support.mixtures import assert_moments, moments, state_scores
from tests.support.pinching import NINE, OH, PRIMARY, A, B, E, J, K, V, example_lattice, lattice_of_strings

MODEL = small_model()
SPELLINGS = {"bee": "b", "see": "c", "abbey": "a b", "sea": "c", "um": "a"}
LEXICON = Lexicon(tuple(Pronunciation(w, tuple(p.split())) for w, p in SPELLINGS.items()), outputs={"um": ""})
BEE, SEE, ABBEY, SEA, UM = range(5)
RIVAL = {BEE: SEE, SEE: BEE, ABBEY: SEA, SEA: SEE}


def utterance(rng, name, features, *, training):
    """Return the truth, and a pinched lattice whose posteriors are right two times in three."""
    truth, lengths = rng.choice(4, 6, p=[0.35, 0.35, 0.15, 0.15]).tolist(), rng.integers(6, 12, 6)
    slope = np.concatenate([np.linspace(-1, 1, n) * (-1) ** w for w, n in zip(truth, lengths, strict=True)])
    features[name] = (rng.normal(size=(len(slope), 3)) + slope[:, None] * [1.5, 0, 0]).astype(np.float32)
    slots = [{(w,): p, (RIVAL[w],): 1 - p} for w, p in zip(truth, rng.uniform(0.35, 0.8, 6), strict=True)]
    words = truth if training else [max(slot, key=slot.get)[0] for slot in slots]
    arcs = [(at, at + 1, word, [(3 + (word != BEE), lengths[at])]) for at, word in enumerate(words)]
    return truth, Pinched(name, written_lattice(MODEL, arcs), slots)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"examples": "transcripts", "mllr": True, "machine": "svm", "vote": "product", "margin": 1},
        {"procedure": "large", "max_examples": 100},
    ],
)
def test_voting_removes_errors_and_leaves_other_slots_alone(changes, caplog):
    rng, features, settings = np.random.default_rng(0), {}, CodeBreakSettings(share=0.5, **changes)
    training = [utterance(rng, f"train{n}", features, training=True)[1] for n in range(60)]
    pairs = choose_pairs(training, LEXICON, settings)
    assert pairs == [(BEE, SEE), (ABBEY, SEA)]  # and not the homophones
    assert choose_pairs(training, LEXICON, replace(settings, min_count=100)) == pairs[:1]
    models = WordModels(training, features, MODEL.hmms.phones, settings)
    breaker = train_code_breaker(models, [(BEE, SEE), (BEE, UM)], LEXICON, settings)
    assert list(breaker.by_pair) == [(BEE, SEE)] and "bee/um" in caplog.text
    assert breaker.classifiers[0].examples <= settings.max_examples

    before = after = 0
    for n in range(30):
        truth, pinched = utterance(rng, f"test{n}", features, training=False)
        opinions = breaker.consult(pinched, features[pinched.name])
        first, second = np.array([pinched.path.words, voted_words(pinched, opinions, settings)])
        contested = np.isin(truth, [BEE, SEE])
        assert (first == second)[~contested].all()
        assert voted_words(pinched, opinions, CodeBreakSettings(weight=1)) == pinched.path.words
        before, after = before + (first != truth)[contested].sum(), after + (second != truth)[contested].sum()
    assert before > 30 and after < before / 3


@pytest.mark.parametrize(
    ("truth", "kinds", "oracle"),
    [
        ([OH, J, NINE, B], (0, 1, 1), [0, 0, 0, 0, 0, 1]),
        ([OH, K, NINE, V], (1, 0, 1), [0, 0, 0, 1, 1, 2]),
        ([OH, J, NINE, V], (0, 0, 2), [1, 0, 0, 0, 0, 2]),
        ([OH, A, NINE, B, E], (0, 2, 0), [0, 0, 1, 1, 1, 1]),
    ],
)
def test_diagnostics_and_an_oracle_classifier(truth, kinds, oracle):
    lattice, settings, diagnostics = example_lattice(), CodeBreakSettings(weight=0), Diagnostics()
    slots = pinch(lattice, arc_scores(lattice, 1.0), PRIMARY)
    pinched = Pinched("u", lattice_of_strings({tuple(PRIMARY): 1}), slots)
    opinions = {each: float(truth[each.slot] != each.rival) for each in pinched.confusions(settings)}
    diagnostics.add(truth, lattice, pinched, opinions, settings)
    report = diagnostics.as_dict()
    assert (report["CPERR"], report["MAPCOR"], report["MAPERR"]) == kinds
    assert list(report["oracle_wer"].values()) == [100 * errors / len(truth) for errors in oracle]
    first, second = (
        np.not_equal(w, truth[:4]).sum() for w in (PRIMARY, voted_words(pinched, opinions, settings))
    )
    assert first - second == report["MAPERR"]


def test_fillers_are_silence_and_unlisted_words_match_nothing():
    assert without_fillers(LEXICON, lattice_of_strings({(BEE, UM, SEA): 1})).word.tolist() == [
        BEE,
        NO_WORD,
        SEA,
    ]
    assert truth_ids(LEXICON, ["um", "see", "zebra"]) == [SEE, -2]


def test_pinched_mmi_is_the_log_sigmoid_of_each_pair():
    arcs = [(0, 1, BEE, [(3, 5)]), (1, 2, SEE, [(4, 4)]), (2, 3, SEE, [(4, 6)])]
    features = np.random.default_rng(1).normal(size=(15, 3)).astype(np.float32)
    scores, lexicon = (
        state_scores(MODEL.gmm, features),
        replace(LEXICON, pronunciations=LEXICON.pronunciations[:2]),
    )
    pinched = Pinched("u", written_lattice(MODEL, arcs), [])
    confusions = [Confusion(0, BEE, SEE, 0.5), Confusion(2, SEE, BEE, 0.5)]
    states = MODEL.hmms.states.copy()
    states[4, :3] = 3, 6, 8
    model = replace(MODEL, hmms=replace(MODEL.hmms, states=states))
    example = pinched_example(Marker(model.hmms, lexicon), scores, features, pinched, confusions)
    lattice, risk, weight = example.lattice, 0.0, 0.0
    for start, word in ((0, BEE), (9, SEE)):
        here = np.flatnonzero((lattice.node_frame[lattice.src] == start) & (lattice.word != NO_WORD))
        true, rival = (
            arc_alignment(model, scores, lattice, here[lattice.word[here] == w][0], "held")
            for w in (word, RIVAL[word])
        )
        risk -= log_expit(0.3 * (true[0] - rival[0]))
        weight += expit(0.3 * (rival[0] - true[0])) * (true[1] - rival[1])
    settings = MbrSettings(criterion="mmi", acoustic_scale=0.3)
    stats = accumulate(model.gmm, plan_batch(model, [example], settings), settings)
    assert stats.risk == pytest.approx(risk, rel=1e-4)
    assert_moments(stats.signed, moments(model.gmm, features, weight))
