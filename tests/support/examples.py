"""A small model and utterances, and every criterion computed path by path from its definition."""

from collections import namedtuple
from dataclasses import replace

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.lattice.lattice import NO_WORD, Lattice, Marks
from mbrjax.padding import pad_rows
from mbrjax.risk.batch import Example, plan_batch
from tests.support.lattices import enumerate_paths, random_lattice
from tests.support.mixtures import component_scores, random_gmm, state_scores

Phone = namedtuple("Phone", "phone start steps")  # `steps` has one for each frame
BASE = np.array([0, 1, 1, 2, 3], np.int32)


def small_model(dtype=np.float32):
    """Phone p has HMM p. Silence has five steps in any order; HMMs 3 and 4 have the same tied states."""
    rng = np.random.default_rng(7)
    names, bases = ("sil", "a_B", "a_E", "b", "c"), ("sil", "a", "b", "c")
    phones = PhoneSet(names, bases, BASE, np.array([0, 1, 2, 0, 0]), BASE, BASE == 0)
    states = [
        [0, 1, 2, 12, 1],
        [3, 4, 5, -1, -1],
        [6, 4, 8, -1, -1],
        [9, 10, 11, -1, -1],
        [9, 10, 11, -1, -1],
    ]
    allowed = np.zeros((3, 6, 6), bool)
    allowed[:, -1, 0] = True
    allowed[0, :5, :5] = allowed[0, [2, 4], -1] = True
    allowed[1:, [0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 2, -1]] = True
    allowed[2, [0, -1, 1], [2, 1, -1]] = True  # skips
    odds = rng.uniform(0.2, 1, allowed.shape)
    odds /= np.maximum((odds * allowed).sum(2, keepdims=True), 0.1)
    matrices = np.where(allowed, np.log(odds), LOG_ZERO).astype(dtype)
    hmm_of = np.broadcast_to(np.arange(5)[:, None], (4, 5, 4))
    hmms = HmmSet(phones, hmm_of, np.array(states, np.int32), np.array([0, 1, 2, 1, 2], np.int32), matrices)
    return AcousticModel(random_gmm(rng, [18, 2, 1, 3, 2, 2, 1, 2, 3, 2, 2, 1, 2], dtype=dtype), hmms)


def random_example(model, seed, **shape):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng, **{"nodes": 6, "extra_arcs": 7, "null_arcs": seed % 2, **shape})
    marks = lattice.marks
    state = model.hmms.states[np.repeat(marks.hmm, np.diff(marks.run_offsets)), marks.step]
    lattice = replace(lattice, marks=replace(marks, state=state))
    path, node = [], 0
    while node < lattice.num_nodes - 1:
        path.append(rng.choice(np.arange(*np.searchsorted(lattice.src, [node, node + 1]))))
        node = lattice.dst[path[-1]]
    features = rng.normal(size=(lattice.num_frames, model.gmm.dim)).astype(np.float32)
    return Example(features, lattice, lattice.take(np.array(path)), name=f"u{seed}")


def roomy_batch(model, examples, settings):
    """A batch whose shapes are the same in every test, so that few tests compile."""
    return jax.tree.map(lambda leaf: pad_rows(leaf, 1024), plan_batch(model, examples, settings))


def written_lattice(model, arcs):
    """Build a lattice from (src, dst, word, [(phone, frames), ...]), sorted by src."""
    node_frame = np.zeros(max(dst for _, dst, _, _ in arcs) + 1, np.int32)
    for src, dst, _, phones in arcs:
        node_frame[dst] = node_frame[src] + sum(frames for _, frames in phones)
    phone, frames = np.array([entry for *_, phones in arcs for entry in phones], np.int32).T
    step = np.tile(np.arange(3, dtype=np.int32), len(phone))
    length = np.stack([frames - 2, frames**0, frames**0], axis=1).ravel()
    counts, state = np.array([len(phones) for *_, phones in arcs]), model.hmms.states[phone.repeat(3), step]
    marks = Marks(offsets_of(counts), phone, phone, offsets_of(np.full(len(phone), 3)), step, state, length)
    src, dst, word = np.array([arc[:3] for arc in arcs], np.int32).T
    return Lattice(node_frame, src, dst, word, *np.zeros((3, len(arcs)), np.float32), marks)


def arc_phones(lattice, arc):
    marks, start, phones = lattice.marks, lattice.node_frame[lattice.src[arc]], []
    for index in range(*marks.phone_offsets[arc : arc + 2]):
        runs = slice(*marks.run_offsets[index : index + 2])
        phones.append(Phone(marks.phone[index], start, np.repeat(marks.step[runs], marks.length[runs])))
        start += len(phones[-1].steps)
    return phones


def path_labels(model, example, lattice, path, level):
    """A path's (label, start, end) at a level."""
    labels = []
    for arc in path:
        start, end = lattice.node_frame[[lattice.src[arc], lattice.dst[arc]]]
        if level == "word" and end > start:
            if lattice.word[arc] == NO_WORD and start > 0 and end < lattice.num_frames:
                labels[-1] = (*labels[-1][:2], end)
            else:
                labels.append((lattice.word[arc], start, end))
        for phone, start, steps in arc_phones(lattice, arc) if level != "word" else []:
            states = model.hmms.states[phone]
            if level in ("phone", "model"):
                labels.append((BASE[phone] if level == "phone" else tuple(states), start, start + len(steps)))
                continue
            label = states[steps]
            if level == "mixture":
                scores = component_scores(model.gmm, example.features[start : start + len(steps)])
                label = np.where(model.gmm.state_of == label[:, None], scores, -np.inf).argmax(1)
            cuts = [0, *np.flatnonzero(np.diff(label) | np.diff(steps)) + 1, len(steps)]
            labels += [(label[cuts[i]], start + cuts[i], start + cuts[i + 1]) for i in range(len(cuts) - 1)]
    return labels


