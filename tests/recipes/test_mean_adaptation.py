from dataclasses import replace

import numpy as np
import pytest

from mbrjax.estimate.affine import identity
from mbrjax.features.transforms import apply_transform
from mbrjax.recipes.training.mean_adaptation import MeanAdapter, MeansState
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.risk.batch import Example
from mbrjax.risk.errors import Labels, label_errors
from mbrjax.settings.adapt import AdaptSettings
from tests.support.examples import small_model, written_lattice
from tests.support.mixtures import moments
from tests.support.speakers import draw_frames, planted_transform, spoken_examples

MODEL = small_model()
PLANTED = planted_transform(np.random.default_rng(3), size=0.3)
VOICE = MODEL.gmm.replace(mean=apply_transform(MODEL.gmm.mean, PLANTED))
SPEAKERS = [spoken_examples(MODEL, VOICE, range(20)), spoken_examples(MODEL, MODEL.gmm, range(20, 40))]


def adapt(speakers, state=None, **changes):
    adapter = MeanAdapter(MODEL, AdaptSettings(**{"classes": 2, "min_frames": 50, **changes}), 0.3)
    states = list(adapter.iterate(adapter.plan(speakers), state))
    return states, [adapter.transform(states[-1], speaker) for speaker in range(len(speakers))]


def reading(phones, frames=30):
    path = written_lattice(MODEL, [(0, 1, 0, [(phone, frames) for phone in phones])])
    return Example(draw_frames(np.random.default_rng(0), VOICE, path.frame_states()), path, path)


def test_mllr_recovers_a_planted_transform_and_no_speaker_s_failure_stops_it():
    good, brief = reading([0, 1, 2, 3] * 1000, frames=3), reading([1, 2] * 2)
    extreme = replace(brief, features=brief.features * 1e30)
    speakers = [[good], [brief], [reading([0] * 50)], [extreme]]
    _, (full, bias, silent, broken) = adapt(
        speakers, method="mllr", classes=1, min_frames=1000, iterations=30
    )
    np.testing.assert_allclose(full.means[0], PLANTED, atol=0.08)
    assert full.notes == ("full MLLR in 1 class",)
    assert bias.notes == ("fell back to bias-only MLLR (only 120 frames of speech) in 1 class",)
    np.testing.assert_array_equal(bias.means[0, :, :3], np.eye(3))
    assert silent.means is None and silent.notes[0].startswith("fell back to no MLLR")
    assert broken.means is None and "not finite" in broken.notes[0]


@pytest.mark.parametrize("from_mllr", [False, True])
def test_mbrlr_lowers_each_speaker_s_risk_even_when_d_is_too_small(from_mllr):
    for e in 2.0, 0.01:
        states, _ = adapt(SPEAKERS, method="mbrlr", from_mllr=from_mllr, iterations=8, E=e, tau=0.0)
        risk = states[-1].risk[4 * from_mllr :]
        assert (np.diff(risk, axis=0) <= 1e-6).all() and (risk[-1] < 0.9 * risk[0]).all()


def test_mbrlr_with_a_large_tau_is_mllr():
    _, smoothed = adapt(SPEAKERS, method="mbrlr", from_mllr=False, iterations=4, tau=1e5)
    for got, want in zip(smoothed, adapt(SPEAKERS, method="mllr")[1], strict=True):
        np.testing.assert_allclose(got.means, want.means, atol=1e-3)


def test_confidences_weight_the_occupancies_that_choose_the_classes():
    doubted = [
        [replace(each, confidence=np.full(len(each.features), 0.001)) for each in own] for own in SPEAKERS
    ]
    states, transforms = adapt(doubted, method="mbrlr", iterations=1)
    assert [each.means for each in transforms] == [None, None]
    assert (states[-1].transforms == identity(3)).all()


def test_map_weighs_the_frames_against_the_prior_mean():
    states, transforms = adapt(SPEAKERS, method="map", from_mllr=False, map_tau=7.0, iterations=2)
    frames = np.concatenate([each.features for each in SPEAKERS[0]])
    weight = np.eye(MODEL.gmm.num_states)[
        np.concatenate([each.reference.frame_states() for each in SPEAKERS[0]])
    ]
    before = MODEL.gmm.replace(mean=MODEL.gmm.mean + states[0].shift[0])
    count, first, _ = moments(before, frames, weight)
    want = (first + count[:, None] * before.mean + 7 * MODEL.gmm.mean) / (count[:, None] + 7)
    np.testing.assert_allclose(transforms[0].adapt_gmm(MODEL.gmm).mean, want, atol=1e-4)


def test_resuming_from_a_checkpoint_changes_nothing(tmp_path):
    states, _ = adapt(SPEAKERS, method="mbrlr", iterations=3)
    Checkpoints(tmp_path, MeansState).save(5, states[4])
    resumed, _ = adapt(SPEAKERS, Checkpoints(tmp_path, MeansState).latest(), method="mbrlr", iterations=3)
    assert len(resumed) == 2
    np.testing.assert_array_equal(resumed[-1].transforms, states[-1].transforms)


def test_confidences_weight_errors_as_in_the_thesis_s_figure_8_3():
    start, end = np.array([0, 80, 120]), np.array([80, 120, 170])
    reference, hypothesis = Labels(np.array([0, 1, 2]), start, end), Labels(np.array([0, 3, 4]), start, end)
    confidence = np.repeat([0.8, 0.2, 0.9], end - start)
    forms = np.ones(170), 1.0 * (confidence >= 0.5), confidence
    totals = [label_errors(hypothesis, reference, confidence=form).sum() for form in forms]
    np.testing.assert_allclose(totals, [2.0, 1.0, 1.1], rtol=1e-4)
