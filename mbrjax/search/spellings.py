"""A lexicon spelt in a model's phones, as the arrays that graph building and word recovery need."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import TRANSPARENT
from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.errors import InputError
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.limits import MAX_TEE_PHONES

END_UNIT, SILENCE_UNIT = 0, 1  # the utterance's end, and optional silence


@dataclass(frozen=True, eq=False)
class Spellings:
    """A *spelling* is a pronunciation with each tee phone either kept or skipped, sorted by word.

    Graphs are made of *units*: a phone, whether it ends its word, and any transparent pause after it.
    Decoded paths are made of *labels*, `2 * phone + ends_word`, which a trie turns back into spellings.
    """

    word_offsets: Int[np.ndarray, " words+1"]  # optional silence, if any, is the spelling after the last
    word: Int[np.ndarray, " spellings"]
    log_prob: Float[np.ndarray, " spellings"]
    log_tee: Float[np.ndarray, " spellings"]  # the transitions of the skipped phones
    phones: tuple[tuple[int, ...], ...]

    unit_offsets: Int[np.ndarray, " spellings+1"]
    unit: Int[np.ndarray, " items"]
    prefix: Int[np.ndarray, " items"]  # identifies the units up to and with this one
    suffix: Int[np.ndarray, " items"]  # identifies the units after this one; 0 if there are none
    unit_phone: Int[np.ndarray, " units"]
    unit_ends_word: Int[np.ndarray, " units"]
    unit_pause: Int[np.ndarray, " units"]  # -1 if there is none

    trie_keys: Int[np.ndarray, " trie_arcs"]  # sorted `node * num_labels + label`; the root is node 0
    trie_child: Int[np.ndarray, " trie_arcs"]
    leaf_offsets: Int[np.ndarray, " trie_nodes+1"]
    leaf_spelling: Int[np.ndarray, " spellings"]
    num_labels: int

    @property
    def has_silence(self) -> bool:
        return bool(self.word[-1] == NO_WORD)


def spell_lexicon(lexicon: Lexicon, hmms: HmmSet) -> Spellings:
    rows = sorted(_spellings(lexicon, hmms), key=lambda row: row[0])
    word_offsets = offsets_of(np.bincount([row[0] for row in rows], minlength=len(lexicon.words)))
    silence = -1 if lexicon.silence is None else hmms.phones.find(lexicon.silence)
    in_words = [row[1] for row in rows]
    if silence >= 0:
        rows.append((NO_WORD, (silence,), 0.0, 0.0))
    word, phones, log_prob, log_tee = zip(*rows, strict=True)

    unit_ids: dict[tuple[int, int, int], int] = {}
    prefix_ids: dict[tuple[int, int], int] = {}
    suffix_ids: dict[tuple[int, int], int] = {}
    unit, prefix, suffix, lengths = [], [], [], []
    for sequence in in_words:
        units = [unit_ids.setdefault(key, len(unit_ids) + 2) for key in _units(sequence, hmms)]
        unit += units
        prefix += _trie_path(prefix_ids, units)
        suffix += [*reversed(_trie_path(suffix_ids, units[:0:-1])), 0]
        lengths.append(len(units))
    unit_phone, unit_ends_word, unit_pause = np.array([(0, 1, -1), (silence, 1, -1), *unit_ids]).T

    trie: dict[tuple[int, int], int] = {}
    leaves = np.array([_trie_path(trie, [2 * p for p in row[:-1]] + [2 * row[-1] + 1])[-1] for row in phones])
    num_labels = 2 * len(hmms.phones)
    trie_keys = np.array(list(trie)) @ np.array([num_labels, 1])
    trie_order = np.argsort(trie_keys)
    return Spellings(
        word_offsets=word_offsets,
        word=np.array(word, np.int32),
        log_prob=np.array(log_prob, np.float32),
        log_tee=np.array(log_tee, np.float32),
        phones=phones,
        unit_offsets=offsets_of(np.array(lengths)),
        unit=np.array(unit),
        prefix=np.array(prefix),
        suffix=np.array(suffix),
        unit_phone=unit_phone,
        unit_ends_word=unit_ends_word,
        unit_pause=unit_pause,
        trie_keys=trie_keys[trie_order],
        trie_child=trie_order + 1,
        leaf_offsets=offsets_of(np.bincount(leaves, minlength=len(trie) + 1)),
        leaf_spelling=np.argsort(leaves, kind="stable"),
        num_labels=num_labels,
    )


def _spellings(lexicon: Lexicon, hmms: HmmSet) -> Iterator[tuple[int, tuple[int, ...], float, float]]:
    """Yield (word, model phones, pronunciation score, tee score)."""
    some_hmm = hmms.hmm_of.max(axis=(0, 2))
    log_tee = hmms.log_transitions[hmms.matrix_of[some_hmm], -1, -1].tolist()
    tees = {phone for phone, score in enumerate(log_tee) if score > LOG_ZERO / 2 and some_hmm[phone] >= 0}
    for entry in lexicon.pronunciations:
        try:
            phones = hmms.phones.spell(entry.phones)
        except InputError as error:
            raise InputError(f"the lexicon's word {entry.word!r}: {error}") from None
        optional = [place for place, phone in enumerate(phones) if phone in tees]
        if len(optional) > MAX_TEE_PHONES:
            raise InputError(
                f"the lexicon's word {entry.word!r} has over {MAX_TEE_PHONES} phones that can be skipped"
            )
        for count in range(len(optional) + 1):
            for skipped in itertools.combinations(optional, count):
                kept = tuple(phone for place, phone in enumerate(phones) if place not in skipped)
                if kept:
                    tee = sum(log_tee[phones[place]] for place in skipped)
                    yield lexicon.word_ids[entry.word], kept, entry.log_prob, tee


def _units(phones: tuple[int, ...], hmms: HmmSet) -> list[tuple[int, int, int]]:
    pause = -1
    if len(phones) > 1 and hmms.phones.context[phones[-1]] == TRANSPARENT:
        phones, pause = phones[:-1], phones[-1]
    return [(phone, 0, -1) for phone in phones[:-1]] + [(phones[-1], 1, pause)]


def _trie_path(trie: dict[tuple[int, int], int], symbols: list[int]) -> list[int]:
    """Add the symbols to a trie, and return the node after each."""
    node, path = 0, []
    for symbol in symbols:
        node = trie.setdefault((node, symbol), len(trie) + 1)
        path.append(node)
    return path
