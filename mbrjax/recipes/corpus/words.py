"""A corpus's lexicon, and its words as they are written, trained on and printed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.corpora import layout
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.formats.files import PathLike
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.language.spelling import SILENCE_NAMES, Speller
from mbrjax.language.vocabulary import letter_lexicon
from mbrjax.recipes.corpus import check

MAX_WHOLE_WORDS = 30  # a lexicon of digits or commands may well give each word one model


def find_pronunciations(
    root: Path, path: PathLike | None, train: list[Utterance], model: NgramModel | None, findings: Findings
) -> Lexicon | None:
    """Return the given lexicon, or the corpus's own, or one of letters; with any Sphinx fillers."""
    if path := path or layout.find_lexicon(root):
        lexicon = read_lexicon(path)
        if len(lexicon.words) > MAX_WHOLE_WORDS and all(
            len(entry.phones) == 1 for entry in lexicon.pronunciations
        ):
            findings.warnings.append(f"{path}: every word is a single phone; put spaces between phones")
    elif not train:
        return None
    else:
        findings.warnings.append(f"{root}: found no lexicon, so letters serve as phones; --lexicon names one")
        written = [word for each in train for word in (each.text or "").split()]
        lexicon = letter_lexicon([*written, *(model.words if model else ())])
    if path := layout.find_fillers(root):
        fillers = read_lexicon(path)
        outputs = {**dict.fromkeys(fillers.words, ""), **lexicon.outputs}
        return Lexicon(lexicon.pronunciations + fillers.pronunciations, outputs=outputs)
    return lexicon


def spell(
    utterances: Sequence[Utterance], lexicon: Lexicon | None, findings: Findings, *, warn_unknown: bool = True
) -> list[Utterance]:
    """Fill in the words of each transcript, matched to the lexicon if there is one."""
    speller = (
        Speller(word for word in lexicon.words if word.lower() not in SILENCE_NAMES) if lexicon else None
    )
    matched = []
    for each in utterances:
        if each.text is not None:
            written = tuple(word for word in each.text.split() if word.lower() not in SILENCE_NAMES)
            text = " ".join(written)
            each = replace(each, text=text, words=speller.match(text) if speller else written)
        matched.append(each)
    if speller:
        findings.warn_of("words matched to the lexicon's case or punctuation", speller.respelt)
        findings.warn_of(
            "words that match several in the lexicon, and so count as unknown", speller.ambiguous
        )
    if lexicon and warn_unknown:
        findings.warn_of("words that are not in the lexicon", check.count_unknown(matched, lexicon))
    return matched


def word_ids(lexicon: Lexicon, words: Iterable[str]) -> list[int]:
    """Return the words' ids, with the unknown word's for those that the lexicon lacks."""
    ids = []
    for word in words:
        listed = word if word in lexicon.word_ids else lexicon.unknown
        if listed is None:
            raise InputError(f"the lexicon has neither {word!r} nor an unknown word to stand for it")
        ids.append(lexicon.word_ids[listed])
    return ids


def printed_words(lexicon: Lexicon, ids: Iterable[int]) -> list[str]:
    """Return a hypothesis as it is shown and scored: with no silences, fillers or unknown words."""
    return reference_words(lexicon, (lexicon.words[index] for index in ids if index >= 0))


def reference_words(lexicon: Lexicon, words: Iterable[str]) -> list[str]:
    """Return an utterance's `words` as hypotheses are scored against them. Those the lexicon lacks stay."""
    shown = (lexicon.outputs.get(word, word) for word in words if word != lexicon.unknown)
    return [word for word in shown if word and word.lower() not in SILENCE_NAMES]
