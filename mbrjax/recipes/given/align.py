"""Forced alignment with any toolkit's model, written as CTM files and Praat TextGrids."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import offsets_of
from mbrjax.errors import InputError
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.ctm import write_ctm
from mbrjax.formats.files import file_name_of
from mbrjax.formats.native import FORMAT_VERSION, write_json
from mbrjax.formats.textgrid import Interval, write_textgrid
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import SILENCE_NAMES, Speller, listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.parallel import thread_map
from mbrjax.recipes.given.speech import SpeechReader
from mbrjax.recipes.work.ownership import atomic_entries
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import check_skipped, open_output
from mbrjax.scoring.transcripts import TimedWord
from mbrjax.search.aligner import Aligner

logger = logging.getLogger(__name__)

OUTPUTS = ("words.ctm", "phones.ctm", "textgrids", "skipped.json")


def read_texts(path: Path, heard: Sequence[Utterance]) -> dict[str, str]:
    """Read Kaldi's `text`, a trn file or an MLF. If any recordings are known yet, it must name one."""
    utterances = read_transcripts(path).utterances
    if utterances is None or not all(
        isinstance(word, str) for words in utterances.values() for word in words
    ):
        raise InputError(f"{path}: alignment needs plain words for each utterance: text, trn or MLF")
    if heard and not any(each.id in utterances for each in heard):
        raise InputError(
            f"{path}: has none of the recordings' ids, such as {heard[0].id!r}; its own are "
            f"{listing(utterances, 3)}. Each transcript must come with its id."
        )
    return {name: " ".join(map(str, words)) for name, words in utterances.items()}


def align_speech(
    speech: SpeechReader,
    features: Iterable[tuple[str, np.ndarray]],
    texts: Mapping[str, str],
    lexicon: Lexicon,
    out: Path,
    max_skipped: float,
) -> int:
    """Write `OUTPUTS` into `out`, and return how many utterances aligned. `speech` lists the others."""
    model = speech.system.model
    aligner, unknown = Aligner(model.hmms, lexicon), Counter[str]()
    speller = Speller(
        word for word in lexicon.words if not lexicon.silence or word.lower() not in SILENCE_NAMES
    )

    def transcribed() -> Iterator[tuple[str, np.ndarray, tuple[str, ...]]]:
        for name, values in features:
            words = speller.match(texts.get(name, ""))
            unknown.update(lacking := [word for word in words if word not in lexicon.word_ids])
            if name not in texts:
                speech.skip(name, "no transcript")
            elif lacking and lexicon.unknown is None:
                speech.skip(name, "word not in the lexicon", f"{name}: the lexicon lacks {listing(lacking)}")
            else:
                yield name, values, words

    def align(entry: tuple[str, np.ndarray, tuple[str, ...]]) -> tuple[str, tuple[str, ...], Lattice | None]:
        name, values, words = entry
        ids = [
            lexicon.word_ids[word if word in lexicon.word_ids else lexicon.unknown or ""] for word in words
        ]
        return name, words, aligner.align(model.gmm, values, ids) if len(values) else None

    timed: dict[str, list[TimedWord]] = {"words": [], "phones": []}
    count = total_words = unknown_words = 0
    with open_output(out, OUTPUTS, command="align"), atomic_entries(out) as new:
        (grids := new / "textgrids").mkdir()
        for name, words, path in track(thread_map(align, transcribed()), "aligning", len(texts)):
            if path is None:
                speech.skip(name, "the transcript does not fit the audio")
                continue
            tiers = _tiers(path, words, model.hmms.phones, speech.period)
            write_textgrid(grids / f"{file_name_of(name)}.TextGrid", tiers, path.num_frames * speech.period)
            recording = "_".join(name.split())
            for tier, intervals in tiers.items():
                timed[tier] += [
                    TimedWord(recording, "1", at, end - at, label) for at, end, label in intervals
                ]
            count, total_words = count + 1, total_words + len(words)
            unknown_words += sum(word not in lexicon.word_ids for word in words)
        if unknown_words > total_words / 2:
            raise InputError(
                f"{unknown_words} of {total_words} words are not in the model's lexicon, such as "
                f"{listing(unknown, 3)}. Give their pronunciations with --lexicon."
            )
        check_skipped(speech.skipped, count + sum(map(len, speech.skipped.values())), max_skipped)
        for tier, items in timed.items():
            write_ctm(new / f"{tier}.ctm", sorted(items, key=lambda item: item.recording))
        write_json(new / "skipped.json", {"version": FORMAT_VERSION, "skipped": speech.skipped})
    if speller.respelt:
        logger.warning("matched to the lexicon's case or punctuation: %s", listing(speller.respelt))
    if speller.ambiguous:
        logger.warning("unknown, as they match several words of the lexicon: %s", listing(speller.ambiguous))
    if unknown and lexicon.unknown:
        logger.warning("aligned as %s, since the lexicon lacks them: %s", lexicon.unknown, listing(unknown))
    return count


def _tiers(path: Lattice, words: Iterable[str], phones: PhoneSet, period: float) -> dict[str, list[Interval]]:
    """A word ends before any pause that its pronunciation ends with, such as HTK's `sp`."""
    marks = path.require_marks()
    times = (offsets_of(marks.phone_length) * period).round(6).tolist()
    names = [phones.base_names[base] for base in phones.base[marks.phone]]
    spoken = []
    for arc, word in zip(np.flatnonzero(path.word >= 0), words, strict=True):
        first, end = marks.phone_offsets[arc : arc + 2]
        while end > first + 1 and phones.is_silence[marks.phone[end - 1]]:
            end -= 1
        spoken.append((times[first], times[end], word))
    return {"words": spoken, "phones": list(zip(times, times[1:], names, strict=False))}
