import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from mbrjax.errors import InputError
from mbrjax.mixture_weights import check_weights, estimate_weights


@pytest.mark.parametrize(("iterations", "first"), [(1, 0.6), (2, 0.6696), (10_000, 0.8629)])
def test_the_worked_example(iterations, first):
    rows = np.log([[0.4, 0.1], [0.3, 0.1], [0.1, 0.3]])
    assert estimate_weights(rows - 5000, max_iterations=iterations)[0] == pytest.approx(first, abs=5e-4)


def test_em_climbs_to_the_optimum_and_recovers_the_true_weights():
    rng, true, means = np.random.default_rng(0), [0.6, 0.3, 0.1, 0], np.array([-2, 0, 3, 6])
    likelihood = norm.pdf(rng.normal(rng.choice(means, 5000, p=true))[:, None], means)

    def loss(weights):
        return -np.log(likelihood @ weights).mean()

    steps = [loss(estimate_weights(np.log(likelihood), max_iterations=count)) for count in range(10)]
    assert np.all(np.diff(steps) < 0)
    sums_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(loss, np.full(4, 0.25), bounds=[(1e-9, 1)] * 4, constraints=sums_to_one, tol=1e-12)
    np.testing.assert_allclose(estimate_weights(np.log(likelihood)), best.x, atol=1e-3)
    np.testing.assert_allclose(best.x, true, atol=0.02)


def test_counts_stand_for_repeated_items_and_no_items_give_equal_weights():
    rows, count = np.random.default_rng(1).normal(size=(6, 3)), np.array([1, 4, 0, 2, 1, 3])
    np.testing.assert_allclose(estimate_weights(rows, count), estimate_weights(rows.repeat(count, axis=0)))
    assert estimate_weights(np.zeros((0, 2))).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("weights", [[1.5, -0.5], [0.5, 0.6], [1.0], [np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        check_weights(weights, 2)
