"""The checks of a corpus's audio and transcripts that are worth making before any long work."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource, audio_info, check_length, read_audio
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import listing
from mbrjax.limits import MAX_UTTERANCE_SECONDS
from mbrjax.parallel import thread_map

UNREADABLE, TOO_LONG = "unreadable audio", "audio too long"  # reasons to skip an utterance
MAX_UNKNOWN_SHARE = 0.5  # of the training transcripts' words
MIN_PHONE_SECONDS = 0.03  # three states of one frame each
SILENT_RANGE = 2.0  # between the extreme samples, on the scale of 16-bit integers: dither and no more
_FIRST_LOOK_SECONDS = 0.1
_SILENTLY_TRUNCATED = (".flac", ".mp3")  # other formats show it as they are opened
# Thai, Lao, Burmese, Khmer, kana and Chinese characters, in a longer run than most words are.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]{16}|[\u3040-\u30ff\u4e00-\u9fff]{5}")


@dataclass(frozen=True)
class Sound:
    rate: int
    seconds: float
    is_silent: bool


def listen(source: AudioSource) -> Sound | InputError:
    """Read the header, and only as much audio as it takes to hear something."""
    try:
        rate, seconds = audio_info(source)
        if source.path.suffix.lower() in _SILENTLY_TRUNCATED:
            _read_end(source, rate, seconds)
        looks = dict.fromkeys(min(look, seconds) for look in (_FIRST_LOOK_SECONDS, 2, MAX_UTTERANCE_SECONDS))
        stretches = (read_audio(replace(source, end=source.start + look), rate) for look in looks)
        return Sound(rate, seconds, all(np.ptp(samples) <= SILENT_RANGE for samples in stretches))
    except InputError as error:
        return error


def _read_end(source: AudioSource, rate: int, seconds: float) -> None:
    try:
        read_audio(replace(source, start=source.start + max(seconds - _FIRST_LOOK_SECONDS, 0)), rate)
    except InputError:  # which may be only that a streamed file cannot seek
        read_audio(source, rate)


def check_audio(utterances: Sequence[Utterance], findings: Findings) -> dict[str, Sound]:
    """Describe the audio of each utterance that has a transcript and can be read. The rest are skipped."""
    sounds = {}
    for utterance, sound in zip(utterances, thread_map(listen, (u.audio for u in utterances)), strict=True):
        if isinstance(sound, InputError):
            findings.skip(UNREADABLE, utterance.id, str(sound))
        elif utterance.text is None:
            findings.skip("no transcript", utterance.id, f"{utterance.audio} has no transcript")
        else:
            try:
                check_length(utterance.audio, sound.rate, sound.seconds)
                sounds[utterance.id] = sound
            except InputError as error:
                findings.skip(TOO_LONG, utterance.id, str(error))
    return sounds


def keep_trainable(
    utterances: Sequence[Utterance], sounds: Mapping[str, Sound], lexicon: Lexicon | None, findings: Findings
) -> list[Utterance]:
    faults = _find_untrainable(utterances, sounds, lexicon)
    for key, (reason, detail) in faults.items():
        findings.skip(reason, key, detail)
    return [each for each in utterances if each.id not in faults]


def warn_of_doubtful(
    test: Sequence[Utterance], sounds: Mapping[str, Sound], lexicon: Lexicon | None, findings: Findings
) -> None:
    doubtful = [f"{key}: {reason}" for key, (reason, _) in _find_untrainable(test, sounds, lexicon).items()]
    findings.warn_of("doubtful test utterances, which are scored all the same", doubtful)


def _find_untrainable(
    utterances: Iterable[Utterance], sounds: Mapping[str, Sound], lexicon: Lexicon | None
) -> dict[str, tuple[str, str]]:
    """Return the reason and particulars of each utterance whose words cannot be in its audio."""
    longest_first = sorted(lexicon.pronunciations if lexicon else (), key=lambda entry: -len(entry.phones))
    fewest_phones, faults = {entry.word: len(entry.phones) for entry in longest_first}, {}
    for each in utterances:
        sound, phones = sounds[each.id], sum(fewest_phones.get(word, 1) for word in each.words or ())
        if sound.is_silent:
            faults[each.id] = "silent audio", f"{each.audio} is silent"
        elif not each.words:
            faults[each.id] = "empty transcript", f"the transcript of {each.audio} has no words"
        elif phones * MIN_PHONE_SECONDS > sound.seconds:
            detail = f"{each.audio} has {sound.seconds:.2f} s for {phones} phones"
            faults[each.id] = "transcript too long for its audio", detail
    return faults


def count_unknown(utterances: Iterable[Utterance], lexicon: Lexicon) -> Counter[str]:
    return Counter(word for each in utterances for word in each.words or () if word not in lexicon.word_ids)


def check_vocabulary(
    train: Sequence[Utterance], test: Sequence[Utterance], lexicon: Lexicon, findings: Findings
) -> None:
    """Report the words that the lexicon lacks, and the phones that training will never see."""
    for name, utterances in (("training", train), ("test", test)):
        unknown, total = count_unknown(utterances, lexicon), sum(len(each.words or ()) for each in utterances)
        what = f"{unknown.total()} of {total} {name} words are not in the lexicon"
        if utterances is train and unknown.total() > MAX_UNKNOWN_SHARE * total:
            findings.errors.append(f"{what}, so it does not fit this corpus: {listing(unknown)}")
        else:
            fate = f"train as {lexicon.unknown}" if utterances is train else "cannot be recognised"
            findings.warn_of(f"{what}, and {fate}; distinct words", unknown)
    written = [word for each in train for word in each.words or ()]
    if sum(map(len, filter(_UNSPACED.search, written))) > MAX_UNKNOWN_SHARE * sum(map(len, written)):
        findings.warnings.append(
            "whole phrases seem to stand as words: put spaces between the transcripts' words"
        )
    said = {word if word in lexicon.word_ids else lexicon.unknown for word in written}
    seen = {phone for entry in lexicon.pronunciations if entry.word in said for phone in entry.phones}
    findings.warn_of(
        "phones never seen in training", sorted({*lexicon.phones} - seen - {lexicon.silence or ""})
    )


def check_skipped(kept: int, max_share: float, findings: Findings) -> None:
    skipped = sum(map(len, findings.skipped.values()))
    if skipped > max_share * (kept + skipped):
        reasons = "; ".join(f"{reason}: {len(ids)}" for reason, ids in findings.skipped.items())
        example = next(iter(max(findings.skipped.values(), key=len).values()))
        findings.errors.append(
            f"{skipped} of {kept + skipped} utterances cannot be used ({reasons}), "
            f"and data.max_skipped is {max_share:g}. For example, {example}"
        )
