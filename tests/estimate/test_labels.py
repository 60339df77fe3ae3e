from collections import Counter

import numpy as np
import pytest
from scipy.special import softmax

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.estimate.labels import lattice_labels, path_labels
from mbrjax.estimate.ml import ml_update
from mbrjax.estimate.units import Units
from mbrjax.lattice.lattice import Lattice, Marks
from mbrjax.lattice.paths import arc_scores
from mbrjax.recipes.training.soft_ml import soft_statistics
from mbrjax.settings.unsupervised import UnsupervisedSettings as Settings
from tests.support.lattices import STEPS, enumerate_paths, random_lattice
from tests.support.mixtures import moments, random_gmm, state_scores

METHODS = [("one-best", "state"), ("lattice", "state")] + [
    (method, level) for method in ("weighted", "filtered") for level in ("word", "phone", "state")
]


def monophones(count, steps):
    """Phone p is its own context, and has the states `steps * p + step`."""
    ids, names = np.arange(count, dtype=np.int32), tuple(map(str, range(count)))
    phones = PhoneSet(names, names, ids, 0 * ids, ids, is_silence=ids == 0)
    hmm_of = np.broadcast_to(ids[:, None], (count,) * 3).copy()
    states = np.arange(count * steps).reshape(count, steps)
    hmms = HmmSet(phones, hmm_of, states, ids, np.zeros((count, steps + 1, steps + 1)))
    return hmms, Units(phones, np.full(count, steps))


HMMS, UNITS = monophones(5, STEPS)


def dense(labels, hmms=HMMS, units=UNITS):
    psi = np.zeros((len(labels.best), hmms.states.size))
    np.add.at(psi, (labels.frame, units.states(hmms, labels.unit)), labels.weight)
    return psi


def frames_of(lattice, path):
    """Each frame's arc, timed word, phone, state, and the step that it goes to (-1 leaves the phone)."""
    marks, rows = lattice.marks, []
    for arc in path:
        word = lattice.word[arc], lattice.node_frame[lattice.src[arc]], lattice.node_frame[lattice.dst[arc]]
        for phone in range(*marks.phone_offsets[arc : arc + 2]):
            runs = slice(*marks.run_offsets[phone : phone + 2])
            states = np.repeat(marks.state[runs], marks.length[runs])
            for state, to in zip(states, [*states[1:] % STEPS, -1], strict=True):
                rows.append({"arc": arc, "word": word, "phone": marks.phone[phone], "state": state, "to": to})
    return rows


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("method", "level"), METHODS)
def test_weights_and_transitions_match_path_enumeration(seed, method, level):
    lattice = random_lattice(np.random.default_rng(seed), null_arcs=seed % 2)
    scores, paths = arc_scores(lattice, 0.1), [list(path) for path in enumerate_paths(lattice)]
    posterior = softmax([0.8 * scores[path].sum() for path in paths])
    heard = [frames_of(lattice, path) for path in paths]
    of_arc = sum(p * np.isin(range(lattice.num_arcs), path) for p, path in zip(posterior, paths, strict=True))
    threshold = 0.1 if method == "lattice" else 0.6

    weighted = []
    for time, best in enumerate(heard[posterior.argmax()]):
        rivals = [(p, own[time]) for p, own in zip(posterior, heard, strict=True)]
        confidence = sum(p for p, frame in rivals if frame[level] == best[level])
        if method == "lattice":
            weighted += [(time, frame, p) for p, frame in rivals if of_arc[frame["arc"]] > threshold]
        else:
            weight = {"one-best": 1, "weighted": confidence, "filtered": confidence > threshold}[method]
            weighted.append((time, best, weight))
    psi, transitions = np.zeros((lattice.num_frames, 5 * STEPS)), np.zeros((5, STEPS + 1, STEPS + 1))
    for time, frame, weight in weighted:
        psi[time, frame["state"]] += weight
        transitions[frame["phone"], frame["state"] % STEPS, frame["to"]] += weight

    labels = lattice_labels(lattice, scores, HMMS, UNITS, Settings(method, level, threshold, sharpness=0.8))
    np.testing.assert_allclose(dense(labels), psi, atol=1e-6)
    np.testing.assert_allclose(labels.transitions, transitions, atol=1e-5)
    assert UNITS.states(HMMS, labels.best).tolist() == [frame["state"] for frame in heard[posterior.argmax()]]


@pytest.mark.parametrize("seed", range(6))
def test_contexts_cross_words_and_empty_arcs(seed):
    lattice = random_lattice(np.random.default_rng(seed), null_arcs=True, extra_arcs=0)
    marks = lattice.marks
    runs = UNITS.runs(marks.phone, marks.run_offsets, marks.step, marks.length)
    labels = lattice_labels(lattice, arc_scores(lattice, 0.1), HMMS, UNITS, Settings())
    assert Counter(labels.unit) == Counter(np.repeat(*runs))
    assert labels.best.tolist() == np.repeat(*runs).tolist()


