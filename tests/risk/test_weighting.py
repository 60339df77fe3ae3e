from dataclasses import replace

import pytest

from mbrjax.risk import weighting
from mbrjax.risk.weighting import weigh_levels
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import enumerate_all, random_example, roomy_batch, small_model

MODEL = small_model()
EXAMPLES = [random_example(MODEL, seed, nodes=7) for seed in range(3)]


@pytest.fixture(autouse=True)
def one_shape(monkeypatch):
    monkeypatch.setattr(weighting, "plan_batches", lambda *arguments: [roomy_batch(*arguments)])


def test_weights_are_ratios_of_risks():
    phone, state, word = (
        enumerate_all(MODEL, EXAMPLES, MbrSettings(level=level))[0].sum()
        for level in ("phone", "state", "word")
    )
    assert weigh_levels(MODEL, EXAMPLES, MbrSettings(level="state")).error_scale == pytest.approx(
        phone / state, 1e-4
    )
    mixed = weigh_levels(MODEL, EXAMPLES, MbrSettings(level="silence-sensitive"))
    assert mixed.word_weight == pytest.approx(phone / word, 1e-4) and mixed.error_scale < 1


def test_nothing_to_weigh(caplog):
    for settings in MbrSettings(), MbrSettings(level="state", error_scale=1):
        assert weigh_levels(MODEL, iter(EXAMPLES), settings) == settings
    with pytest.raises(TypeError, match="iterator"):
        weigh_levels(MODEL, iter(EXAMPLES), MbrSettings(level="state"))
    perfect = [replace(example, lattice=example.reference) for example in EXAMPLES]
    assert weigh_levels(MODEL, perfect, MbrSettings(level="state")).error_scale == 1
    assert "no errors" in caplog.text
