from dataclasses import replace

import jax
import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.formats.native import read_value, write_value
from mbrjax.risk.batch import Batch, Example, plan_batch, plan_batches
from mbrjax.risk.examples import count_cells, prepare
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import arc_phones, random_example, small_model, written_lattice

MODEL = small_model()
EXAMPLE = random_example(MODEL, 0)


def shapes(batch):
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(batch))


@pytest.mark.parametrize("boundaries", ["held", "free"])
def test_batches_are_bounded_and_have_few_shapes(boundaries):
    examples = [random_example(MODEL, seed) for seed in range(300)] * 4
    batches = list(plan_batches(MODEL, iter(examples), MbrSettings(boundaries=boundaries, batch_frames=2000)))
    frames = [batch.summary().frames for batch in batches]
    assert len(batches) > 15 and max(frames) <= 2000 and sum(frames) == sum(len(e.features) for e in examples)
    assert len(set(map(shapes, batches))) <= 3


def test_summary_counts_distinct_pairs_and_steps():
    phones = [phone for arc in range(EXAMPLE.lattice.num_arcs) for phone in arc_phones(EXAMPLE.lattice, arc)]
    pairs = {
        (p.start + t, MODEL.hmms.states[p.phone, step]) for p in phones for t, step in enumerate(p.steps)
    }
    summary = plan_batch(MODEL, [EXAMPLE, EXAMPLE], MbrSettings()).summary()
    assert summary[:6] == (2, 2 * len(EXAMPLE.features), 2 * EXAMPLE.lattice.num_arcs, 2 * len(pairs), 5, 0)
    assert 0 < summary.pair_waste < 1 and summary.arc_waste == 0


@pytest.mark.parametrize(
    "settings", [{"split": "transition"}, {"boundaries": "free", "error": "levenshtein"}]
)
def test_a_batch_is_stored_whole(settings, tmp_path):
    (batch,) = plan_batches(MODEL, [EXAMPLE], MbrSettings(**settings))
    write_value(tmp_path / "plan", "plans", batch)
    assert jax.tree.all(jax.tree.map(np.array_equal, batch, read_value(tmp_path / "plan", "plans", Batch)))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(batch)} == {"int32", "float32"}


@pytest.mark.parametrize("budget", [200, 1])
def test_a_huge_lattice_is_pruned_with_a_warning(budget, caplog):
    example = random_example(MODEL, 0, extra_arcs=200)
    lattice = prepare(example, MODEL, MbrSettings(batch_cells=budget)).lattice
    assert count_cells(lattice) <= budget or lattice.num_arcs == lattice.num_nodes - 1
    assert "'u0': pruned its lattice from 205 arcs" in caplog.text


def test_the_two_samplings_of_hypotheses():
    arcs = [(0, [(1, 6)]), (0, [(3, 6)]), (0, [(4, 6)]), (1, [(1, 6)])]  # (word, phones)
    lattice = written_lattice(MODEL, [(0, 1, *arc) for arc in arcs])
    lattice = replace(lattice, lm=np.array([-3, -1, -2, -2.5], "f"))
    example = Example(np.zeros((6, 3)), lattice, lattice.take(np.array([0])))

    def kept(**settings):
        return sorted(prepare(example, MODEL, MbrSettings(**settings)).lattice.lm.tolist())

    assert kept(hypotheses="words") == [-2.5, -1]
    assert kept(hypotheses="labels") == [-2.5, -2, -1]
    assert kept(hypotheses="labels", level="model") == [-2.5, -1]
    assert kept(hypotheses="labels", density=30) == [-2, -1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": EXAMPLE.features[1:]}, "frames, but its lattice has"),
        ({"features": EXAMPLE.features[:0]}, "no frames"),
        ({"features": EXAMPLE.features * np.nan}, "not all finite"),
        ({"reference": EXAMPLE.lattice}, "more than one path"),
        ({"numerator": replace(EXAMPLE.lattice, marks=None)}, "numerator has no phone and state marks"),
        (
            {"lattice": replace(EXAMPLE.lattice, marks=replace(EXAMPLE.lattice.marks, hmm=np.array([9])))},
            "another model",
        ),
        ({"confidence": np.ones(2)}, "confidence"),
    ],
)
def test_bad_examples_are_named(change, message):
    with pytest.raises(InputError, match=f"utterance 'u0': .*{message}"):
        plan_batch(MODEL, [replace(EXAMPLE, **change)], MbrSettings())


@pytest.mark.parametrize(
    "settings",
    [
        {"split": "transition", "boundaries": "free"},
        {"criterion": "bmmi", "error": "levenshtein"},
        {"error": "amsnfe", "silence": "wrong"},
        {"error": "bae", "level": "phone-sensitive"},
        {"error": "bae"},
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings):
    with pytest.raises(InputError, match="need"):
        plan_batch(
            MODEL, [replace(EXAMPLE, confidence=np.ones(len(EXAMPLE.features)))], MbrSettings(**settings)
        )
