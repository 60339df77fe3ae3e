"""Fractional n-gram counts of uncertain words (Fraga da Silva 2014, section 6.2)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, UNKNOWN_WORD

Ngram = tuple[str, ...]  # a word after its longest history, which stops at `<s>`
Counts = Mapping[Ngram, float]
Slot = Iterable[tuple[str, float]]  # rival words with their posteriors; "" is no word

MIN_COUNT = 1e-3


def network_counts(slots: Iterable[Slot], order: int, floor: float = MIN_COUNT) -> dict[Ngram, float]:
    """Count each run of words in a confusion network as the product of its posteriors, if above `floor`.

    A run may pass over slots, at the posterior of their being empty. With one word in each slot, these are
    the confidence-weighted counts of a hypothesis.
    """
    counts: dict[Ngram, float] = defaultdict(float)
    runs: dict[Ngram, float] = {(SENTENCE_START,): 1.0} if order > 1 else {}  # not yet `order` words long
    for slot in (*slots, [(SENTENCE_END, 1.0)]):
        longer: dict[Ngram, float] = defaultdict(float)
        for word, posterior in slot:
            for run, product in (*runs.items(), ((), 1.0)):
                if (mass := product * posterior) <= floor:
                    continue
                ngram = (*run, word) if word else run
                if word and (len(ngram) == order or ngram[0] == SENTENCE_START):
                    counts[ngram] += mass
                if 0 < len(ngram) < order:
                    longer[ngram] += mass
        runs = longer
    return counts


def filtered(slot: Slot, threshold: float) -> Slot:
    """Turn the words whose posterior is below the threshold into the unknown word."""
    merged: dict[str, float] = defaultdict(float)
    for word, posterior in slot:
        merged[UNKNOWN_WORD if word and posterior < threshold else word] += posterior
    return merged.items()
