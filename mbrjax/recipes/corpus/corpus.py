"""A corpus, ready to train on: found from its folder, matched to its lexicon, and checked."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.corpora import layout
from mbrjax.formats.corpora.utterance import Findings, Utterance, lack_speakers
from mbrjax.formats.files import PathLike
from mbrjax.formats.text import fallback_encoding
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.language.vocabulary import complete_lexicon, fit_to_lexicon
from mbrjax.recipes.corpus import check
from mbrjax.recipes.corpus.sets import read_sets, split_off_test
from mbrjax.recipes.corpus.words import find_pronunciations, spell
from mbrjax.settings.recipe import DataSettings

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
    train, test = read_sets(root, findings, allow_pipes)
    if train and all(each.text is None for each in train + test):
        findings.errors.append(
            f"{root}: none of the {len(train + test)} recordings has a transcript. It is sought in NAME.txt "
            "or NAME.lab beside NAME.wav, or in the `text` or .transcription beside a list of recordings"
        )
        return None, findings
    sounds = check.check_audio(train + test, findings)
    train, test = ([each for each in utterances if each.id in sounds] for utterances in (train, test))
    if lack_speakers(train):
        findings.warnings.append(
            f"{root}: names no speakers, so each recording counts as one, and voices that are tested on "
            "may also be trained on; give each speaker a folder, or an utt2spk"
        )
    findings.warn_of("speakers in both sets", sorted({u.speaker for u in train} & {u.speaker for u in test}))
    if is_split := not test:
        train, test = split_off_test(train, findings)

    model = words = None
    with findings.collecting():
        lm = lm or layout.find_language_model(root)
        model = read_arpa(lm) if lm else None
    with findings.collecting():
        words = find_pronunciations(root, lexicon, train, model, findings)
    matched = spell(train + test, words, findings, warn_unknown=False)
    train, test = check.keep_trainable(matched[: len(train)], sounds, words, findings), matched[len(train) :]
    if is_split:  # nobody chose to test on these
        test = check.keep_trainable(test, sounds, words, findings)
    check.warn_of_doubtful(test, sounds, words, findings)
    if words is not None and train:
        words = complete_lexicon(words, has_unknown_speech=bool(check.count_unknown(train, words)))
        check.check_vocabulary(train, test, words, findings)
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


def _choose_rate(rates: Counter[int], findings: Findings) -> int:
    """Return the lowest rate that is not rare, so that nearly all the audio fills the features' band."""
    common = [rate for rate, count in rates.items() if count >= _RARE_RATE_SHARE * rates.total()]
    chosen = min(*(common or rates), MAX_SAMPLE_RATE)
    if set(rates) != {chosen}:
        found = ", ".join(f"{count} at {rate} Hz" for rate, count in sorted(rates.items()))
        findings.warnings.append(f"the audio ({found}) is resampled, by default to {chosen} Hz")
    return chosen


def load_utterances(
    path: PathLike,
    *,
    lexicon: Lexicon | None = None,
    allow_pipes: bool = False,
    training: bool = False,
    skipped: dict[str, list[str]] | None = None,
) -> tuple[Utterance, ...]:
    """Read one set, transcribed or not, in any layout. Of a whole corpus, its test or `training` set.

    The audio is not opened. Given a lexicon, `words` are matched to its spelling. The ids of transcripts
    that have no audio are added to `skipped`.
    """
    root, findings = Path(path), Findings()
    train, test, _ = layout.find_sets(root)
    chosen = root if train == root else (training and train) or test or train or root
    if train and train != root and chosen == test:
        findings.warnings.append(f"{root}: using its test set, {chosen.name}")
    base = root.parent if chosen == root and root.name.startswith(("train", "test", "dev")) else root
    listed = layout.read_set(
        chosen, base, findings, allow_pipes, without=test if training and train else None
    )
    utterances = spell(listed, lexicon, findings)
    findings.settle()
    if skipped is not None:
        skipped |= {reason: list(ids) for reason, ids in findings.skipped.items()}
    return tuple(utterances)
