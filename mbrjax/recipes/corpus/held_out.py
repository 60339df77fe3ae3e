"""Which training speech to hold out for tuning, and a language model that has not seen its text."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.language.ngram import NgramModel
from mbrjax.settings.recipe import TuningSettings

MIN_UTTERANCES = 10
MAX_SPEAKER_SHARE = 0.4  # of the words; a trial system without so much would say little of the final one
SEEN_SHARE = 0.8

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    kept: tuple[Utterance, ...]
    held: tuple[Utterance, ...]
    scored: tuple[Utterance, ...]  # as many of `held` as are worth decoding

    @property
    def share(self) -> float:
        return _num_words(self.held) / _num_words(self.kept + self.held)


def split_speakers(utterances: Sequence[Utterance], settings: TuningSettings) -> Split | None:
    """Hold out whole speakers, or utterances if there are too few speakers, or None if too few of those."""
    spoken = sorted((each for each in utterances if each.words), key=lambda each: _shuffled(each.id))
    if len(spoken) < MIN_UTTERANCES:
        return None
    total = _num_words(spoken)
    wanted = min(settings.share * total, settings.max_words)
    words_of: Counter[str] = Counter()
    for utterance in spoken:
        words_of[utterance.speaker] += _num_words([utterance])

    speakers, count = set(), 0
    for speaker in sorted(words_of, key=_shuffled):
        if count + words_of[speaker] / 2 < wanted and count + words_of[speaker] < total:
            speakers.add(speaker)
            count += words_of[speaker]
    speakers = speakers or {min(words_of, key=words_of.__getitem__)}
    held = [utterance for utterance in spoken if utterance.speaker in speakers]
    if not wanted / 3 <= _num_words(held) <= max(MAX_SPEAKER_SHARE, settings.share) * total:
        logger.warning("too few speakers to hold any out: tuning on utterances of the training speakers")
        held = _first_words(spoken[:-1], wanted)
    held_ids = {utterance.id for utterance in held}
    kept = tuple(utterance for utterance in utterances if utterance.id not in held_ids)
    return Split(kept, tuple(held), tuple(_first_words(held, settings.max_words)))


def has_seen(lm: NgramModel, split: Split) -> bool:
    """Say whether the LM lists nearly all the n-grams that only the held-out speakers said."""
    order = min(lm.order, 3)
    novel = _ngrams(split.held, order) - _ngrams(split.kept, order)
    ids, listed = lm.word_ids, lm.ngrams[order - 1]
    rows = [[ids[word] for word in ngram] for ngram in novel if all(word in ids for word in ngram)]
    if not rows or (order == 1 and len(np.unique(listed.log_prob)) <= 3):  # a flat list has seen no text
        return False
    place = len(ids) ** np.arange(order, dtype=np.int64)
    return bool(np.isin(np.array(rows) @ place, listed.words @ place).mean() > SEEN_SHARE)


def _ngrams(utterances: Iterable[Utterance], order: int) -> set[tuple[str, ...]]:
    sentences = (utterance.words or () for utterance in utterances)
    return {words[at : at + order] for words in sentences for at in range(len(words) - order + 1)}


def _shuffled(name: str) -> tuple[int, str]:
    return zlib.crc32(name.encode()), name


def _num_words(utterances: Iterable[Utterance]) -> int:
    return sum(len(utterance.words or ()) for utterance in utterances)


def _first_words(utterances: Sequence[Utterance], count: float) -> list[Utterance]:
    elapsed = np.cumsum([_num_words([utterance]) for utterance in utterances])
    return list(utterances[: int(np.searchsorted(elapsed, count)) + 1])
