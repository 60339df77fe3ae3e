"""A corpus's lexicon and transcripts, made to agree."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mbrjax.formats.corpora import layout
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.formats.files import PathLike
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.language.spelling import SILENCE_NAMES, Speller
from mbrjax.language.vocabulary import complete_lexicon, letter_lexicon
from mbrjax.recipes.corpus import check


def find_pronunciations(
    root: Path, path: PathLike | None, train: list[Utterance], model: NgramModel | None, findings: Findings
) -> Lexicon | None:
    """Return the given lexicon, or the corpus's own, or one of letters; with any Sphinx fillers."""
    if path := path or layout.find_lexicon(root):
        lexicon = read_lexicon(path)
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


def fit_transcripts(
    lexicon: Lexicon,
    train: list[Utterance],
    test: list[Utterance],
    sounds: Mapping[str, check.Sound],
    findings: Findings,
) -> tuple[Lexicon, list[Utterance], list[Utterance]]:
    """Complete the lexicon, spell the transcripts as it does, and leave out what cannot be trained on."""
    matched = spell(train + test, lexicon, findings)
    train, test = matched[: len(train)], matched[len(train) :]
    unusable = set()
    for reason, key, detail in check.find_untrainable(train, sounds, lexicon):
        findings.skip(reason, key, detail)
        unusable.add(key)
    train = [each for each in train if each.id not in unusable]
    doubtful = [f"{key}: {reason}" for reason, key, _ in check.find_untrainable(test, sounds, lexicon)]
    findings.warn_of("doubtful test utterances, which are scored all the same", doubtful)
    lexicon = complete_lexicon(lexicon, has_unknown_speech=bool(check.count_unknown(train, lexicon)))
    check.check_vocabulary(train, test, lexicon, findings)
    return lexicon, train, test


def spell(utterances: Sequence[Utterance], lexicon: Lexicon | None, findings: Findings) -> list[Utterance]:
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
    return matched
