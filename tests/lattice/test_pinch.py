from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

from mbrjax.lattice.confusions import find_confusions, slot_oracle_errors, with_rivals
from mbrjax.lattice.oracle import oracle_path
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.lattice.pinch import pinch
from tests.support.examples import edit_distance
from tests.support.lattices import assert_well_formed, enumerate_paths, path_words, random_lattice
from tests.support.pinching import NINE, OH, PRIMARY, A, B, E, J, K, V, example_lattice


def split_by_table(words, primary):
    """The substrings of one path, from its whole edit table."""
    table = [
        [edit_distance(words[:i], primary[:j]) for j in range(len(primary) + 1)]
        for i in range(len(words) + 1)
    ]
    slots, i, j = [() for _ in primary], len(words), len(primary)
    while i:
        paired = j > 0 and table[i][j] == table[i - 1][j - 1] + (words[i - 1] != primary[j - 1])
        if paired or table[i][j] == table[i - 1][j] + 1:
            slots[max(j, 1) - 1] = (words[i - 1], *slots[max(j, 1) - 1])
            i, j = i - 1, j - paired
        else:
            j -= 1
    return slots


def random_case(seed):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng, null_arcs=seed % 2, marked=False)
    strings = [path_words(lattice, path) for path in enumerate_paths(lattice)]
    return lattice, arc_scores(lattice, 0.1), rng.integers(4, size=rng.integers(1, 6)).tolist(), strings


@pytest.mark.parametrize("seed", range(40))
def test_posteriors_match_the_alignment_of_every_path(seed):
    lattice, scores, primary, strings = random_case(seed)
    want = [defaultdict(float) for _ in primary]
    posteriors = softmax([scores[path].sum() for path in enumerate_paths(lattice)])
    for words, posterior in zip(strings, posteriors, strict=True):
        for slot, part in zip(want, split_by_table(words, primary), strict=True):
            slot[part] += posterior
    assert pinch(lattice, scores, primary, max_rows=1000) == [pytest.approx(slot, abs=1e-12) for slot in want]


@pytest.mark.parametrize("max_rows", [1, 2, 1000])
@pytest.mark.parametrize("seed", range(12))
def test_no_path_is_lost_however_few_rows_are_kept(seed, max_rows):
    lattice, scores, primary, strings = random_case(seed)
    slots = pinch(lattice, scores, primary, max_rows)
    assert [sum(slot.values()) for slot in slots] == pytest.approx([1] * len(primary))
    pinched = {sum(parts, ()) for parts in product(*slots)}
    assert pinched >= set(strings)
    truth = [3, 0, 1, 1]
    least = min(edit_distance(words, truth) for words in pinched)
    assert slot_oracle_errors(slots, truth) == least <= oracle_path(lattice, truth)[1]


@pytest.mark.parametrize("seed", range(12))
def test_pruning_never_lowers_the_oracle_error(seed):
    lattice, scores, truth, _ = random_case(seed)
    path = best_path(lattice, 0.1)
    slots = pinch(lattice, scores, path.words, 1000)
    greedy, natural = (with_rivals(path, find_confusions(slots, path.words, t)) for t in (None, 0.1))
    assert_well_formed(greedy)
    errors = [
        slot_oracle_errors(slots, truth),
        *(oracle_path(each, truth)[1] for each in (greedy, natural, path)),
    ]
    assert errors == sorted(errors)


def test_the_worked_example():
    lattice = example_lattice()
    slots = pinch(lattice, arc_scores(lattice, 1.0), PRIMARY)
    want = [
        {(OH,): 1},
        {(A,): 0.58, (J,): 0.25, (K,): 0.12, (): 0.05},
        {(NINE,): 1},
        {(B,): 0.70, (V,): 0.27, (B, E): 0.03},
    ]
    assert slots == [pytest.approx(slot) for slot in want]
    greedy = find_confusions(slots, PRIMARY)
    assert greedy == [pytest.approx(each, abs=1e-3) for each in [(1, A, J, 0.699), (3, B, V, 0.722)]]
    natural = [find_confusions(slots, PRIMARY, threshold) for threshold in (0.1, 0.2, 0.3, 0.51)]
    assert natural == [greedy[1:], greedy, [], []]


def test_a_true_word_that_the_lattice_lacks_has_a_rival_only_under_greedy_pruning():
    slots = [{(A,): 0.6, (J,): 0.4}]
    assert find_confusions(slots, [K]) == [(0, K, A, 0.0)]
    assert find_confusions(slots, [K], 0.1) == []


def test_an_empty_primary_string_has_no_slots():
    lattice = example_lattice()
    assert pinch(lattice, arc_scores(lattice, 1.0), []) == []
    assert slot_oracle_errors([], [A, B]) == 2
