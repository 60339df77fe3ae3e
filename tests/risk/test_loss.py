import jax
import numpy as np
import pytest

from mbrjax.acoustic.likelihood import log_likelihoods
from mbrjax.padding import pad_rows, stack
from mbrjax.risk.batch import plan_batch
from mbrjax.risk.loss import lattice_risk
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import enumerate_all, enumerate_criterion, random_example, small_model
from tests.support.mixtures import state_scores

MODEL = small_model()
EXAMPLES = [random_example(MODEL, seed) for seed in range(2)]


@pytest.mark.parametrize("settings", [MbrSettings(), MbrSettings(criterion="mmi", boundaries="free")])
def test_gradients_under_vmap_match_enumeration(settings):
    batches = stack([plan_batch(MODEL, [example], settings) for example in EXAMPLES])
    scores = stack([state_scores(MODEL.gmm, example.features) for example in EXAMPLES])
    loss = jax.value_and_grad(lambda scores, batch: 2 * lattice_risk(scores, batch, settings))
    for example, risk, gradient in zip(EXAMPLES, *jax.jit(jax.vmap(loss))(scores, batches), strict=True):
        want, signed, _ = enumerate_criterion(MODEL, example, settings)
        np.testing.assert_allclose(risk, 2 * want, rtol=1e-4)
        np.testing.assert_allclose(
            gradient, pad_rows(-2 * settings.acoustic_scale * signed, len(gradient)), atol=1e-5
        )


def test_the_gradient_through_a_gmm_is_the_slope_of_the_enumerated_risk():
    settings = MbrSettings()
    batch = plan_batch(MODEL, EXAMPLES, settings)
    gradient = jax.jit(
        jax.grad(lambda gmm: lattice_risk(log_likelihoods(gmm, batch.features), batch, settings))
    )
    direction = np.random.default_rng(0).normal(size=MODEL.gmm.mean.shape)
    moved = [
        type(MODEL)(MODEL.gmm.replace(mean=MODEL.gmm.mean + h * direction), MODEL.hmms) for h in (1e-4, -1e-4)
    ]
    up, down = (enumerate_all(model, EXAMPLES, settings)[0].sum() for model in moved)
    np.testing.assert_allclose((gradient(MODEL.gmm).mean * direction).sum(), (up - down) / 2e-4, rtol=1e-3)
    with pytest.raises(ValueError, match="a row for each"):
        lattice_risk(np.zeros((3, 13)), batch, settings)