@pytest.mark.parametrize(("method", "level"), METHODS)
def test_sharp_posteriors_give_the_best_path(method, level):
    lattice = random_lattice(np.random.default_rng(1))
    scores = arc_scores(lattice, 0.1)
    best = lattice_labels(lattice, scores, HMMS, UNITS, Settings("one-best"))
    sharp = lattice_labels(lattice, scores, HMMS, UNITS, Settings(method, level, sharpness=1e4))
    np.testing.assert_allclose(dense(sharp), dense(best), atol=1e-6)
    assert (sharp.unit == np.sort(best.best)).all()


def one_word_paths(paths):
    """A lattice with an arc for each sequence of one-step phones."""
    count, frames = np.shape(paths)
    phone, each = np.ravel(paths).astype(np.int32), np.ones(count * frames, np.int32)
    marks = Marks(
        np.arange(count + 1) * frames, phone, phone, np.arange(len(each) + 1), 0 * each, phone, each
    )
    zero = np.zeros(count, np.int32)
    return Lattice(np.array([0, frames]), zero, zero + 1, np.arange(count), *np.zeros((3, count)), marks)


def test_the_worked_example():
    hmms, units = monophones(4, 1)
    lattice, scores = one_word_paths([(1, 2), (1, 1), (3, 2)]), np.log([0.5, 0.3, 0.2])

    def psi(*settings, **more):
        return dense(lattice_labels(lattice, scores, hmms, units, Settings(*settings, **more)), hmms, units)

    assert psi("weighted", "word").sum(1) == pytest.approx([0.5, 0.5])
    assert psi("weighted", "state").sum(1) == pytest.approx([0.8, 0.7])
    assert psi("filtered", "word", 0.75).sum(1).tolist() == [0, 0]
    assert psi("filtered", "state", 0.75).sum(1).tolist() == [1, 0]
    assert psi("weighted", "word", sharpness=1.2).sum(1) == pytest.approx([0.5334] * 2, abs=1e-4)
    first = psi("lattice")[:, 1]
    assert (first.sum(), first @ [1, 3] / first.sum()) == pytest.approx((1.1, 1.5455), abs=1e-4)


def test_a_lattice_of_every_path_gives_baum_welch_and_the_likelihood_never_falls():
    rng, (hmms, units) = np.random.default_rng(0), monophones(2, 1)
    gmm, features = random_gmm(rng, (1, 1)), rng.normal(size=(8, 3)).astype(np.float32)
    paths, log_step = np.indices((2,) * 8).reshape(8, -1).T, np.log([[0.7, 0.3], [0.4, 0.6]])
    totals = []
    for _ in range(3):
        emitted = state_scores(gmm, features)
        alpha, beta = [np.exp(emitted[0])], [np.ones(2)]
        for time in range(1, 8):
            alpha.append(alpha[-1] @ np.exp(log_step) * np.exp(emitted[time]))
            beta.append(np.exp(log_step) @ (np.exp(emitted[-time]) * beta[-1]))
        gamma = np.array(alpha) * beta[::-1] / alpha[-1].sum()
        totals.append(alpha[-1].sum())

        scores = emitted[range(8), paths].sum(1) + log_step[paths[:, :-1], paths[:, 1:]].sum(1)
        labels = lattice_labels(one_word_paths(paths), scores, hmms, units, Settings(threshold=0))
        assert dense(labels, hmms, units).sum(1) == pytest.approx(1)
        stats, _ = soft_statistics(gmm, {"u": features}, {"u": labels}, hmms, units)
        gmm = ml_update(gmm, stats, variance_floor=1e-6, min_count=0)
        np.testing.assert_allclose(gmm.mean, gamma.T @ features / gamma.sum(0)[:, None], atol=1e-4)
    assert totals == sorted(totals)


def test_whole_weights_repeat_frames_and_zero_deletes_them():
    rng = np.random.default_rng(0)
    path, gmm = random_lattice(rng, extra_arcs=0), random_gmm(rng, (2,) * 15)
    features, weight = (
        rng.normal(size=(path.num_frames, 3)).astype(np.float32),
        rng.integers(0, 3, path.num_frames),
    )
    labels = path_labels(path, UNITS, weight)
    filtered = path_labels(path, UNITS, 0 * weight)
    stats, _ = soft_statistics(gmm, dict.fromkeys("ab", features), {"a": filtered, "b": labels}, HMMS, UNITS)
    want = moments(gmm, np.repeat(features, weight, 0), np.eye(15)[np.repeat(path.frame_states(), weight)])
    for got, wanted in zip((stats.count, stats.first, stats.second), want, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-3)
