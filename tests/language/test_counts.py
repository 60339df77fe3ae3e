from collections import Counter
from itertools import product

import numpy as np
import pytest

from mbrjax.language.counts import filtered, network_counts
from mbrjax.language.kneser_ney import count_ngrams, kneser_ney
from tests.support.ngrams import entries

NETWORK = [
    [("for", 1.0)],
    [("real", 0.5), ("re", 0.4), ("", 0.1)],
    [("action", 0.5), ("election", 0.4), ("reaction", 0.1)],
]


def counts_of(counts, *ngrams):
    return [counts[tuple(ngram.split())] for ngram in ngrams]


def test_the_worked_examples():
    words = zip(["for", "real", "action", "next", "year"], [1, 0.5, 0.4, 0.6, 1], strict=True)
    weighted = network_counts([[word] for word in words], 2)
    assert list(weighted.values()) == pytest.approx([1, 0.5, 0.2, 0.24, 0.6, 1])
    whole = counts_of(network_counts(NETWORK, 2), "for real", "for action", "re action", "re election")
    assert whole == pytest.approx([0.5, 0.05, 0.2, 0.16])
    sure = network_counts([filtered(slot, 0.45) for slot in NETWORK], 2)
    assert counts_of(sure, "for <unk>", "<unk> <unk>") == pytest.approx([0.45, 0.2])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_network_counts_are_the_mean_over_every_path(order):
    rng, want = np.random.default_rng(order), Counter()
    slots = [list(zip(["", "a", "b"], rng.dirichlet(np.ones(3)), strict=True)) for _ in range(5)]
    for path in product(*slots):
        words, posteriors = zip(*path, strict=True)
        for ngram, count in count_ngrams([filter(None, words)], order).items():
            want[ngram] += count * np.prod(posteriors)
    assert network_counts(slots, order, floor=0) == pytest.approx(want)
    assert network_counts([[(word, 1.0)] for word in "abab"], order) == count_ngrams(["abab"], order)


def test_the_discount_of_whole_counts_is_also_the_ratio_of_their_masses():
    counts = {(word,): count for word, count in zip("abcdefghi", [1] * 6 + [2, 2, 5], strict=True)}
    by_mass = sum(c for c in counts.values() if c <= 1) / sum(c for c in counts.values() if c <= 2)
    assert entries(kneser_ney(counts, 1, "abcdefghi")) == entries(
        kneser_ney(counts, 1, "abcdefghi", [by_mass])
    )
