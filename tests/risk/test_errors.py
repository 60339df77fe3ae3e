from dataclasses import replace

import jax
import numpy as np
import pytest

from mbrjax.lattice.lattice import NO_WORD
from mbrjax.padding import stack
from mbrjax.risk.batch import Example, plan_batch
from mbrjax.risk.errors import ERRORS, Labels, amsnfe, bae, label_errors, msnfe, path_error
from mbrjax.risk.levels import Labeller
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import path_errors, random_example, small_model, written_lattice
from tests.support.lattices import enumerate_paths

MODEL = small_model()


def labels(text):
    """A80 C120 is A for 80 frames, then C for 120."""
    length = np.array([int(item[1:]) for item in text.split()])
    return Labels(
        np.array([ord(item[0]) for item in text.split()]), length.cumsum() - length, length.cumsum()
    )


# Gibson 2008, chapter 6
TABLE = [
    ("A100 B100", "A80 C120", {"bae": 1.4, "fe": 120, "rnfe": 1.2, "hnfe": 1.0, "snfe": 1.2}),
    ("A80 C120", "A100 B100", {"bae": 7 / 6, "fe": 120, "rnfe": 1.0, "hnfe": 1.2, "snfe": 1.2}),
    ("A100 B100", "A80 C40 B80", {"bae": 1.6, "fe": 40, "rnfe": 0.4, "hnfe": 1.0, "snfe": 1.0}),
    ("A80 C40 B80", "A100 B100", {"bae": 1.0, "fe": 40, "rnfe": 1.0, "hnfe": 0.4, "snfe": 1.0}),
]


@pytest.mark.parametrize("name", ERRORS)
def test_the_thesis_table_under_vmap(name):
    references, hypotheses = (stack([labels(row[side]) for row in TABLE]) for side in (0, 1))
    got = jax.jit(jax.vmap(lambda q, z: path_error(q, z, error=ERRORS[name])))(hypotheses, references)
    np.testing.assert_allclose(got, [row[2][name] for row in TABLE], rtol=1e-6)


def test_several_references():
    hypothesis, references = labels("A100 D80 C50"), [labels("A100 B100 C30"), labels("A50 B130 C50")]
    np.testing.assert_allclose([path_error(hypothesis, z) for z in references], [1.4, 1.5], rtol=1e-6)
    np.testing.assert_allclose(msnfe(hypothesis, stack(references)), 1.4, rtol=1e-6)
    numerator = jax.tree.map(lambda *parts: np.concatenate(parts), *references)
    src, dst = np.array([0, 1, 2, 0, 3, 4]), np.array([1, 2, 5, 3, 4, 5])
    np.testing.assert_allclose(amsnfe(hypothesis, numerator, src, dst), [0, 1, 0], atol=1e-6)


@pytest.mark.parametrize(("confidences", "want"), [((1, 1, 1), 2), ((1, 0, 1), 1), ((0.8, 0.2, 0.9), 1.1)])
def test_confidences(confidences, want):
    sides, confidence = (
        (labels("A80 D40 E50"), labels("A80 B40 C50")),
        np.repeat(confidences, [80, 40, 50]).astype("f"),
    )
    np.testing.assert_allclose(label_errors(*sides, confidence=confidence).sum(), want, rtol=1e-5)
    with pytest.raises(ValueError, match="confidence"):
        label_errors(*sides, error=bae, confidence=confidence)


@pytest.mark.parametrize("name", ["snfe", "bae"])
def test_padded_errors_agree_with_the_planned_ones(name):
    examples, label = [random_example(MODEL, seed) for seed in range(3)], Labeller(MODEL, None)
    hypotheses = [label(example.lattice, "phone") for example in examples]
    references = stack([label(example.reference, "phone").labels for example in examples])
    errors = jax.jit(jax.vmap(lambda q, z: label_errors(q, z, error=ERRORS[name])))
    by_label = np.asarray(errors(stack([each.labels for each in hypotheses]), references))
    got = [
        np.bincount(h.arc, row[: len(h.arc)], e.lattice.num_arcs)
        for h, row, e in zip(hypotheses, by_label, examples, strict=True)
    ]
    want = plan_batch(MODEL, examples, MbrSettings(error=name)).error
    np.testing.assert_allclose(np.concatenate(got), want, atol=1e-5)


@pytest.mark.parametrize("level", ["phone", "state"])
@pytest.mark.parametrize("seed", range(4))
def test_amsnfe_is_the_least_over_the_numerators_paths(level, seed, monkeypatch):
    monkeypatch.setattr("mbrjax.risk.arc_errors.AMSNFE_CHUNK", 8)
    example, settings = random_example(MODEL, seed), MbrSettings(error="amsnfe", level=level)
    paths = enumerate_paths(example.lattice)
    example = replace(example, numerator=example.lattice.take(np.union1d(paths[0], paths[-1])))
    error = plan_batch(MODEL, [random_example(MODEL, 9), example], settings).error[
        -example.lattice.num_arcs :
    ]
    np.testing.assert_allclose(
        [error[path].sum() for path in paths], path_errors(MODEL, example, settings), atol=1e-5
    )


def arc_errors(reference, arcs, error=None, **settings):
    lattice = written_lattice(MODEL, arcs)
    example = Example(np.zeros((lattice.num_frames, 3)), lattice, written_lattice(MODEL, reference))
    return plan_batch(MODEL, [example], MbrSettings(**settings), error=error).error.tolist()


def test_a_users_own_error():
    def root_error(overlap):
        return overlap.differ * overlap.frames**0.5

    assert arc_errors([(0, 1, 0, [(1, 4), (3, 9)])], [(0, 1, 1, [(4, 13)])], root_error) == [5]


@pytest.mark.parametrize(
    ("settings", "want"),
    [
        ({}, [5, 0, 4]),
        ({"word_positions": True}, [5, 5, 4]),
        ({"silence": "wrong"}, [9, 4, 4]),
        ({"silence": "right"}, [0, 0, 4]),
        ({"level": "state"}, [7, 4, 4]),
        ({"level": "state", "silence": "merged"}, [5, 4, 4]),
    ],
)
def test_kaldis_frame_errors(settings, want):
    arcs = [(0, 1, 0, [(0, 9)]), (0, 1, 0, [(0, 4), (2, 5)]), (0, 1, 0, [(1, 9)])]
    assert arc_errors([(0, 1, 0, [(0, 4), (1, 5)])], arcs, error=ERRORS["fe"], **settings) == want


def test_phone_sensitive_words():
    reference = [(0, 1, 0, [(1, 6), (3, 6)])]
    homophone, heteronym = (1, [(1, 3), (3, 9)]), (0, [(1, 6), (4, 3), (0, 3)])
    arcs = [(0, 1, *arc) for arc in (homophone, heteronym, (1, [(4, 12)]), (0, [(1, 3), (3, 9)]))]
    assert arc_errors(reference, arcs, level="phone-sensitive", word_weight=2) == [0.5, 1, 2, 0]


def test_silence_sensitive_words():
    reference = [
        (0, 1, NO_WORD, [(0, 6)]),
        (1, 2, 0, [(1, 6)]),
        (2, 3, NO_WORD, [(0, 6)]),
        (3, 4, 1, [(3, 6)]),
    ]
    arcs = [(0, 1, NO_WORD, [(0, 9)]), (1, 2, 0, [(1, 6), (0, 3)]), (2, 3, 2, [(4, 6)])]
    got = arc_errors(reference, arcs, level="silence-sensitive", word_weight=2)
    np.testing.assert_allclose(got, [2 * 3 / 9, 3 / 6, 2], rtol=1e-6)
