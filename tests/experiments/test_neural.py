from importlib import import_module
from pathlib import Path

import jax
import numpy as np

from mbrjax.acoustic.likelihood import log_likelihoods
from mbrjax.risk.batch import plan_batch
from mbrjax.risk.loss import lattice_risk
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import random_example, small_model


def test_the_gradient_from_statistics_is_that_of_the_loss(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    neural, model, settings = import_module("neural"), small_model(), MbrSettings(acoustic_scale=0.3)
    batch = plan_batch(model, [random_example(model, seed) for seed in range(2)], settings)
    offsets = tuple(0.1 * np.random.default_rng(0).normal(size=(2, *model.gmm.mean.shape)).astype(np.float32))

    def risk(offsets):
        return lattice_risk(
            log_likelihoods(neural.moved(model.gmm, offsets), batch.features), batch, settings
        )

    want = jax.jit(jax.grad(risk))(offsets)
    assert np.abs(want).max() > 0.01
    np.testing.assert_allclose(neural.risk_gradient(model.gmm, offsets, batch, settings), want, atol=1e-4)
