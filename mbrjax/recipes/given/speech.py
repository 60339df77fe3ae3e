"""What decoding and alignment take from any toolkit's system: its lexicon, and features of given speech."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import audio_info, check_length, read_audio
from mbrjax.formats.corpora.audio_folder import find_recordings
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.detect import detect
from mbrjax.formats.htk.features import find_features
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import System, SystemFiles, UnusableUtterance, check_frames
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.vocabulary import complete_lexicon
from mbrjax.recipes.corpus.check import TOO_LONG, UNREADABLE
from mbrjax.recipes.corpus.features import extract_features
from mbrjax.recipes.models.systems import OwnSystem

logger = logging.getLogger(__name__)


def lexicon_of(system: System, files: SystemFiles) -> Lexicon:
    """Return the system's lexicon. Another toolkit's system has read `files.lexicon` by itself."""
    if isinstance(system, OwnSystem) and files.lexicon:
        given = replace(
            read_lexicon(files.lexicon), silence=system.lexicon.silence if system.lexicon else None
        )
        return complete_lexicon(given, has_unknown_speech=False)
    if system.lexicon is None:
        raise InputError("found no lexicon with the model; give one with --lexicon")
    return system.lexicon


class Heard(NamedTuple):
    """One input to be decoded."""

    place: int  # among the inputs
    shown: str  # its name as given
    stem: str  # the name that it is stored under
    speaker: str
    period: float  # seconds a frame


class SpeechReader:
    """Yields features that the model can score. Utterances with none are logged, and listed by reason."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.skipped: dict[str, list[str]] = {}
        self.period = 0.01  # seconds a frame, in what was last yielded

    def skip(self, name: str, reason: str, detail: object = "") -> None:
        self.skipped.setdefault(reason, []).append(name)
        logger.error("%s", detail or f"{name}: {reason}")

    def from_audio(
        self, utterances: Sequence[Utterance], moments: dict[str, Moments] | None = None
    ) -> Iterator[tuple[str, np.ndarray]]:
        """`moments` keeps each speaker's normalisation, as in `extract_features`."""
        own = self.system if isinstance(self.system, OwnSystem) else None
        recogniser = own.recogniser if own and own.recogniser and own.recogniser.first_pass else None
        rates = {each.id: rate for each in utterances if (rate := self._rate(each, bool(recogniser)))}
        if not rates:
            return
        front_end = self._front_end(min(rates.values()))
        self.period = front_end.frame_seconds
        readable = [each for each in utterances if each.id in rates]
        if own and recogniser:
            from mbrjax.recipes.run.normalise import normalised_features  # other models need none of it

            known = {} if moments is None else moments
            own.recogniser = yield from normalised_features(recogniser, readable, known)
        else:
            yield from extract_features(
                front_end, readable, moments=moments, skip=lambda name, why: self.skip(name, UNREADABLE, why)
            )

    def _rate(self, utterance: Utterance, read_through: bool) -> int | None:
        """Return the sample rate, or skip the utterance. Passes over all the speech cannot skip any later."""
        reason = UNREADABLE
        try:
            rate, seconds = audio_info(utterance.audio)
            reason = TOO_LONG
            check_length(utterance.audio, rate, seconds)
            reason = UNREADABLE
            if read_through:
                read_audio(utterance.audio, rate)
        except InputError as error:
            self.skip(utterance.id, reason, error)
            return None
        return rate

    def _front_end(self, rate: int) -> FrontEnd:
        front_end, dim = self.system.front_end, self.system.model.gmm.dim
        if front_end is None:
            raise InputError(
                "to take audio, this model needs its features' settings; give --feature-config, or if it was "
                "exported from mbrjax, features from `mbrjax convert AUDIO OUT --model ORIGINAL`"
            )
        if front_end.settings.sample_rate is None:  # as HCopy does
            logger.info("the config has no SOURCERATE, so the model is taken to be for %d Hz audio", rate)
            front_end = replace(front_end, settings=replace(front_end.settings, sample_rate=rate))
        if front_end.dim != dim:
            raise InputError(f"the feature config gives dimension {front_end.dim}, and the model has {dim}")
        return front_end

    def from_tables(self, sources: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
        table, dim = self.system.features(sources), self.system.model.gmm.dim
        self.period = getattr(table, "period", self.period)
        for name in table:
            try:
                features = table[name]
                check_frames(len(features), name)
            except UnusableUtterance as fault:
                self.skip(name, fault.reason, fault)
                continue
            if len(features) and features.shape[1] != dim:
                raise InputError(
                    f"{name}: its features have dimension {features.shape[1]}, and the model {dim}"
                )
            if np.isfinite(features).all():
                yield name, features.reshape(-1, dim)
            else:
                self.skip(name, "NaN or infinite features")


def expand_folder(name: str) -> list[str]:
    """Let a folder that has no features stand for its recordings."""
    if not (folder := Path(name)).is_dir() or (folder / "feats.scp").is_file():
        return [name]
    with suppress(InputError):
        if find_features(folder):
            return [name]
    if recordings := find_recordings(folder):
        return list(map(str, recordings))
    raise InputError(f"{name}: this folder holds no recordings or features")


def is_feature_source(name: str) -> bool:
    """Tell a table, list, folder or file of features from audio, and from what is neither."""
    if name.startswith(("ark:", "scp:", "ark,", "scp,")) or Path(name).is_dir():
        return True
    try:
        audio_info(name)
    except InputError:
        try:
            return Path(name).suffix in (".scp", ".lst", ".list") or detect(Path(name)).kind == "features"
        except InputError:
            return False
    return False
