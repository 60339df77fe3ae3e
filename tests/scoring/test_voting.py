import numpy as np
import pytest
from hypothesis import given
from hypothesis.strategies import floats

from mbrjax.scoring.voting import normalised_cross_entropy, vote
from mbrjax.settings.codebreak import CodeBreakSettings

SUM, PRODUCT = CodeBreakSettings(), CodeBreakSettings(vote="product")


def test_the_worked_example():
    assert [vote(0.7216, 0.2, rule) for rule in (SUM, PRODUCT)] == pytest.approx([0.461, 0.393], abs=1e-3)
    assert vote(0.7, 0.2, CodeBreakSettings(weight=0)) == 0.2
    assert vote(1.0, 0.0, PRODUCT) == 0.5


@given(floats(0, 1), floats(0, 1))
def test_sum_and_product_choose_alike(first, second):
    assert (vote(first, second, SUM) - 0.5) * (vote(first, second, PRODUCT) - 0.5) > -1e-15


def test_normalised_cross_entropy():
    is_right = np.array([True, True, True, False])
    assert normalised_cross_entropy(np.array([0.9, 0.8, 0.7, 0.4]), is_right) == pytest.approx(
        0.468287, abs=1e-6
    )
    assert normalised_cross_entropy(np.full(4, 0.75), is_right) == pytest.approx(0)
    assert normalised_cross_entropy(np.full(3, 0.9), is_right[:3]) is None
