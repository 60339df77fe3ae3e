"""Decide which hypothesis words are scored against which reference words: by utterance id, or by time."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from mbrjax.errors import InputError
from mbrjax.scoring.pauses import Cutter
from mbrjax.scoring.sclite import fold_case
from mbrjax.scoring.transcripts import Segment, Timed, Words

JITTER = 1.0  # seconds by which a start may precede the one above it, in a file that is still in order

Item = TypeVar("Item", bound=Timed | Segment)
Value = TypeVar("Value")


@dataclass(frozen=True)
class Utterance:
    """What is scored as one: an utterance, an STM segment, or a CTM's whole channel."""

    source: str  # the utterance's id, or the recording and channel
    pieces: tuple[tuple[Words, Words], ...]  # reference and hypothesis, each pair aligned on its own


@dataclass(frozen=True)
class Pairing:
    utterances: list[Utterance]  # all of the reference's, in its order
    missing: list[str]  # sources that the hypothesis lacks, whose words are paired with none
    extra: list[str]  # sources that the reference lacks


def pair_by_id(reference: Mapping[str, Words], hypothesis: Mapping[str, Words]) -> Pairing:
    return _pair(reference, hypothesis, lambda spoken, heard: [[(spoken, tuple(heard))]])


def pair_by_segment(reference: Sequence[Segment], hypothesis: Sequence[Timed]) -> Pairing:
    """Give each word to the first segment that ends after its middle, or else to its channel's last."""
    return _pair(_by_channel(reference), _by_channel(hypothesis), _fill_segments)


def pair_by_pause(reference: Sequence[Timed], hypothesis: Sequence[Timed]) -> Pairing:
    """Cut each channel into pieces, at moments when neither side is within a word."""
    cutter = Cutter(reference, hypothesis)

    def split(spoken: list[Timed], heard: list[Timed]) -> list[list[tuple[Words, Words]]]:
        return [[(_words(first), _words(second)) for first, second in cutter.pieces(spoken, heard)]]

    return _pair(_by_channel(reference), _by_channel(hypothesis), split)


def words_by_recording(timed: Sequence[Timed]) -> dict[str, Words]:
    """Drop the times of a CTM file whose recordings are utterances."""
    words: dict[str, Words] = {}
    for channel in _by_channel(timed).values():
        if channel[0].recording in words:
            raise InputError(f"{channel[0].recording} has several channels, so it is not one utterance")
        words[channel[0].recording] = _words(channel)
    return words


def _pair(reference: Mapping[str, Value], hypothesis: Mapping[str, Sequence], split: Callable) -> Pairing:
    """Match sources by name, ignoring case where that leaves no doubt, and `split` each into utterances."""
    loose: dict[str, list[str]] = defaultdict(list)
    for name in hypothesis:
        if name not in reference:
            loose[fold_case(name)].append(name)
    utterances, missing = [], []
    for source, spoken in reference.items():
        heard = hypothesis.get(source)
        if heard is None and len(loose[fold_case(source)]) == 1:
            heard = hypothesis[loose[fold_case(source)].pop()]
        if heard is None:
            missing.append(source)
        utterances += [Utterance(source, tuple(pieces)) for pieces in split(spoken, heard or [])]
    return Pairing(utterances, missing, [name for names in loose.values() for name in names])


def _by_channel(items: Sequence[Item]) -> dict[str, list[Item]]:
    channels: dict[str, list[Item]] = defaultdict(list)
    for item in items:
        channels[f"{item.recording} {item.channel}"].append(item)
    for channel in channels.values():
        if any(second.start < first.start - JITTER for first, second in pairwise(channel)):
            channel.sort(key=lambda item: item.start)
    return dict(sorted(channels.items()))


def _words(timed: Sequence[Timed]) -> Words:
    return tuple(item.word for item in timed)


def _fill_segments(segments: list[Segment], timed: list[Timed]) -> Iterator[list[tuple[Words, Words]]]:
    waiting = deque(timed)
    for number, segment in enumerate(segments, 1):
        inside = []
        while waiting and (number == len(segments) or waiting[0].middle < segment.end):
            inside.append(waiting.popleft())
        if not segment.is_ignored:
            yield [(segment.words, _words(inside))]
