from dataclasses import replace

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from mbrjax.lattice.forward_backward import forward_backward
from mbrjax.lattice.padded import STEP_ARCS, pad_lattices
from mbrjax.lattice.paths import arc_posteriors
from mbrjax.padding import pad_rows, stack
from tests.support.lattices import enumerate_paths, random_lattice


def roomy(lattice):
    return jax.tree.map(lambda leaf: pad_rows(leaf, 32), pad_lattices(lattice))


@given(st.integers(0, 10**6), st.integers(2, 8), st.integers(0, 12))
def test_all_results_match_path_enumeration(seed, nodes, extra_arcs):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng, nodes=nodes, extra_arcs=extra_arcs, marked=False)
    score, error = 3 * rng.normal(size=(2, 32))  # padding holds junk on purpose
    on_path = np.array([np.isin(np.arange(32), path) for path in enumerate_paths(lattice)])
    posterior, path_error = softmax(on_path @ score), on_path @ error
    with jax.enable_x64(True):
        paths = jax.device_get(forward_backward(roomy(lattice), score, error))
    assert paths.consistent.tolist() == [True] + 31 * [False]
    np.testing.assert_allclose(paths.log_total[0], logsumexp(on_path @ score), atol=1e-10)
    np.testing.assert_allclose(paths.mean_error[0], posterior @ path_error, atol=1e-10)
    np.testing.assert_allclose(paths.posterior, posterior @ on_path, atol=1e-10)
    weight = (posterior * (posterior @ path_error - path_error)) @ on_path
    np.testing.assert_allclose(paths.weight, weight, atol=1e-10)


def test_k_is_minus_the_derivative_of_the_risk():
    rng = np.random.default_rng(0)
    lattice, (score, error, direction) = roomy(random_lattice(rng)), rng.normal(size=(3, 32)).astype("f")
    paths, slope = jax.jvp(lambda score: forward_backward(lattice, score, error), [score], [direction])
    np.testing.assert_allclose(slope.mean_error[0], -paths.weight @ direction, atol=1e-5)


def test_vmap_agrees_with_the_packed_lattices_when_levels_overflow_a_step():
    rng = np.random.default_rng(1)
    lattices = [
        random_lattice(rng, nodes=nodes, extra_arcs=arcs) for nodes, arcs in [(3, 3 * STEP_ARCS), (9, 5)]
    ]
    scores, errors = ([rng.normal(size=each.num_arcs).astype("f") for each in lattices] for _ in range(2))
    packed = forward_backward(pad_lattices(*lattices), np.concatenate(scores), np.concatenate(errors))
    stacked = stack([pad_lattices(each) for each in lattices])
    mapped = jax.jit(jax.vmap(forward_backward))(stacked, stack(scores), stack(errors))
    np.testing.assert_allclose(np.asarray(mapped.weight)[stacked.src >= 0], packed.weight, atol=1e-6)
    np.testing.assert_allclose(mapped.mean_error[:, 0], packed.mean_error, atol=1e-6)
    want = np.concatenate([*map(arc_posteriors, lattices, scores)])
    np.testing.assert_allclose(packed.posterior, want, atol=1e-6)


def test_impossible_arcs_get_nothing_and_an_impossible_lattice_is_flagged():
    lattice = random_lattice(np.random.default_rng(2), nodes=4, extra_arcs=1, marked=False)
    lattice = replace(lattice, src=np.array([0, 0, 1, 2]), dst=np.array([1, 3, 2, 3]))
    error = np.ones(32, "f")
    paths = forward_backward(roomy(lattice), pad_rows(np.array([0, -5, -np.inf, -np.inf], "f"), 32), error)
    assert paths.consistent[0] and paths.posterior[:4].tolist() == [0, 1, 0, 0] and paths.log_total[0] == -5
    for bad in (-np.inf, np.nan):
        assert not forward_backward(roomy(lattice), np.full(32, bad, "f"), error).consistent[0]
