"""Combine two posteriors of a word, and judge confidences (Venkataramani 2005, sections 5.6 and 6.3.1)."""

import numpy as np
from jaxtyping import Bool, Float

from mbrjax.settings.codebreak import CodeBreakSettings

LEAST_DOUBT = 1e-6  # so that one mistake made with certainty does not outweigh all else


def vote(first_pass: float, classifier: float, settings: CodeBreakSettings) -> float:
    """Return the posterior of one word of two. A weight of ½ is the sum rule, and 0 the classifier alone."""
    if settings.vote == "weighted":
        return settings.weight * first_pass + (1 - settings.weight) * classifier
    agreed, denied = first_pass * classifier, (1 - first_pass) * (1 - classifier)
    return agreed / (agreed + denied) if agreed + denied else 0.5


def normalised_cross_entropy(
    confidence: Float[np.ndarray, " words"], is_right: Bool[np.ndarray, " words"]
) -> float | None:
    """Return eq. 6.1: 1 is perfect, and 0 as good as a constant. It is None if all are right, or none."""
    if is_right.all() or not is_right.any():
        return None

    def cross_entropy(q: np.ndarray) -> float:
        return -np.log(np.maximum(np.where(is_right, q, 1 - q), LEAST_DOUBT)).sum()

    return float(1 - cross_entropy(confidence) / cross_entropy(is_right.mean()))
