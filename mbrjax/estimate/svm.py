"""The support vector machine and the Gini-SVM, by one solver (Venkataramani 2005, chapter 4).

    minimise ½ Σ α_i α_j (y_i y_j K_ij + r δ_ij) − p Σ α_i    subject to    Σ y_i α_i = 0,  0 ≤ α_i ≤ C

The Gini-SVM approximates kernel logistic regression, so its decision value is a log odds.
"""

import logging
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dpotrf

from mbrjax.settings.codebreak import CodeBreakSettings

GAMMA = 2 * np.log(2)  # makes the Gini index peak where the entropy does
# (r C, p). Eqs. 4.23 and 4.28 give the first; eq. 4.29 prints the second.
PROGRAMMES = {"gini": (4 * GAMMA, 2 * GAMMA), "gini-printed": (2 * GAMMA, 2 * GAMMA), "svm": (0.0, 1.0)}
C_BY_EXAMPLES = ((500, 2.0), (5000, 1.0), (10_000, 0.75), (np.inf, 0.33))  # Table 6.6
MAX_STEPS = 1_000_000

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Machine:
    support: Float[np.ndarray, "vectors dim"]
    weight: Float[np.ndarray, " vectors"]  # y α
    bias: float
    gain: float
    kernel: str
    is_convex: bool  # tanh is indefinite, so training may have found only a local optimum

    def decide(self, points: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, " points"]:
        """Return f(x), which is positive for the label +1."""
        return kernel_matrix(points, self.support, self.gain, self.kernel) @ self.weight + self.bias


def kernel_matrix(
    first: Float[np.ndarray, "rows dim"], second: Float[np.ndarray, "columns dim"], gain: float, kernel: str
) -> Float[np.ndarray, "rows columns"]:
    products = gain * (first @ second.T).astype(np.float64)
    return np.tanh(products) if kernel == "tanh" else products


def train_machine(
    points: Float[np.ndarray, "points dim"],
    labels: Float[np.ndarray, " points"],
    settings: CodeBreakSettings,
    *,
    tolerance: float = 1e-3,
) -> Machine:
    """Fit points whose labels are ±1. Both labels must occur."""
    c = settings.C or next(c for most, c in C_BY_EXAMPLES if len(points) <= most)
    gain, (ridge, reward) = settings.gain / points.shape[1], PROGRAMMES[settings.machine]
    gram = kernel_matrix(points, points, gain, settings.kernel) + ridge / c * np.eye(len(points))
    weight, bias = solve_dual(gram, labels, c, reward, tolerance)
    is_convex = settings.kernel == "linear" or dpotrf(gram)[1] == 0
    support, weight = points[weight != 0], weight[weight != 0]
    return Machine(support, weight, bias * settings.bias, gain, settings.kernel, is_convex)


def solve_dual(
    gram: Float[np.ndarray, "points points"],
    labels: Float[np.ndarray, " points"],
    c: float,
    reward: float,
    tolerance: float,
) -> tuple[Float[np.ndarray, " points"], float]:
    """Return y α and the bias, by SMO on the most violating pair. `gram` holds K + r I, and `reward` is p."""
    low, high = np.minimum(c * labels, 0), np.maximum(c * labels, 0)
    weight, slope = np.zeros(len(labels)), reward * labels
    for _ in range(MAX_STEPS):
        i = np.where(weight < high, slope, -np.inf).argmax()
        j = np.where(weight > low, slope, np.inf).argmin()
        if slope[i] - slope[j] < tolerance:
            break
        curvature = max(gram[i, i] + gram[j, j] - 2 * gram[i, j], 1e-12)
        step = min((slope[i] - slope[j]) / curvature, high[i] - weight[i], weight[j] - low[j])
        weight[i] += step
        weight[j] -= step
        slope -= step * (gram[i] - gram[j])
    else:
        logger.warning("a classifier's training had not converged after %d steps", MAX_STEPS)
    return weight, float(slope[i] + slope[j]) / 2
