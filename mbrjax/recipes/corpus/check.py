"""The checks of a corpus's audio and transcripts that are worth making before any long work."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource, audio_info, read_audio
from mbrjax.formats.corpora.utterance import Findings, Utterance
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import listing
from mbrjax.limits import MAX_UTTERANCE_SECONDS
from mbrjax.parallel import thread_map

MAX_UNKNOWN_SHARE = 0.5  # of the training transcripts' words
MIN_PHONE_SECONDS = 0.03  # three states of one frame each
SILENT_RANGE = 2.0  # between the extreme samples, on the scale of 16-bit integers: dither and no more
_FIRST_LOOK_SECONDS = 0.1


@dataclass(frozen=True)
class Sound:
    rate: int
    seconds: float
    is_silent: bool


def listen(source: AudioSource) -> Sound | InputError:
    """Read the header, and only as much audio as it takes to hear something."""
    try:
        rate, seconds = audio_info(source)
        looks = dict.fromkeys(min(look, seconds) for look in (_FIRST_LOOK_SECONDS, 2, MAX_UTTERANCE_SECONDS))
        stretches = (read_audio(replace(source, end=source.start + look), rate) for look in looks)
        return Sound(rate, seconds, all(np.ptp(samples) <= SILENT_RANGE for samples in stretches))
    except InputError as error:
        return error


def check_audio(utterances: Sequence[Utterance], findings: Findings) -> dict[str, Sound]:
    """Describe the audio of each utterance that has a transcript and can be read. The rest are skipped."""
    sounds = {}
    for utterance, sound in zip(utterances, thread_map(listen, (u.audio for u in utterances)), strict=True):
        if isinstance(sound, InputError):
            findings.skip("missing, empty or unreadable audio", utterance.id, str(sound))
        elif utterance.text is None:
            findings.skip("no transcript", utterance.id)
        elif sound.seconds > MAX_UTTERANCE_SECONDS:
            detail = f"{utterance.audio}: cut it into segments of at most {MAX_UTTERANCE_SECONDS:.0f} s"
            findings.skip("audio too long", utterance.id, detail)
        else:
            sounds[utterance.id] = sound
    return sounds


def find_untrainable(
    utterances: Iterable[Utterance], sounds: Mapping[str, Sound], lexicon: Lexicon
) -> Iterable[tuple[str, str, str]]:
    """Yield the reason, id and particulars of each utterance whose words cannot be in its audio."""
    longest_first = sorted(lexicon.pronunciations, key=lambda entry: -len(entry.phones))
    fewest_phones = {entry.word: len(entry.phones) for entry in longest_first}
    for utterance in utterances:
        sound, phones = sounds[utterance.id], sum(fewest_phones.get(w, 1) for w in utterance.words or ())
        if sound.is_silent:
            yield "silent audio", utterance.id, f"{utterance.audio} is silent"
        elif not utterance.words:
            yield "empty transcript", utterance.id, ""
        elif phones * MIN_PHONE_SECONDS > sound.seconds:
            detail = f"{utterance.audio} has {sound.seconds:.2f} s for {phones} phones"
            yield "transcript too long for its audio", utterance.id, detail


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
    said = {word if word in lexicon.word_ids else lexicon.unknown for u in train for word in u.words or ()}
    seen = {phone for entry in lexicon.pronunciations if entry.word in said for phone in entry.phones}
    findings.warn_of(
        "phones never seen in training", sorted({*lexicon.phones} - seen - {lexicon.silence or ""})
    )


def check_skipped(kept: int, max_share: float, findings: Findings) -> None:
    counts = {reason: len(ids) for reason, ids in findings.skipped.items()}
    skipped = sum(counts.values())
    if skipped > max_share * (kept + skipped):
        reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.items())
        example = next(
            (f"; {text}" for each in findings.skipped.values() for text in each.values() if text), ""
        )
        findings.errors.append(
            f"{skipped} of {kept + skipped} utterances cannot be used ({reasons}), "
            f"which is over {max_share:.0%}{example}"
        )
