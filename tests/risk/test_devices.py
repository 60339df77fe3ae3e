"""What an accelerator needs: float32 on long utterances, lowering, and sharding."""

import re
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from mbrjax.acoustic.likelihood import log_likelihoods
from mbrjax.acoustic.pairs import accumulate_frames, plan_frames
from mbrjax.estimate.ebw import ebw_update
from mbrjax.padding import stack
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import plan_batch
from mbrjax.risk.errors import amsnfe, bae, label_errors, msnfe
from mbrjax.risk.levels import Labeller
from mbrjax.risk.loss import lattice_risk
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import enumerate_all, random_example, small_model

MODEL = small_model()
EXAMPLE = random_example(MODEL, 0)
SETTINGS = [
    MbrSettings(split="transition", d_rule="kaldi", criterion="bmmi", prior="map"),
    MbrSettings(boundaries="free", error="levenshtein", prior="mmi"),
]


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
    for got, want in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(got, want, atol=5e-5 * abs(want).max())


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    code = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert "f64" not in code and "callback" not in code
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", code))


@pytest.mark.parametrize("settings", SETTINGS)
def test_training_lowers_for_accelerators(settings):
    def step(gmm, batch):
        gradient = jax.grad(lattice_risk)(log_likelihoods(gmm, batch.features), batch, settings)
        return ebw_update(gmm, accumulate(gmm, batch, settings), settings), gradient

    assert_lowers(step, MODEL.gmm, plan_batch(MODEL, [EXAMPLE], settings))


def test_errors_and_ml_statistics_lower_for_accelerators():
    labels, states = (
        Labeller(MODEL, None)(EXAMPLE.reference, "phone").labels,
        EXAMPLE.reference.frame_states(),
    )
    nodes = np.arange(len(labels.label))
    assert_lowers(partial(label_errors, error=bae), labels, labels)
    assert_lowers(msnfe, labels, stack([labels]))
    assert_lowers(amsnfe, labels, labels, nodes, nodes + 1)
    assert_lowers(
        accumulate_frames, MODEL.gmm, plan_frames(MODEL.gmm, EXAMPLE.features, np.arange(len(states)), states)
    )


@pytest.mark.parametrize("settings", [MbrSettings(), *SETTINGS])
def test_stacked_batches_are_summed_by_psum(settings):
    devices = jax.devices()[:2]
    examples = [random_example(MODEL, seed) for seed in range(len(devices))]
    batches = stack([plan_batch(MODEL, [example], settings) for example in examples])

    @jax.jit
    @jax.shard_map(
        mesh=Mesh(devices, "data"),
        in_specs=(PartitionSpec(), PartitionSpec("data")),
        out_specs=PartitionSpec(),
    )
    def sharded(gmm, batches):
        return jax.lax.psum(accumulate(gmm, jax.tree.map(lambda leaf: leaf[0], batches), settings), "data")

    assert jax.eval_shape(sharded, MODEL.gmm, batches).denominator.shape == (MODEL.gmm.num_gaussians,)
    if settings == MbrSettings():
        want = enumerate_all(MODEL, examples, settings)[0].sum()
        np.testing.assert_allclose(sharded(MODEL.gmm, batches).risk, want, rtol=1e-4)
