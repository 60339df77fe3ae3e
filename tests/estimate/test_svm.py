import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from mbrjax.estimate.svm import GAMMA, solve_dual, train_machine
from mbrjax.settings.codebreak import CodeBreakSettings

P = 2 * GAMMA


def classes(count=120, dim=4):
    labels = np.where(np.arange(count) % 3, 1.0, -1.0)
    return np.random.default_rng(0).normal(size=(count, dim)) + 0.4 * labels[:, None], labels


def fit(points, labels, **settings):
    settings = CodeBreakSettings(**{"kernel": "linear", "gain": points.shape[1], **settings})
    return train_machine(points, labels, settings, tolerance=1e-9)


@pytest.mark.parametrize(
    ("machine", "alpha", "value"),
    [("svm", 0.5, 1.0), ("gini", 0.367465, 0.734930), ("gini-printed", 0.580940, 1.161880)],
)
def test_two_points(machine, alpha, value):
    fitted = fit(np.array([[1.0], [-1.0]]), np.array([1.0, -1.0]), machine=machine)
    np.testing.assert_allclose(fitted.weight, [alpha, -alpha], atol=1e-6)
    np.testing.assert_allclose(fitted.decide(np.array([[1.0]])), value, atol=1e-6)


def test_the_svm_matches_libsvm():
    points, labels = classes()
    gram = points @ points.T
    want = SVC(kernel="precomputed", C=0.5, tol=1e-9).fit(gram, labels).decision_function(gram)
    np.testing.assert_allclose(fit(points, labels, machine="svm", C=0.5).decide(points), want, atol=1e-4)


def test_the_gini_svm_is_a_scaled_svm_on_a_ridged_kernel():
    points, labels = classes(dim=30)
    gram, c = np.tanh(points @ points.T / 30), 0.7
    other = SVC(kernel="precomputed", C=c / P, tol=1e-9).fit(gram + 4 * GAMMA / c * np.eye(len(gram)), labels)
    got = fit(points, labels, kernel="tanh", gain=1.0, C=c).decide(points)
    np.testing.assert_allclose(got, P * other.decision_function(gram), atol=1e-5)


def test_the_linear_gini_svm_minimises_its_primal_with_no_duality_gap():
    (points, labels), c = classes(), 0.5
    ridge = 4 * GAMMA / c

    def primal(parameters):
        u = P - labels * (points @ parameters[:-1] + parameters[-1])
        loss = np.where(u <= 0, 0, np.where(u <= ridge * c, u**2 / (2 * ridge * c), u - ridge * c / 2))
        return parameters[:-1] @ parameters[:-1] / 2 + c * loss.sum()

    best = minimize(primal, np.zeros(5), tol=1e-10)
    gram = points @ points.T + ridge * np.eye(len(points))
    weight, bias = solve_dual(gram, labels, c, P, 1e-9)
    np.testing.assert_allclose([*(weight @ points), bias], best.x, atol=1e-5)
    np.testing.assert_allclose(P * weight @ labels - weight @ gram @ weight / 2, best.fun, rtol=1e-8)
    margin = labels * (points @ (weight @ points) + bias)
    np.testing.assert_allclose(weight * labels, np.clip((P - margin) / ridge, 0, c), atol=1e-8)


def test_posteriors_are_near_those_of_logistic_regression():
    points, labels = classes(200)
    machine = fit(points, labels)
    want = LogisticRegression().fit(points, labels).predict_proba(points)[:, 1]
    assert abs(expit(machine.decide(points)) - want).mean() < 0.02
    assert expit(machine.decide(np.full((1, 4), 2.0))) > 0.9


def test_options_and_an_indefinite_kernel():
    points, labels = classes()
    assert fit(points, labels, bias=False).bias == 0 != fit(points, labels).bias
    np.testing.assert_array_equal(fit(points, labels, C=None).weight, fit(points, labels, C=2.0).weight)
    assert fit(points, labels, kernel="tanh", gain=0.1).is_convex
    indefinite = fit(points, labels, kernel="tanh", gain=50.0, C=5.0)
    assert np.isfinite(indefinite.weight).all() and not indefinite.is_convex
