import kaldialign
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbrjax.scoring.sclite import sclite_alignment
from mbrjax.scoring.significance import matched_pairs, paired_interval
from mbrjax.scoring.wer import ErrorCounts, aligned_words, count_errors, tally

sentences = st.lists(st.sampled_from("abc"), max_size=10)


@settings(max_examples=200)
@given(sentences, sentences)
def test_counts_are_those_of_compute_wer(reference, hypothesis):
    wanted = kaldialign.edit_distance(reference, hypothesis)
    assert count_errors(reference, hypothesis) == ErrorCounts(
        len(reference), wanted["sub"], wanted["del"], wanted["ins"]
    )


@given(sentences, sentences)
def test_alignments_hold_both_sides_and_sclites_is_the_cheapest_by_its_costs(reference, hypothesis):
    for alignment in aligned_words(reference, hypothesis), sclite_alignment(reference, hypothesis):
        assert [[pair[side] for pair in alignment if pair[side]] for side in (0, 1)] == [
            reference,
            hypothesis,
        ]
    ours, theirs = tally(alignment), kaldialign.edit_distance(reference, hypothesis, sclite_mode=True)
    assert 3 * ours.errors + ours.substitutions == 3 * theirs["total"] + theirs["sub"]


def test_sclite_takes_the_cheapest_alternatives_and_ignores_case():
    reference = "A", (("b", "c"), ("@",)), (("d",), ((("e",), ("f",)), "g"))
    assert sclite_alignment(reference, ("a", "F", (("x",), ("g",)))) == [("a", "a"), ("f", "f"), ("g", "g")]


def test_counts_add_up():
    total = sum([ErrorCounts(10, 1, 2, 0), ErrorCounts(20, 0, 0, 1)], ErrorCounts())
    assert total.as_dict() == {
        "wer": 13.33,
        "errors": 4,
        "words": 30,
        "substitutions": 1,
        "deletions": 2,
        "insertions": 1,
    }


def test_the_paired_interval_is_the_normal_one_on_many_utterances():
    rng = np.random.default_rng(0)
    before = rng.integers(1, 9, 400)
    change = rng.integers(-1, 2, 400)
    first, second = ([ErrorCounts(10, errors) for errors in system] for system in (before, before + change))

    interval = paired_interval(first, second, resamples=4000)

    mean, margin = 10 * change.mean(), 1.96 * 10 * change.std() / 20
    assert (interval.change, interval.low, interval.high) == pytest.approx(
        (mean, mean - margin, mean + margin), abs=0.06
    )


def test_two_words_right_in_both_systems_end_a_segment():
    reference = "abcdefghij"
    first, second = aligned_words(reference, "XbYdefgZhij"), aligned_words(reference, "abcdefghijZ")

    test = matched_pairs([first], [second])

    differences = [2, 1, -1]
    assert (test.segments, test.mean) == (3, pytest.approx(np.mean(differences)))
    assert test.z == pytest.approx(np.mean(differences) / np.std(differences, ddof=1) * np.sqrt(3))
    assert not test.significant and matched_pairs([first], [first]).p == 1
