"""Features for a set of utterances: on all cores, each file decoded once, a speaker at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol

import numpy as np

from mbrjax.errors import InputError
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


def extract_features(
    front_end: FrontEnd,
    utterances: Iterable[Recording],
    *,
    warps: Mapping[str, float] | None = None,
    transforms: Mapping[str, np.ndarray] | None = None,
    moments: dict[str, Moments] | None = None,
    hosts: Hosts = ALONE,
    skip: Callable[[str, str], None] | None = None,
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each utterance's id and features, grouped by speaker. Audio shorter than a frame has none.

    `warps` and `transforms` (fMLLR) are by speaker. A speaker is normalised by their entry in `moments`,
    which is made if there is none. `skip` may take the id and fault of audio that cannot be read, which is
    then left out.
    """
    by_speaker: dict[str, list[Recording]] = defaultdict(list)
    for utterance in utterances:
        by_speaker[utterance.speaker].append(utterance)

    def statics_of(utterance: Recording) -> np.ndarray | str:
        try:
            samples = read_audio(utterance.audio, front_end.sample_rate)
        except InputError as error:
            if skip is None:
                raise
            return str(error)  # as a result, so that every host hears of it
        return front_end.statics(samples, (warps or {}).get(utterance.speaker))

    results = hosts.map(statics_of, (each for spoken in by_speaker.values() for each in spoken), np.ndarray)
    for speaker, spoken in by_speaker.items():
        statics = {}
        for each in spoken:
            if not isinstance(result := next(results), str):
                statics[each.id] = result
            elif skip:
                skip(each.id, result)
        if not statics:
            continue
        own = Moments.of(*statics.values())
        if moments is not None:
            own = moments.setdefault(speaker, own)
        for utterance_id, frames in statics.items():
            yield utterance_id, front_end.finish(frames, own, (transforms or {}).get(speaker))
