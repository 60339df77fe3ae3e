from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from mbrjax.risk.examples import Example
from mbrjax.settings.mbr import MbrSettings
from mbrjax.settings.search import SearchSettings
from tests.support.examples import small_model, written_lattice

MODEL = small_model()


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return import_module


def test_steigers_z_is_standard_normal_if_the_correlations_are_equal(load):
    steiger, rng = load("_correlations").steiger, np.random.default_rng(0)
    samples = rng.multivariate_normal([0] * 3, [[1, 0.7, 0.7], [0.7, 1, 0.8], [0.7, 0.8, 1]], (1500, 100))
    found = [steiger(*sample.T) for sample in samples]
    assert np.std([each["z"] for each in found]) == pytest.approx(1, abs=0.06)
    assert np.mean([each["p"] < 0.05 for each in found]) == pytest.approx(0.05, abs=0.02)
    shared, noise = samples[0, :, 0], rng.normal(size=(2, 100))
    assert steiger(shared, shared + 0.2 * noise[0], shared + 2 * noise[1])["z"] > 4


def test_stretches_have_the_errors_of_the_thesis_figures(load):
    def path(*words):
        return written_lattice(MODEL, [(at, at + 1, at, phones) for at, phones in enumerate(words)])

    reference = path([(1, 100), (3, 100)], [(1, 100), (3, 100)])
    hypothesis = path([(1, 80), (4, 120)], [(1, 80), (4, 40), (3, 80)])
    example = Example(np.zeros((400, MODEL.gmm.dim), np.float32), hypothesis, reference)
    stretches = load("_correlations").Stretches(MODEL, [example, example], SearchSettings())
    counts = stretches.levenshtein("phone")
    assert [(each.substitutions, each.insertions) for each in counts] == [(1, 0), (0, 1)] * 2
    settings = MbrSettings(level="phone")
    for error, wanted in {"bae": [1.4, 1.6], "snfe": [1.2, 1], "amsnfe": [1.2, 1], "fe": [120, 40]}.items():
        np.testing.assert_allclose(stretches.approximate(replace(settings, error=error)), wanted * 2, 1e-6)
