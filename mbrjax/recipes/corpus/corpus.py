"""A corpus, ready to train on: found from its folder, matched to its lexicon, and checked."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.corpora import layout
from mbrjax.formats.corpora.utterance import Findings, Utterance, lack_speakers
from mbrjax.formats.files import PathLike
from mbrjax.formats.text import fallback_encoding
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.language.spelling import SILENCE_NAMES
from mbrjax.language.vocabulary import fit_to_lexicon
from mbrjax.recipes.corpus import check
from mbrjax.recipes.corpus.words import find_pronunciations, fit_transcripts, spell
from mbrjax.settings.recipe import DataSettings

HELD_OUT_SHARE = 0.1
MAX_SAMPLE_RATE = 16000  # speech has little above 8 kHz that tells words apart
_RARE_RATE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Corpus:
    train: tuple[Utterance, ...]  # in order of id; no id is in both sets
    test: tuple[Utterance, ...]
    lexicon: Lexicon  # with a silence phone and an unknown word
    lm: NgramModel | None  # in the lexicon's spelling
    sample_rate: int
    seconds: Mapping[str, float] = field(default_factory=dict)  # by utterance
    skipped: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # ids, by reason
    untranscribed: tuple[Utterance, ...] = ()


def load_corpus(
    folder: PathLike,
    *,
    lexicon: PathLike | None = None,
    lm: PathLike | None = None,
    encoding: str | None = None,
    allow_pipes: bool = False,
    max_skipped: float = DataSettings.max_skipped,
) -> Corpus:
    """Read and check a corpus. Warnings are logged, and one `InputError` names all that stops a run."""
    with fallback_encoding(encoding):
        corpus, findings = inspect_corpus(
            folder, lexicon=lexicon, lm=lm, allow_pipes=allow_pipes, max_skipped=max_skipped
        )
    findings.settle()
    assert corpus is not None, "only an error leaves no corpus"
    return corpus


def inspect_corpus(
    folder: PathLike,
    *,
    lexicon: PathLike | None = None,
    lm: PathLike | None = None,
    allow_pipes: bool = False,
    max_skipped: float = DataSettings.max_skipped,
) -> tuple[Corpus | None, Findings]:
    """Return what can be made of a corpus, and every problem found in it."""
    root, findings = Path(folder), Findings()
    if not root.is_dir():
        cause = "this is a file; give the corpus's folder" if root.exists() else "there is no such folder"
        return None, Findings(errors=[f"{root}: {cause}"])
    train, test = _read_sets(root, findings, allow_pipes)
    sounds = check.check_audio(train + test, findings)
    train, test = ([each for each in utterances if each.id in sounds] for utterances in (train, test))
    if lack_speakers(train):
        findings.warnings.append(
            f"{root}: names no speakers, so each recording counts as one, and voices that are tested on "
            "may also be trained on; give each speaker a folder, or an utt2spk"
        )
    if train and not test:
        train, test = hold_out_speakers(train)
        findings.warn_of(
            "there is no test set, so it is made of the speakers", sorted({u.speaker for u in test})
        )
    findings.warn_of("speakers in both sets", sorted({u.speaker for u in train} & {u.speaker for u in test}))

    model = words = None
    with findings.collecting():
        lm = lm or layout.find_language_model(root)
        model = read_arpa(lm) if lm else None
    with findings.collecting():
        words = find_pronunciations(root, lexicon, train, model, findings)
    if words is not None and train:
        words, train, test = fit_transcripts(words, train, test, sounds, findings)
        if model is not None:
            with findings.collecting():
                model, notes = fit_to_lexicon(model, words, source=str(lm))
                findings.warnings += notes
    check.check_skipped(len(train) + len(test), max_skipped, findings)
    if words is None or not train or not test:
        findings.errors = findings.errors or [f"{root}: has too few usable utterances to train and to test"]
        return None, findings
    seconds = {each.id: sounds[each.id].seconds for each in train + test}
    rate = _choose_rate(Counter(sounds[key].rate for key in seconds), findings)
    skipped = {reason: tuple(ids) for reason, ids in findings.skipped.items()}
    return Corpus(tuple(train), tuple(test), words, model, rate, seconds, skipped), findings


def _read_sets(root: Path, findings: Findings, allow_pipes: bool) -> tuple[list[Utterance], list[Utterance]]:
    sets: list[list[Utterance]] = [[], []]
    with findings.collecting():
        paths = layout.find_sets(root)
        for utterances, path in zip(sets, paths, strict=True):
            with findings.collecting():
                utterances += layout.read_set(path, root, findings, allow_pipes=allow_pipes) if path else []
        if paths[0] == root and paths[1]:  # a plain folder, with the test set's folder inside it
            sets[0] = [each for each in sets[0] if not each.audio.path.is_relative_to(paths[1])]
    train, test = sets
    tested, test_ids = {each.audio for each in test}, {each.id for each in test}
    findings.warn_of("test audio that is also trained on", [u.id for u in train if u.audio in tested])
    shared, prefix = [each.id for each in train if each.id in test_ids], "train-"
    while shared and any(key.startswith(prefix) for key in test_ids):
        prefix += "train-"
    findings.warn_of(f"training ids now begin with {prefix!r}, since the test set has some of them", shared)
    return [replace(each, id=prefix + each.id) for each in train] if shared else train, test


def _choose_rate(rates: Counter[int], findings: Findings) -> int:
    """Return the lowest rate that is not rare, so that nearly all the audio fills the features' band."""
    common = [rate for rate, count in rates.items() if count >= _RARE_RATE_SHARE * rates.total()]
    chosen = min(*(common or rates), MAX_SAMPLE_RATE)
    if set(rates) != {chosen}:
        found = ", ".join(f"{count} at {rate} Hz" for rate, count in sorted(rates.items()))
        findings.warnings.append(f"the audio ({found}) is resampled, by default to {chosen} Hz")
    return chosen


