"""Features for a set of utterances: on all cores, each file decoded once, a speaker at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

import numpy as np

from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import AudioSource, read_audio
from mbrjax.recipes.work.hosts import ALONE, Hosts


class Recording(Protocol):
    """What the front end needs of an utterance."""

    @property
    def id(self) -> str: ...
    @property
    def speaker(self) -> str: ...
    @property
    def audio(self) -> AudioSource: ...


def extract_statics(
    front_end: FrontEnd,
    utterances: Iterable[Recording],
    *,
    warps: Mapping[str, float] | None = None,
    hosts: Hosts = ALONE,
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """Yield each speaker with their statics by utterance id. `warps` holds speakers' VTLN factors."""
    by_speaker: dict[str, list[Recording]] = defaultdict(list)
    for utterance in utterances:
        by_speaker[utterance.speaker].append(utterance)

    def statics_of(utterance: Recording) -> np.ndarray:
        samples = read_audio(utterance.audio, front_end.sample_rate)
        return front_end.statics(samples, (warps or {}).get(utterance.speaker))

    results = hosts.map(
        statics_of, (utterance for own in by_speaker.values() for utterance in own), np.ndarray
    )
    for speaker, own in by_speaker.items():
        yield speaker, {utterance.id: next(results) for utterance in own}


def extract_features(
    front_end: FrontEnd,
    utterances: Iterable[Recording],
    *,
    warps: Mapping[str, float] | None = None,
    transforms: Mapping[str, np.ndarray] | None = None,
    moments: dict[str, Moments] | None = None,
    hosts: Hosts = ALONE,
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each utterance's id and features, grouped by speaker. Audio shorter than a frame has none.

    `warps` and `transforms` (fMLLR) are by speaker. A speaker is normalised by their entry in `moments`,
    which is made if there is none.
    """
    for speaker, statics in extract_statics(front_end, utterances, warps=warps, hosts=hosts):
        own = Moments.of(*statics.values())
        if moments is not None:
            own = moments.setdefault(speaker, own)
        for utterance_id, frames in statics.items():
            yield utterance_id, front_end.finish(frames, own, (transforms or {}).get(speaker))
