import jax
import numpy as np

from mbrjax.padding import pad_like
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import plan_batch
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import enumerate_all, random_example, small_model
from tests.support.mixtures import moments


def test_sampled_risk_and_statistics_approach_the_enumerated_ones():
    model = small_model()
    examples = [random_example(model, seed) for seed in range(3)]
    features = np.concatenate([example.features for example in examples])
    larger = plan_batch(model, 3 * examples, MbrSettings(error="levenshtein"))
    for level in ("phone", "word"):
        settings = MbrSettings(error="levenshtein", level=level, samples=20_000, acoustic_scale=0.02)
        batch = pad_like(plan_batch(model, examples, settings), larger)
        stats = accumulate(model.gmm, batch, settings, key=jax.random.key(0))
        risk, signed, _ = enumerate_all(model, examples, settings)
        count = moments(model.gmm, features, signed)[0]
        np.testing.assert_allclose(stats.risk, risk.sum(), rtol=0.01)
        np.testing.assert_allclose(stats.signed.count, count, atol=0.05 * abs(count).max())
