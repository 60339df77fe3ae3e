from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from mbrjax.acoustic.phones import EDGE_CONTEXT, Position
from mbrjax.estimate.questions import cluster, context_questions
from mbrjax.estimate.topology import allowed_transitions, estimate_transitions, num_steps, phones_of
from mbrjax.estimate.tying import grow_tree, tie_hmms
from mbrjax.estimate.units import Runs, Units
from mbrjax.language.lexicon import Lexicon, Pronunciation

ENTRIES = {"abcd": "A B C D", "<unk>": "SPN", "[cough]": "COUGH", "[um]": "A"}
LEXICON = Lexicon(
    tuple(Pronunciation(word, tuple(phones.split())) for word, phones in ENTRIES.items()),
    silence="SIL",
    unknown="<unk>",
    outputs={"[cough]": "", "[um]": ""},
)
PHONES = phones_of(LEXICON)
ALLOWED = allowed_transitions(PHONES, 5)
UNITS = Units(PHONES, num_steps(ALLOWED))
NUM_ROOTS = 3 * 5 + 4 * 3
FLOOR = np.full(2, 1e-6)


def moments_of(frames):
    return np.concatenate([[len(frames)], frames.sum(0), (frames**2).sum(0)])


def log_likelihood(frames):
    return norm.logpdf(frames, frames.mean(0), frames.std(0)).sum()


def random_frames(seed, count=6000):
    """Frames whose means depend on everything that a tree may ask about."""
    rng = np.random.default_rng(seed)
    left, phone, right, step = (rng.integers(size, size=count) for size in (*UNITS.shape[:3], 3))
    effect = rng.normal(size=(4, 7, 5, 2))
    causes = left, PHONES.position[phone], right, step
    frames = rng.normal(size=(count, 2)) + sum(
        e[PHONES.base[phone], c] for e, c in zip(effect, causes, strict=True)
    )
    unit = np.ravel_multi_index((left, phone, right, step), UNITS.shape)
    halves = np.array_split(np.arange(count), 2)
    return (
        frames,
        unit,
        UNITS.moments((frames[half], Runs(unit[half], np.ones_like(half))) for half in halves),
    )


def tied(moments, **options):
    tree = grow_tree(moments, PHONES, UNITS.num_steps, FLOOR, **options)
    return tree, tie_hmms(tree, PHONES, estimate_transitions(np.zeros(ALLOWED.shape), ALLOWED))


def test_only_phones_that_no_real_word_uses_are_noises():
    assert [PHONES.names[phone] for phone in np.flatnonzero(PHONES.is_silence)] == ["COUGH", "SIL", "SPN"]
    assert (PHONES.context[PHONES.is_silence] == EDGE_CONTEXT).all()
    assert [PHONES.names[phone] for phone in PHONES.spell(["A", "B", "C"])] == ["A_B", "B_I", "C_E"]


def test_clustering_finds_the_phones_that_sound_alike():
    rng = np.random.default_rng(0)
    moments = np.array([[moments_of(rng.normal(mean, 1, (200, 2)))] for mean in (0, 9, 0.2, 9.5, 3)])
    merged = [np.flatnonzero(members).tolist() for members in cluster(moments, FLOOR)[5:]]
    assert merged == [[0, 2], [1, 3], [0, 2, 4]]


@pytest.mark.parametrize("seed", range(3))
def test_the_first_split_is_the_best_by_brute_force(seed):
    frames, unit, moments = random_frames(seed)
    left, phone, right, step = np.unravel_index(unit, UNITS.shape)
    by_context = [
        [moments_of(frames[(PHONES.context[phone] == c) & (step == s)]) for s in range(3)] for c in range(5)
    ]
    answers = [
        members[side] for members in context_questions(np.array(by_context), FLOOR) for side in (left, right)
    ]
    answers += [
        np.array(members)[PHONES.position[phone]] for members in product([False, True], repeat=len(Position))
    ]
    roots = [(PHONES.context[phone] == c) & (step == s) for c in range(1, 5) for s in range(3)]
    best = max(
        log_likelihood(frames[root & yes])
        + log_likelihood(frames[root & ~yes])
        - log_likelihood(frames[root])
        for root, yes in product(roots, answers)
        if min((root & yes).sum(), (root & ~yes).sum()) >= 20
    )

    def total(max_states):
        state = UNITS.states(tied(moments, max_states=max_states, min_count=20)[1], unit)
        return sum(log_likelihood(frames[state == one]) for one in np.unique(state))

    assert total(NUM_ROOTS + 1) - total(NUM_ROOTS) == pytest.approx(best)


def test_a_full_tree_keeps_its_minimum_count_and_leaves_silence_whole():
    _, unit, moments = random_frames(0)
    tree, hmms = tied(moments, max_states=10**9, min_count=50)
    counts = np.bincount(UNITS.states(hmms, unit))
    assert len(counts) > 2 * NUM_ROOTS
    assert counts[counts > 0].min() >= 50
    assert len(np.unique(hmms.hmm_of[:, PHONES.is_silence])) == 3
    assert len(np.unique(hmms.states, axis=0)) == len(hmms.states)

    triphones = np.random.default_rng(0).integers([-1, 0, -1], len(PHONES), (500, 3))
    context = np.append(PHONES.context, EDGE_CONTEXT)
    hmm = hmms.hmm_of[context[triphones[:, 0]], triphones[:, 1], context[triphones[:, 2]]]
    for step in range(5):
        np.testing.assert_array_equal(hmms.states[hmm, step], tree.lookup(triphones, step))


def test_transitions_are_counted_along_the_path():
    silence, a = PHONES.find("SIL"), PHONES.find("A", Position.SINGLE)
    step, length = np.array([0, 3, 1, 4, 0, 1, 2, 0, 1, 2]), np.array([2, 1, 1, 5, 3, 1, 1, 1, 1, 4])
    counts = UNITS.count_transitions(
        [UNITS.runs(np.array([silence, a, a]), np.array([0, 4, 7, 10]), step, length)]
    )

    def taken(phone):
        return {place: n for place, n in np.ndenumerate(counts[PHONES.base[phone]]) if n}

    assert taken(silence) == {(0, 0): 1, (0, 3): 1, (3, 1): 1, (1, 4): 1, (4, 4): 4, (4, 5): 1}
    assert taken(a) == {(0, 0): 2, (0, 1): 2, (1, 2): 2, (2, 2): 3, (2, 5): 2}
    probability = np.exp(estimate_transitions(counts, ALLOWED))
    np.testing.assert_array_equal(probability > 0, ALLOWED)
    np.testing.assert_allclose(probability.sum(axis=2), ALLOWED.any(axis=2), atol=1e-6)
