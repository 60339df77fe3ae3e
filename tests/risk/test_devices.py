"""What an accelerator needs: float32 on long utterances, and sharding."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from mbrjax.padding import pad_like, stack
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import plan_batch, plan_batches
from mbrjax.risk.sharded import deal_batches, sum_sharded
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import enumerate_all, random_example, small_model

MODEL = small_model()


@pytest.mark.parametrize("boundaries", ["held", "free"])
def test_float32_holds_on_ten_minutes(boundaries):
    example = random_example(MODEL, 0, nodes=8600, extra_arcs=12_000)
    example = replace(example, features=3 * example.features + 1)
    settings = MbrSettings(boundaries=boundaries, lm_scale=3, error="fe")
    assert len(example.features) >= 60_000
    single = jax.device_get(accumulate(MODEL.gmm, plan_batch(MODEL, [example], settings), settings))
    with jax.enable_x64(True):
        model = replace(MODEL, gmm=jax.tree.map(np.float64, MODEL.gmm))
        double = jax.device_get(accumulate(model.gmm, plan_batch(model, [example], settings), settings))
    assert single.failures == 0 and double.risk.dtype == np.float64
    # The sum of K at a frame should be 0, but drifts to 1e-5 by rounding, and 60,000 frames add that up.
    for got, want in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(got, want, atol=3e-4 * abs(want).max())


@pytest.mark.parametrize("devices", [2, 4])
def test_a_small_corpus_is_cut_into_a_batch_for_each_device(devices):
    examples = [random_example(MODEL, seed) for seed in range(9)]
    batches = list(plan_batches(MODEL, examples, MbrSettings(), devices=devices))
    frames = [batch.summary().frames for batch in batches]
    assert len(frames) == devices and sum(frames) == sum(len(each.features) for each in examples)
    assert max(frames) - min(frames) <= max(len(each.features) for each in examples)


def test_the_sharded_sum_equals_enumeration():
    examples, settings = [random_example(MODEL, seed) for seed in range(3)], MbrSettings()
    batches = [plan_batch(MODEL, [example], settings) for example in examples]
    largest = jax.tree.map(lambda leaf: leaf[0], stack(batches))
    stats = sum_sharded(MODEL.gmm, deal_batches(pad_like(each, largest) for each in batches), settings)
    np.testing.assert_allclose(stats.risk, enumerate_all(MODEL, examples, settings)[0].sum(), rtol=1e-4)
