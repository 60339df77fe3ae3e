from dataclasses import replace

import jax
import numpy as np
import pytest

from mbrjax.padding import pad_like
from mbrjax.risk.accumulate import accumulate, utterance_risks
from mbrjax.risk.batch import plan_batch, plan_batches
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import arc_phones, enumerate_all, random_example, roomy_batch, small_model
from tests.support.lattices import enumerate_paths
from tests.support.mixtures import assert_moments, moments, state_scores

MODEL = small_model()
EXAMPLES = [random_example(MODEL, seed) for seed in range(4)]
FEATURES = np.concatenate([example.features for example in EXAMPLES])
REFERENCE = np.eye(13)[np.concatenate([example.reference.frame_states() for example in EXAMPLES])]


def assert_matches_enumeration(examples, settings, model=MODEL, tolerance=2e-4):
    batch = roomy_batch(model, examples, settings)
    stats = accumulate(model.gmm, batch, settings)
    risk, signed, negative = enumerate_all(model, examples, settings)
    scale = settings.error_scale or 1
    assert stats.failures == 0 and stats.frames == len(FEATURES)
    np.testing.assert_allclose(stats.risk, risk.sum(), rtol=tolerance)
    assert_moments(stats.signed, moments(model.gmm, FEATURES, scale * signed), tolerance)
    if settings.level != "word":  # which joins arcs to their pauses, and so splits K by sign elsewhere
        denominator = moments(model.gmm, FEATURES, scale * negative)[0]
        np.testing.assert_allclose(stats.denominator, denominator, rtol=tolerance, atol=tolerance)
    return stats


@pytest.mark.parametrize(
    ("boundaries", "criterion"), [("held", "mbr"), ("free", "mbr"), ("held", "mmi"), ("held", "bmmi")]
)
@pytest.mark.parametrize("transitions_in_lm", [False, True])
def test_statistics_match_enumeration(boundaries, criterion, transitions_in_lm):
    examples = [replace(e, lattice=replace(e.lattice, transitions_in_lm=transitions_in_lm)) for e in EXAMPLES]
    stats = assert_matches_enumeration(
        examples, MbrSettings(boundaries=boundaries, criterion=criterion, prior="ml")
    )
    assert_moments(stats.ml, moments(MODEL.gmm, FEATURES, REFERENCE))


@pytest.mark.parametrize("level", ["word", "phone", "model", "state", "mixture"])
@pytest.mark.parametrize("error", ["snfe", "bae", "fe", "rnfe", "hnfe"])
def test_every_error_at_every_level(level, error):
    settings = MbrSettings(level=level, error=error, error_scale=0.5, acoustic_scale=0.2, lm_scale=1)
    assert_matches_enumeration(EXAMPLES, settings, tolerance=5e-4)


def test_float64_is_exact():
    with jax.enable_x64(True):
        assert_matches_enumeration(
            EXAMPLES, MbrSettings(boundaries="free", criterion="bmmi"), small_model(np.float64), 1e-9
        )


def test_confidences_weight_errors_and_ml_counts():
    rng = np.random.default_rng(0)
    examples = [replace(example, confidence=rng.random(len(example.features))) for example in EXAMPLES]
    stats = assert_matches_enumeration(examples, MbrSettings(prior="ml"))
    confidence = np.concatenate([example.confidence for example in examples])
    assert_moments(stats.ml, moments(MODEL.gmm, FEATURES, confidence[:, None] * REFERENCE))


def test_the_mmi_prior_gathers_mmi_statistics_beside_the_risks():
    examples = [
        replace(e, numerator=e.lattice.take(np.union1d(*enumerate_paths(e.lattice)[:2]))) for e in EXAMPLES
    ]
    stats = assert_matches_enumeration(examples, MbrSettings(prior="mmi"))
    _, signed, negative = enumerate_all(MODEL, examples, MbrSettings(criterion="mmi"))
    assert_moments(stats.mmi, moments(MODEL.gmm, FEATURES, signed))
    np.testing.assert_allclose(stats.mmi_denominator, moments(MODEL.gmm, FEATURES, negative)[0], atol=1e-4)


def test_kaldi_nets_weights_for_each_frame_and_transition():
    example = random_example(MODEL, 2, phones=2, extra_arcs=12)
    lattice, settings = example.lattice, MbrSettings(split="transition", prior="previous", criterion="mmi")
    scores, net = state_scores(MODEL.gmm, example.features), {}
    for side, sign in (lattice, -1), (example.reference, 1):
        paths = []
        for path in enumerate_paths(side):
            score, taken = settings.lm_scale * (side.lm + side.pronunciation)[path].sum(), []
            for phone, start, steps in (phone for arc in path for phone in arc_phones(side, arc)):
                states, matrix = (
                    MODEL.hmms.states[phone],
                    MODEL.hmms.log_transitions[MODEL.hmms.matrix_of[phone]],
                )
                acoustic = (
                    matrix[[-1, *steps], [*steps, -1]].sum()
                    + scores[start + np.arange(len(steps)), states[steps]].sum()
                )
                score += settings.acoustic_scale * acoustic
                for t, step in enumerate(steps):
                    target = step if t and steps[t - 1] == step else [*steps[t:][steps[t:] != step], -1][0]
                    taken.append((start + t, states[step], phone, step, target))
            paths.append((score, taken))
        total = np.logaddexp.reduce([score for score, _ in paths])
        for score, taken in paths:
            for key in taken:
                net[key] = net.get(key, 0) + sign * np.exp(score - total)
    negative = np.zeros_like(scores)
    for key, weight in net.items():
        negative[key[:2]] += max(-weight, 0)
    stats = accumulate(MODEL.gmm, plan_batch(MODEL, [example], settings), settings)
    np.testing.assert_allclose(
        stats.denominator, moments(MODEL.gmm, example.features, negative)[0], atol=1e-4
    )
    assert stats.ml is None and stats.denominator.sum() < 0.95 * len(scores)


@pytest.mark.parametrize("boundaries", ["held", "free"])
def test_padding_and_batch_size_change_nothing(boundaries):
    settings = MbrSettings(boundaries=boundaries)
    whole = roomy_batch(MODEL, EXAMPLES, settings)
    parts = [
        pad_like(part, whole) for part in plan_batches(MODEL, EXAMPLES, replace(settings, batch_frames=1))
    ]
    got = sum(accumulate(MODEL.gmm, part, settings) for part in parts)
    for one, other in zip(*map(jax.tree.leaves, (got, accumulate(MODEL.gmm, whole, settings))), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_an_utterance_that_fails_is_counted_and_left_out():
    broken = replace(EXAMPLES[1].lattice, lm=np.full_like(EXAMPLES[1].lattice.lm, -np.inf))
    batch = roomy_batch(
        MODEL, [EXAMPLES[0], replace(EXAMPLES[1], lattice=broken), *EXAMPLES[2:]], MbrSettings()
    )
    stats = accumulate(MODEL.gmm, batch, MbrSettings())
    risk = enumerate_all(MODEL, EXAMPLES, MbrSettings())[0] * [1, 0, 1, 1]
    assert stats.failures == 1 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(stats))
    np.testing.assert_allclose(utterance_risks(MODEL.gmm, batch, MbrSettings())[:4], risk, rtol=1e-4)
