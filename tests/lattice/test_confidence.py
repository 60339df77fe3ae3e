import numpy as np
import pytest
from scipy.special import softmax

from mbrjax.lattice.confidence import frame_confidences, ideal_confidences
from mbrjax.lattice.paths import arc_posteriors, arc_scores
from tests.support.examples import path_labels, random_example, small_model, written_lattice
from tests.support.lattices import enumerate_paths

MODEL = small_model()


def labels_of(example, lattice, path, level):
    if level != "word":
        return path_labels(MODEL, example, lattice, path, level)
    times = lattice.node_frame
    words = [(lattice.word[arc], times[lattice.src[arc]], times[lattice.dst[arc]]) for arc in path]
    return [word for word in words if word[2] > word[1]]


@pytest.mark.parametrize("level", ["word", "phone", "model", "state"])
@pytest.mark.parametrize("seed", range(4))
def test_every_measure_agrees_with_enumeration(seed, level):
    example = random_example(MODEL, seed, words=2)
    lattice, reference = example.lattice, example.reference
    scores, paths = arc_scores(lattice, 0.1), enumerate_paths(lattice)
    probability = softmax([scores[path].sum() for path in paths])
    competitors = [labels_of(example, lattice, path, level) for path in paths]
    want = {"max": [], "middle": [], "mean": [], "exact": []}
    for own in labels_of(example, reference, range(reference.num_arcs), level):
        label, start, end = own
        frames = [
            probability @ [any(q[0] == label and q[1] <= t < q[2] for q in path) for path in competitors]
            for t in range(start, end)
        ]
        exact = probability @ [own in path for path in competitors]
        values = max(frames), frames[len(frames) // 2], np.prod(frames) ** (1 / len(frames)), exact
        for measure, value in zip(want, values, strict=True):
            want[measure] += [value] * len(frames)
    for measure, values in want.items():
        got = frame_confidences(
            lattice, arc_posteriors(lattice, scores), reference, MODEL.hmms, level, measure
        )
        np.testing.assert_allclose(got, values, rtol=1e-9)


@pytest.mark.parametrize(
    ("level", "want"),
    [("word", "111110000"), ("phone", "111110000"), ("model", "000001111"), ("state", "000101111")],
)
def test_the_ideal_confidence_marks_the_frames_with_the_true_label(level, want):
    path = written_lattice(MODEL, [(0, 1, 0, [(1, 5)]), (1, 2, 1, [(3, 4)])])
    truth = written_lattice(MODEL, [(0, 1, 0, [(2, 5)]), (1, 2, 2, [(4, 4)])])
    assert ideal_confidences(path, truth, MODEL.hmms, level).tolist() == [*map(float, want)]
