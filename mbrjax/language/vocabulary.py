"""Making a user's lexicon and language model fit for training, and fit for each other."""

import logging
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mbrjax.errors import InputError
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.ngram import NgramModel, Ngrams, renumber
from mbrjax.language.spelling import (
    SENTENCE_END,
    SENTENCE_START,
    SILENCE_NAMES,
    UNKNOWN_WORD,
    Speller,
    find_name,
    find_unknown,
    is_tag,
    listing,
    lower_case_of,
    trim,
)

logger = logging.getLogger(__name__)

SILENCE_PHONE = "SIL"
UNKNOWN_PHONE = "SPN"  # spoken noise
FILLER_LOG_PROB = math.log(1e-3)  # for a filler that the language model does not list

_VOWELS = "AA|AE|AH|AO|AW|AX|AXR|AY|EH|ER|EY|IH|IX|IY|OW|OY|UH|UW|UX"
_CONSONANTS = "B|CH|D|DH|DX|F|G|HH|JH|K|L|M|N|NG|P|R|S|SH|T|TH|V|W|Y|Z|ZH"
_STRESSED = re.compile(f"({_VOWELS})[012]", re.IGNORECASE)
_ARPABET = re.compile(f"({_VOWELS})[012]?|{_CONSONANTS}", re.IGNORECASE)


def complete_lexicon(lexicon: Lexicon, *, has_unknown_speech: bool = True) -> Lexicon:
    """Return a sorted lexicon with a silence phone and an unknown word, and without ARPAbet stress.

    Words such as `<sil>` and `<s>` are the optional silence, and go. Tags of one phone become fillers.
    With no speech to learn the unknown word from, an added one borrows the silence phone.
    """
    silence = lexicon.silence or _find_silence(lexicon)
    entries = [entry for entry in lexicon.pronunciations if entry.word.lower() not in SILENCE_NAMES]
    entries = _without_stress(_without_pauses(entries, silence))
    unknown = lexicon.unknown or find_unknown(entry.word for entry in entries)
    if unknown is None:
        unknown = UNKNOWN_WORD
        noise = find_name(lexicon.phones, ["spn"]) or UNKNOWN_PHONE
        entries.append(Pronunciation(unknown, (noise if has_unknown_speech else silence,)))
    entries.sort(key=lambda entry: (entry.word, entry.phones, entry.log_prob))
    distinct = {(entry.word, entry.phones): entry for entry in entries}  # the likeliest of each
    outputs = {entry.word: lexicon.outputs[entry.word] for entry in entries if entry.word in lexicon.outputs}
    for word, phones in distinct:
        if word != unknown and (phones == (silence,) or (is_tag(word) and len(phones) == 1)):
            outputs.setdefault(word, "")
    return Lexicon(tuple(distinct.values()), silence, unknown, outputs)


def _find_silence(lexicon: Lexicon) -> str:
    entries = (entry for entry in lexicon.pronunciations if entry.word.lower() in SILENCE_NAMES)
    named = sorted(entry.phones[0] for entry in entries if len(entry.phones) == 1)
    return (
        find_name(named, ["sil"])
        or next(iter(named), None)
        or find_name(lexicon.phones, ["sil"])
        or SILENCE_PHONE
    )


def _without_pauses(entries: list[Pronunciation], silence: str) -> list[Pronunciation]:
    """Remove the `sp` or `sil` that HTK's dictionaries put after words: silence is optional there anyway."""
    pauses = {silence, "sp"} - {phone for entry in entries for phone in entry.phones[:-1]}
    paused = [len(entry.phones) > 1 and entry.phones[-1] in pauses for entry in entries]
    if any(paused):
        logger.warning(
            "removed the last pause of %d pronunciations; silence may follow any word", sum(paused)
        )
    return [replace(e, phones=e.phones[:-1]) if cut else e for e, cut in zip(entries, paused, strict=True)]


