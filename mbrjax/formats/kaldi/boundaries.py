"""Where the first word ends in a string of phones: by the phones' word positions, or by a lexicon."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numba import njit

from mbrjax.acoustic.phones import PhoneSet, Position
from mbrjax.arrays import offsets_of
from mbrjax.language.lexicon import Lexicon

UNDECIDED, MISMATCH = -1, -2
NEVER, IF_ANY, ALWAYS = 0, 1, 2  # whether a stretch of phones takes the next word label
_ANY_LENGTH = 1 << 30


class WordRules(NamedTuple):
    """With pronunciations, they decide; without, `ends` does."""

    ends: Bool[np.ndarray, " phones"]
    takes_label: Int[np.ndarray, " phones"]
    base: Int[np.ndarray, " phones"]
    word_offsets: Int[np.ndarray, " words+1"]  # each Kaldi word id's pronunciations
    phone_offsets: Int[np.ndarray, " pronunciations+1"]
    spelling: Int[np.ndarray, " letters"]  # base phones


def rules_by_position(phones: PhoneSet, labelled: bool = True) -> WordRules:
    """Phones without word positions each stand alone, and take the labels as they come."""
    ends = ~np.isin(phones.position, [Position.BEGIN, Position.INTERNAL])
    takes_label = np.where(phones.position == Position.ANY, NEVER, ALWAYS)
    if ends.all():
        takes_label = np.where(phones.is_silence, NEVER, IF_ANY)
    nothing = np.zeros(0, np.int32)
    return WordRules(ends, (takes_label * labelled).astype(np.int32), phones.base, nothing, nothing, nothing)


def rules_by_lexicon(phones: PhoneSet, lexicon: Lexicon, word_ids: Mapping[str, int]) -> WordRules:
    base = {name: index for index, name in enumerate(phones.base_names)}
    entries = sorted(
        (word_ids[entry.word], [base.get(phone, -1) for phone in entry.phones])
        for entry in lexicon.pronunciations
        if entry.word in word_ids
    )
    counts = np.bincount([word for word, _ in entries], minlength=max(word_ids.values(), default=0) + 1)
    return rules_by_position(phones)._replace(
        word_offsets=offsets_of(counts),
        phone_offsets=offsets_of(np.array([len(spelling) for _, spelling in entries], np.int32)),
        spelling=np.array([phone for _, spelling in entries for phone in spelling], np.int32),
    )


@njit(cache=True, nogil=True)
def first_word(rules: WordRules, phones: np.ndarray, words: np.ndarray, at_end: bool) -> tuple[int, bool]:
    """Return how many of the whole phones make the first word or pause, and whether it takes a label.

    The answer depends on the path alone, so each path of a lattice is aligned in just one way.
    """
    if len(phones) == 0:
        return (0, len(words) > 0) if at_end else (UNDECIDED, False)
    if len(rules.word_offsets):
        return _by_lexicon(rules, phones, words, at_end)
    size = 1
    while size < len(phones) and not rules.ends[phones[size - 1]]:
        size += 1
    takes_label = rules.takes_label[phones[0]]
    if not at_end and (not rules.ends[phones[size - 1]] or (takes_label == ALWAYS and len(words) == 0)):
        return UNDECIDED, False
    return size, takes_label != NEVER and len(words) > 0


@njit(cache=True, nogil=True)
def _by_lexicon(rules: WordRules, phones: np.ndarray, words: np.ndarray, at_end: bool) -> tuple[int, bool]:
    """Take the longest pronunciation after which a pause, the next word or the end can follow."""
    size = _longest(rules, words[0], phones, _ANY_LENGTH, at_end) if len(words) else 0
    if size == UNDECIDED or (len(words) == 0 and not at_end):
        return UNDECIDED, False
    if size == 0:
        if rules.takes_label[phones[0]] == NEVER:
            return 1, False
        return (len(phones), True) if at_end and len(words) == 1 else (MISMATCH, False)  # a word cut short
    shorter = _longest(rules, words[0], phones[: size - 1], size - 1, at_end)
    while shorter > 0:
        if size == len(phones):
            follows = UNDECIDED if not at_end else 1 if len(words) == 1 else 0
        elif rules.takes_label[phones[size]] == NEVER:
            follows = 1
        elif len(words) > 1:
            follows = _longest(rules, words[1], phones[size:], _ANY_LENGTH, at_end)
        else:
            follows = 0 if at_end else UNDECIDED
        if follows:
            return (UNDECIDED, False) if follows == UNDECIDED else (size, True)
        size, shorter = shorter, _longest(rules, words[0], phones[: shorter - 1], shorter - 1, at_end)
    return size, True


@njit(cache=True, nogil=True)
def _longest(rules: WordRules, word: int, phones: np.ndarray, limit: int, at_end: bool) -> int:
    """Return the length of the word's longest pronunciation that begins `phones`, or 0."""
    longest = 0
    for entry in range(rules.word_offsets[word], rules.word_offsets[word + 1]):
        first = rules.phone_offsets[entry]
        size, same = rules.phone_offsets[entry + 1] - first, 0
        while same < min(size, len(phones)) and rules.spelling[first + same] == rules.base[phones[same]]:
            same += 1
        if same == size:
            longest = max(longest, same)
        elif same == len(phones) and size <= limit and not at_end:
            return UNDECIDED
    return longest