def hold_out_speakers(
    utterances: Sequence[Utterance], share: float = HELD_OUT_SHARE
) -> tuple[list[Utterance], list[Utterance]]:
    """Split off whole speakers with about `share` of the utterances; of a lone speaker, single utterances."""
    is_lone = len({each.speaker for each in utterances}) == 1
    groups = [each.id if is_lone else each.speaker for each in utterances]
    sizes, wanted = Counter(groups), share * len(utterances)
    shuffled, held = sorted(sizes, key=lambda group: hashlib.sha256(repr(group).encode()).digest()), set()
    for group in shuffled:
        if sizes[group] < 2 * wanted:  # taking it brings the total nearer
            held.add(group)
            wanted -= sizes[group]
    held = held or set(sorted(shuffled, key=sizes.__getitem__)[: min(len(sizes) - 1, 1)])
    pairs = list(zip(utterances, groups, strict=True))
    kept = [each for each, group in pairs if group not in held]
    return kept, [each for each, group in pairs if group in held]


def load_utterances(
    path: PathLike,
    *,
    lexicon: Lexicon | None = None,
    encoding: str | None = None,
    allow_pipes: bool = False,
    training: bool = False,
) -> tuple[Utterance, ...]:
    """Read one set, transcribed or not, in any layout. Of a whole corpus, its test or `training` set.

    The audio is not opened. Given a lexicon, `words` are matched to its spelling.
    """
    root, findings = Path(path), Findings()
    with fallback_encoding(encoding):
        train, test = layout.find_sets(root) if root.is_dir() else (root, None)
        chosen = root if train == root else (training and train) or test or train or root
        if chosen == test and train:
            findings.warnings.append(f"{root}: using its test set, {chosen.name}")
        base = root.parent if chosen == root and root.name.startswith(("train", "test", "dev")) else root
        utterances = spell(
            layout.read_set(chosen, base, findings, allow_pipes=allow_pipes), lexicon, findings
        )
    if lexicon is not None:
        findings.warn_of("words that are not in the lexicon", check.count_unknown(utterances, lexicon))
    findings.settle()
    return tuple(utterances)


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