def _without_stress(entries: list[Pronunciation]) -> list[Pronunciation]:
    """Remove ARPAbet's stress digits, but not digits that mark tones or are phones themselves."""
    uses = Counter(phone for entry in entries for phone in entry.phones)
    numbered = [phone for phone in uses if phone[-1].isdigit()]
    in_arpabet = sum(count for phone, count in uses.items() if _ARPABET.fullmatch(phone))
    if not numbered or not all(map(_STRESSED.fullmatch, numbered)) or in_arpabet < 0.75 * uses.total():
        return entries
    logger.warning("removed the stress digits from the lexicon's vowels")
    plain = {phone: phone.rstrip("012") for phone in uses}
    return [replace(entry, phones=tuple(plain[phone] for phone in entry.phones)) for entry in entries]


def letter_lexicon(written_words: Iterable[str]) -> Lexicon:
    """Return a lexicon whose phones are letters. Of a word's spellings that differ in case, one is kept."""
    uses = Counter(trim(word) for word in written_words if word.lower() not in SILENCE_NAMES)
    lower = lower_case_of(uses)
    commonest = {lower(word): word for word in sorted(uses, key=lambda word: (uses[word], word))}
    entries = []
    for folded, word in sorted(commonest.items()):
        # A Hangul syllable is two or three letters written as one character.
        letters = re.sub("[가-힣]+", lambda match: unicodedata.normalize("NFD", match[0]), folded)
        phones = tuple(letter for letter in letters if unicodedata.category(letter)[0] in "LMN")
        if phones:
            entries.append(Pronunciation(word, (UNKNOWN_PHONE,) if is_tag(word) else phones))
    return Lexicon(tuple(entries))


def fit_to_lexicon(
    model: NgramModel, lexicon: Lexicon, *, source: str = "the language model"
) -> tuple[NgramModel, list[str]]:
    """Return the model in the lexicon's spelling, with its fillers, and notes on where the two disagreed."""
    speller, unigrams, their_unknown = Speller(lexicon.words), model.ngrams[0], find_unknown(model.words)
    claims: dict[str, list[str]] = defaultdict(list)
    lost: list[str] = []
    for index in unigrams.words[np.argsort(-unigrams.log_prob, kind="stable"), 0].tolist():
        word = model.words[index]
        if word in lexicon.word_ids or word.lower() not in SILENCE_NAMES:
            is_unknown = word == their_unknown and word not in lexicon.word_ids
            found = [lexicon.unknown] if is_unknown and lexicon.unknown else speller.candidates(word)
            (claims[found[0]] if len(found) == 1 else lost).append(word)
    spelling, taken = {words[0]: listed for listed, words in claims.items()}, set(claims)
    respelt = [old for old, new in spelling.items() if new not in (old, lexicon.unknown)]
    if not taken - {lexicon.unknown}:
        raise InputError(f"{source}: has none of the lexicon's words, but {listing(model.words)}")
    if Pronunciation(lexicon.unknown or "", (lexicon.silence or "",)) in lexicon.pronunciations:
        spelling = {old: new for old, new in spelling.items() if new != lexicon.unknown}  # it has no sound

    absent = [word for word in lexicon.words if word not in taken and word != lexicon.unknown]
    fillers = [word for word in absent if lexicon.outputs.get(word) == ""]
    spelling |= {mark: mark for mark in (SENTENCE_START, SENTENCE_END) if mark in model.word_ids}
    words = sorted(spelling.values())
    ids = {word: index for index, word in enumerate(words)}
    model = renumber(model, words, [ids[spelling[word]] if word in spelling else -1 for word in model.words])
    findings = {
        "language model words matched to the lexicon's spelling": respelt,
        "language model words left out for a likelier spelling of the same word": [
            word for words in claims.values() for word in words[1:]
        ],
        "language model words with no pronunciation, left out": lost,
        "lexicon words that the language model lacks, so never recognised": sorted({*absent} - {*fillers}),
    }
    notes = [f"{what} ({len(found)}): {listing(found)}" for what, found in findings.items() if found]
    return _with_fillers(model, fillers), notes


def _with_fillers(model: NgramModel, fillers: Sequence[str]) -> NgramModel:
    unigrams, count = model.ngrams[0], len(fillers)
    extended = Ngrams(
        np.concatenate([unigrams.words, len(model.words) + np.arange(count, dtype=np.int32)[:, None]]),
        np.pad(unigrams.log_prob, (0, count), constant_values=FILLER_LOG_PROB),
        np.pad(unigrams.log_backoff, (0, count)),
    )
    return NgramModel((*model.words, *fillers), (extended, *model.ngrams[1:]))