def edit_distance(first, second):
    row = list(range(len(second) + 1))
    for i, one in enumerate(first, 1):
        before, row = row, [i]
        for j, other in enumerate(second, 1):
            row.append(min(before[j] + 1, row[-1] + 1, before[j - 1] + (one != other)))
    return row[-1]


def label_error(q, reference, error, confidence=None):
    terms = []
    for z in reference:
        shared = range(max(q[1], z[1]), min(q[2], z[2]))
        frames = len(shared) if confidence is None else confidence[shared].sum()
        lengths = q[2] - q[1], z[2] - z[1]
        if not shared:
            continue
        if error == "bae":
            terms.append(-1 + frames / lengths[1] * (2 if q[0] == z[0] else 1))
        elif q[0] != z[0]:
            divisors = {"fe": 1, "hnfe": lengths[0], "rnfe": lengths[1], "snfe": min(lengths)}
            terms.append(frames / divisors[error])
    return -max(terms) if error == "bae" else sum(terms)


def path_errors(model, example, settings):
    def labels(lattice):
        return [path_labels(model, example, lattice, p, settings.level) for p in enumerate_paths(lattice)]

    (reference,), paths, error = labels(example.reference), labels(example.lattice), settings.error
    if error == "levenshtein":
        wanted, *paths = ([q[0] for q in path if q[0] != NO_WORD] for path in (reference, *paths))
        return np.array([edit_distance(path, wanted) for path in paths])
    if error == "amsnfe":
        choices = labels(example.numerator)
        return np.array([sum(min(label_error(q, z, "snfe") for z in choices) for q in p) for p in paths])
    totals = [sum(label_error(q, reference, error, example.confidence) for q in path) for path in paths]
    return np.array(totals) + (len(reference) if error == "bae" else 0)


def arc_alignment(model, scores, lattice, arc, boundaries):
    """An arc's acoustic log-likelihood, and its occupancies as a [frames, states] matrix."""
    total, occupancy = 0.0, np.zeros_like(scores)
    for phone, start, steps in arc_phones(lattice, arc):
        states, frames = model.hmms.states[phone], np.arange(start, start + len(steps))
        matrix = model.hmms.log_transitions[model.hmms.matrix_of[phone]].astype(float)
        marked = matrix[[-1, *steps], [*steps, -1]].sum()
        total -= marked * lattice.transitions_in_lm
        if boundaries == "held":
            total += marked + scores[frames, states[steps]].sum()
            occupancy[frames, states[steps]] += 1
            continue
        emission, inner = scores[frames][:, states], matrix[:-1, :-1]
        alpha, beta = [matrix[-1, :-1] + emission[0]], [matrix[:-1, -1]]
        for t in range(1, len(frames)):
            alpha.append(np.logaddexp.reduce(alpha[-1][:, None] + inner) + emission[t])
            beta.insert(0, np.logaddexp.reduce(inner + emission[-t] + beta[0], axis=1))
        total += logsumexp(alpha[-1] + beta[-1])
        np.add.at(occupancy, (frames[:, None], states), softmax(np.add(alpha, beta), axis=1))
    return total, occupancy


def enumerate_criterion(model, example, settings):
    """Return the risk, and Σ K γ and its negative arcs' part as [frames, states] matrices."""
    scores = state_scores(model.gmm, example.features)

    def paths_of(lattice):
        arcs = range(lattice.num_arcs)
        aligned = [arc_alignment(model, scores, lattice, arc, settings.boundaries) for arc in arcs]
        acoustic, occupancy = map(np.array, zip(*aligned, strict=True))
        on_path = np.array([np.isin(arcs, path) for path in enumerate_paths(lattice)])
        language = lattice.lm.astype(float) + lattice.pronunciation
        return (
            on_path,
            on_path @ (settings.acoustic_scale * acoustic + settings.lm_scale * language),
            occupancy,
        )

    on_path, score, occupancy = paths_of(example.lattice)
    error = path_errors(model, example, settings)
    if settings.criterion == "mbr":
        risk = softmax(score) @ error
        weight = (softmax(score) * (risk - error)) @ on_path
        return risk, np.tensordot(weight, occupancy, 1), np.tensordot(np.maximum(-weight, 0), occupancy, 1)
    score = score + settings.boost * error * (settings.criterion == "bmmi")
    on_truth, truth_score, truth_occupancy = paths_of(example.numerator or example.reference)
    denominator = np.tensordot(softmax(score) @ on_path, occupancy, 1)
    numerator = np.tensordot(softmax(truth_score) @ on_truth, truth_occupancy, 1)
    return logsumexp(score) - logsumexp(truth_score), numerator - denominator, denominator


def enumerate_all(model, examples, settings):
    risk, signed, negative = zip(*(enumerate_criterion(model, e, settings) for e in examples), strict=True)
    return np.array(risk), np.concatenate(signed), np.concatenate(negative)
