"""Each device kernel against what one core can do: its matrix-product rate, and its memory bandwidth.

Operations are the useful multiplications and additions, without padding or exponentials. Bytes are those of
a kernel's inputs and outputs, each counted once.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _bench_speed import planned, read_bench
from _timing import Row, Rows, use_one_core, warm

from mbrjax.acoustic.likelihood import score_frames
from mbrjax.acoustic.pairs import pair_statistics, score_pairs, slice_gmm
from mbrjax.estimate.ebw import ebw_update
from mbrjax.lattice.forward_backward import forward_backward
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.criteria import Criterion, score_arcs
from mbrjax.settings.mbr import MbrSettings

MATRIX_SIZE = 1536
STREAM_BYTES = 256 << 20  # well beyond the caches
DENSE_FRAMES = 8192


def _peaks() -> tuple[Row, Row]:
    matrix = jax.device_put(np.ones((MATRIX_SIZE, MATRIX_SIZE), np.float32))
    product = warm(lambda: jnp.matmul(matrix, matrix, precision="highest"))
    source, target = (np.ones(STREAM_BYTES, np.uint8) for _ in range(2))
    copy = warm(lambda: np.copyto(target, source), repeats=3)
    return (
        product | {"gflops": 2 * MATRIX_SIZE**3 / product["cpu_s"] / 1e9},
        copy | {"gb_per_s": 2 * STREAM_BYTES / copy["cpu_s"] / 1e9},
    )


def measure(args: argparse.Namespace) -> Rows:
    """Time the kernels one by one on the first batch of the benchmark set."""
    use_one_core()
    product, copy = _peaks()

    def rated(function: Callable[..., Any], *arguments: Any, operations: float = 0) -> Row:
        row = warm(lambda: function(*arguments))
        moved = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves((arguments, function(*arguments))))
        row["share_of_bandwidth"] = moved / row["cpu_s"] / 1e9 / copy["gb_per_s"]
        if operations:
            row["share_of_product_rate"] = operations / row["cpu_s"] / 1e9 / product["gflops"]
        return row

    model, examples = read_bench(args.bench)
    settings, gmm = MbrSettings(error="snfe", boundaries="held", prior="ml"), model.gmm
    plan = planned(model, examples, settings)[0]
    slots = np.unique(np.concatenate([plan.reference_slot, *(each.slot for each in plan.segments)]))
    pair_state = np.repeat(plan.tiles.state, plan.tiles.frame.shape[1])[slots[slots >= 0]]
    per_pair = 4 * gmm.dim * int(np.array(gmm.sizes)[pair_state].sum())  # two products of `dim` terms each

    batch, criterion = jax.device_put(plan), Criterion.of(settings)
    sparse = jax.jit(slice_gmm)(gmm), batch.features, batch.tiles
    score, arcs = jax.jit(score_pairs), jax.jit(lambda *given: score_arcs(*given).score)
    pairs = score(*sparse)
    segments = batch.replace(features=None), pairs.log_likelihood, criterion
    weights = [jnp.ones_like(pairs.log_likelihood)]
    frames = np.asarray(plan.features[:DENSE_FRAMES])
    dense = 4 * gmm.dim * gmm.num_gaussians * len(frames)
    return {
        "core: matrix product": product,
        "core: memory copy": copy,
        "kernel: dense likelihoods": rated(score_frames, gmm, frames, operations=dense)
        | {"frames": len(frames)},
        "kernel: pairs' likelihoods": rated(score, *sparse, operations=per_pair),
        "kernel: arcs' scores": rated(arcs, *segments),
        "kernel: forward-backward": rated(forward_backward, batch.lattice, arcs(*segments), batch.error),
        "kernel: pairs' statistics": rated(
            jax.jit(pair_statistics), *sparse, pairs, weights, operations=per_pair
        ),
        "kernel: update": rated(ebw_update, gmm, accumulate(gmm, batch, settings), settings),
    }
