import numpy as np
import pytest

from mbrjax.risk.batch import Example, plan_batch
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import path_errors, random_example, small_model, written_lattice
from tests.support.lattices import enumerate_paths

MODEL = small_model()


def planned_errors(examples, level="phone"):
    """Each example's arc errors, when all are planned together."""
    error = plan_batch(MODEL, examples, MbrSettings(error="pinched", level=level)).error
    return np.split(error, np.cumsum([each.lattice.num_arcs for each in examples[:-1]]))


@pytest.mark.parametrize("level", ["phone", "state"])
def test_no_path_costs_less_than_its_edit_distance_and_the_reference_costs_nothing(level):
    examples = [random_example(MODEL, seed) for seed in range(12)]
    for example, error in zip(examples, planned_errors(examples, level), strict=True):
        exact = path_errors(MODEL, example, MbrSettings(error="levenshtein", level=level))
        pinched = np.array([error[path].sum() for path in enumerate_paths(example.lattice)])
        assert (pinched >= exact).all() and pinched.min() == 0


@pytest.mark.parametrize("level", ["phone", "word"])
@pytest.mark.parametrize("seed", range(8))
def test_a_lone_path_costs_its_edit_distance(seed, level):
    example = random_example(MODEL, seed)
    other = example.lattice.take(np.array(enumerate_paths(example.lattice)[-1]))
    lone = Example(example.features, other, example.reference)
    (exact,) = path_errors(MODEL, lone, MbrSettings(error="levenshtein", level=level))
    assert planned_errors([lone], level)[0].sum() == exact


def test_times_play_no_part():
    reference = written_lattice(MODEL, [(0, 1, 0, [(1, 4)]), (1, 2, 1, [(3, 12), (4, 4)])])
    arcs = [(0, 1, 0, [(1, 13)]), (0, 1, 2, [(3, 13)]), (1, 2, 1, [(3, 3), (4, 4)]), (1, 2, 3, [(1, 7)])]
    example = Example(np.zeros((20, 3), np.float32), written_lattice(MODEL, arcs), reference)
    assert planned_errors([example])[0].tolist() == [0, 1, 0, 2]
    assert planned_errors([example], "word")[0].tolist() == [0, 1, 0, 1]
