"""Decoding with speakers' stored transforms."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.formats.corpora.utterance import as_id
from mbrjax.formats.native import Archive, archive_writer
from mbrjax.formats.transforms import open_transforms
from mbrjax.language.spelling import listing
from mbrjax.recipes.given.recognition import Recognition
from mbrjax.recipes.given.speech import Heard
from mbrjax.recipes.run.speakers import (
    TRANSFORMS,
    Adaptation,
    audio_digest,
    describe_speakers,
    read_adaptation,
)
from mbrjax.recipes.training.adaptation import UNADAPTED, Adapter, Recordings, by_speaker
from mbrjax.recipes.work.stages import Stages
from mbrjax.settings.adapt import AdaptSettings

logger = logging.getLogger(__name__)


class KnownSpeakers:
    """The transforms at `path`. If they are ours, a speaker who has none is adapted to as the others were."""

    def __init__(
        self, path: Path, recognition: Recognition, speaker_of: Mapping[str, str], speaker: str | None
    ) -> None:
        self.path = path = path / TRANSFORMS if (path / TRANSFORMS).is_file() else path
        self.transforms = open_transforms(path, recognition.system)
        self._speaker = speaker if speaker is None or speaker in self.transforms else as_id(speaker)
        if self._speaker is not None and self._speaker not in self.transforms:
            raise InputError(f"{path}: has no speaker {speaker!r}, only {listing(self.transforms)}")
        self._stored = (
            read_adaptation(path.parent, recognition.system.model.gmm) if path.name == TRANSFORMS else None
        )
        stored = self._stored or Adaptation(AdaptSettings())
        self.moments, self._given = dict(stored.moments), speaker_of
        settings = stored.settings
        settings = replace(settings, confidence="none") if settings.confidence == "ideal" else settings
        parts = recognition.system.model, recognition.lexicon, recognition.search
        self._adapter = Adapter(*parts, lambda: recognition.decoder, "", settings, stored.first_gmm)

    def identify(self, name: str, audio: Path | None = None) -> str | None:
        """Return the speaker of an utterance id, or of a recording of that stem. Transforms may be by id."""
        given = self._speaker or self._given.get(name)
        if self._stored and audio:  # a name says nothing: many a recording is `001.wav`
            return given or self._stored.recordings.get(audio_digest(audio))
        own = name if name in self.transforms else None
        return self._speaker or own or given or (self._stored.speaker_of.get(name) if self._stored else None)

    def apply(self, inputs: Iterable[tuple[Heard, np.ndarray]]) -> Iterator[tuple[Heard, Gmm, np.ndarray]]:
        """Yield the inputs in order of place, each with the GMM and the features to decode it with."""
        with TemporaryDirectory() as folder:
            heard, path, period = dict[str, Heard](), Path(folder) / "features.mbrjax", 0.0
            with archive_writer(path, "features") as add:
                for each, values in inputs:
                    name = f"{each.shown} (input {each.place + 1})"
                    heard[name], period = each, each.period
                    add(name, values)
            features = Archive(path, "features", np.ndarray)
            strangers = {
                name: each.speaker for name, each in heard.items() if each.speaker not in self.transforms
            }
            new = self._meet(Stages(path.parent), Recordings("", by_speaker(strangers), features, period))

            @lru_cache(maxsize=8)
            def adapted(speaker: str) -> tuple[SpeakerTransform, Gmm]:
                transform = self.transforms.get(speaker) or new.get(speaker, UNADAPTED)
                if not transform.fits(self._adapter.model.gmm):
                    raise InputError(f"{self.path}: the transform of {speaker!r} does not fit this model")
                if speaker in self.transforms:
                    logger.info("applying the stored transform of speaker %s", speaker)
                return transform, self._adapter.gmm_of(transform)

            for name in sorted(heard, key=heard.__getitem__):
                transform, gmm = adapted(heard[name].speaker)
                yield heard[name], gmm, transform.adapt_features(features[name])

    def _meet(self, stages: Stages, strangers: Recordings) -> Mapping[str, SpeakerTransform]:
        if not strangers.speakers:
            return {}
        if self._adapter.settings.method == "none":
            message = (
                "%s: has no transform for the speaker %s, so none is applied; see --speaker and --utt2spk"
            )
            logger.warning(message, self.path, listing(strangers.speakers))
            return {}
        logger.info(
            "there is no stored transform for the speaker %s, so adapting now", listing(strangers.speakers)
        )
        transforms = self._adapter.adapt(stages, strangers, resumable=False)
        describe_speakers(transforms)
        return transforms
