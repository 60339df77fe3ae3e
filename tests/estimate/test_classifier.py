from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.fft
from jax.test_util import check_grads

from mbrjax.estimate.classifier import ClassifierTrainer, Learning, cross_entropy, principal_components
from mbrjax.features.network import Classifier, classify, trap_basis, windows_of
from mbrjax.features.transforms import apply_transform
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.settings.bottleneck import BottleneckSettings

SETTINGS = BottleneckSettings(
    context=2, coefficients=5, layers=1, width=32, dim=3, epochs=8, batch=32, learning_rate=0.01
)


@pytest.fixture(scope="module")
def utterances():
    """The class is in the sign of one band two frames ahead, and of another now."""
    rng = np.random.default_rng(0)
    bands = [rng.normal(size=(frames, 3)).astype(np.float32) for frames in (1, 300, 700, 900)]
    return [
        (own, 2 * (own[np.minimum(np.arange(len(own)) + 2, len(own) - 1), 0] > 0) + (own[:, 1] > 0))
        for own in bands
    ]


def trained(trainer, learning):
    while len(learning.accuracy) < trainer.epochs:
        learning = trainer.epoch(learning)
    return learning


@pytest.fixture(scope="module")
def trainer(utterances):
    return ClassifierTrainer(utterances, 4, SETTINGS)


@pytest.fixture(scope="module")
def classifier(trainer):
    return trained(trainer, trainer.start()).classifier


@pytest.mark.parametrize("frames", [1, 40])
def test_trap_dct_equals_a_loop_over_scipy(frames):
    bands = np.random.default_rng(0).normal(size=(frames, 19))
    got = windows_of(bands, 31) @ trap_basis(31, 25)
    for time, band in np.ndindex(frames, 19):
        trajectory = bands[np.clip(np.arange(time - 15, time + 16), 0, frames - 1), band]
        want = scipy.fft.dct(np.hamming(31) * trajectory, norm="ortho")[:25]
        np.testing.assert_allclose(got[time, band], want, atol=1e-5)


def test_it_learns_from_context_and_takes_utterances_of_any_length(utterances, classifier):
    bands, labels = utterances[2]
    assert (classify(Classifier.logits, classifier, bands).argmax(1) == labels).mean() > 0.85
    for frames in (0, 1, 256, 257):
        assert classify(Classifier.bottleneck, classifier, bands[:frames]).shape == (frames, 3)
    whole = classifier.log_likelihoods(windows_of(bands, 5))
    np.testing.assert_allclose(classify(Classifier.log_likelihoods, classifier, bands), whole, atol=1e-4)


def test_gradients_match_finite_differences(utterances, classifier):
    bands, labels = utterances[1]
    with jax.enable_x64(True):
        exact = jax.tree.map(lambda leaf: leaf.astype(np.float64), classifier)
        windows = windows_of(bands[:20].astype(np.float64), 5)
        loss = jax.jit(lambda own: cross_entropy(replace(exact, parameters=own), windows, labels[:20])[0])
        check_grads(loss, (exact.parameters,), order=1, modes=["rev"], eps=1e-6)


def test_training_resumes_from_a_checkpoint(trainer, classifier, tmp_path):
    checkpoints = Checkpoints(tmp_path, Learning)
    checkpoints.save(1, trainer.epoch(trainer.start()))
    resumed = trained(trainer, checkpoints.latest()).classifier
    jax.tree.map(np.testing.assert_array_equal, resumed, classifier)


def test_a_foreign_network_keeps_all_but_its_output_layer(utterances, classifier):
    halves = [(bands, labels % 2) for bands, labels in utterances]
    trainer = ClassifierTrainer(halves, 2, BottleneckSettings(batch=32, learning_rate=0.02), classifier)
    start = trainer.start()
    for layer in ("hidden_0", "bottleneck"):
        jax.tree.map(
            np.testing.assert_array_equal, start.classifier.parameters[layer], classifier.parameters[layer]
        )
    retrained = trained(trainer, start)
    assert len(retrained.accuracy) == 1
    assert (
        classify(Classifier.logits, retrained.classifier, halves[2][0]).argmax(1) == halves[2][1]
    ).mean() > 0.9


def test_principal_components_are_uncorrelated_and_survive_a_constant():
    rng = np.random.default_rng(0)
    sample = 3 + rng.normal(size=(500, 4)) @ rng.normal(size=(4, 4))
    rotated = apply_transform(sample, principal_components(sample))
    np.testing.assert_allclose(rotated.T @ rotated / 500, np.eye(4), atol=1e-4)
    assert np.isfinite(principal_components(np.ones((9, 2)))).all()
