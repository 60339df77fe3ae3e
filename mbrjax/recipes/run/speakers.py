"""What is stored of adapted speakers, and the recipe's system `adapted`."""

import hashlib
import logging
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.features.transforms import Moments
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.files import atomic_write
from mbrjax.formats.kaldi.tables import split_specifier
from mbrjax.formats.native import Archive, read_value, write_value
from mbrjax.formats.native_claims import have_same_states
from mbrjax.formats.text import read_table
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.words import word_ids
from mbrjax.recipes.models.decoding import make_decoder
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.run.results import Words
from mbrjax.recipes.training.adaptation import Adapter, Recordings, by_speaker
from mbrjax.recipes.work.stages import Stages
from mbrjax.settings.adapt import AdaptSettings

ADAPTATION, TRANSFORMS = "adaptation.mbrjax", "transforms.mbrjax"

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What is stored beside the transforms: whose speech is whose, and how to adapt to someone new."""

    settings: AdaptSettings
    speaker_of: dict[str, str] = field(default_factory=dict)  # by utterance id
    moments: dict[str, Moments] = field(default_factory=dict)  # a transform suits only its own normalisation
    first_gmm: Gmm | None = None
    recordings: dict[str, str] = field(default_factory=dict)  # by `audio_digest`, if only one person speaks

    @classmethod
    def of(
        cls, adapter: Adapter, utterances: Iterable[Utterance], moments: Mapping[str, Moments]
    ) -> "Adaptation":
        speaker_of, voices, digest = {}, dict[str, set[str]](), cache(audio_digest)
        for each in utterances:
            speaker_of[each.id] = each.speaker
            voices.setdefault(digest(each.audio.path), set()).add(each.speaker)
        recordings = {key: min(own) for key, own in voices.items() if key and len(own) == 1}
        return cls(adapter.settings, speaker_of, dict(moments), adapter.first_gmm, recordings)


def audio_digest(path: Path) -> str:
    """Identify a recording by its bytes, wherever it is and whatever its name. Return "" if there is none."""
    with suppress(OSError):
        if path.is_file():  # to read a pipe would empty it
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def read_speakers(utt2spk: Path | None, tables: Sequence[str]) -> dict[str, str]:
    """Read `utt2spk`, or else the files of that name that lie with the feature tables."""
    places = (Path(split_specifier(table)[1]) for table in tables)
    beside = ((place if place.is_dir() else place.parent) / "utt2spk" for place in places)
    paths = [utt2spk] if utt2spk else filter(Path.is_file, beside)
    return {name: speaker for path in paths for name, speaker in read_table(path).items()}


def save_adaptation(folder: Path, adaptation: Adaptation, transforms: Archive[SpeakerTransform]) -> None:
    write_value(folder / ADAPTATION, "adaptation", adaptation)
    with transforms.path.open("rb") as source, atomic_write(folder / TRANSFORMS) as copy:
        shutil.copyfileobj(source, copy)


def read_adaptation(folder: Path, gmm: Gmm) -> Adaptation | None:
    if not (folder / ADAPTATION).is_file():
        return None
    stored = read_value(folder / ADAPTATION, "adaptation", Adaptation)
    if stored.first_gmm and not have_same_states(gmm, stored.first_gmm):
        raise InputError(f"{folder / ADAPTATION}: was made with another model")
    return stored


def describe_speakers(transforms: Mapping[str, SpeakerTransform]) -> dict[str, str]:
    """Return each speaker's line of the report, and warn of those that got less than was asked for."""
    lines = {speaker: "; ".join(transform.notes) for speaker, transform in transforms.items()}
    for speaker, line in lines.items():
        if "fell back" in line or "undid" in line:
            logger.warning("speaker %s: %s", speaker, line)
    return lines


def make_adapter(recogniser: Recogniser, settings: AdaptSettings, first_gmm: Gmm | None = None) -> Adapter:
    parts = recogniser.model, recogniser.lexicon, recogniser.search
    return Adapter(*parts, partial(make_decoder, recogniser), recogniser.lm, settings, first_gmm)


def recordings_of(speech: Speech, transcripts_in: Lexicon | None = None) -> Recordings:
    """The transcripts stay unread unless a lexicon is given for them."""
    speakers = by_speaker({each.id: each.speaker for each in speech.utterances})
    recordings = Recordings(speech.features_key, speakers, speech.features, speech.front_end.frame_seconds)
    if transcripts_in is None:
        return recordings
    words = {each.id: word_ids(transcripts_in, each.words or ()) for each in speech.utterances}
    return replace(recordings, transcripts=words)


@dataclass(frozen=True, eq=False)
class AdaptedSystem:
    adaptation: Adaptation
    transforms: Archive[SpeakerTransform]
    hypotheses: Words

    @classmethod
    def of(
        cls, adapter: Adapter, stages: Stages, test: Speech, lattices: Archive[Lattice] | None
    ) -> "AdaptedSystem":
        """Adapt without supervision, from the first pass's lattices, and decode once more."""
        settings = adapter.settings
        speech = recordings_of(test, adapter.lexicon if settings.confidence == "ideal" else None)
        transforms = adapter.adapt(stages, speech, lattices)
        hypotheses = adapter.words(adapter.decode(stages, speech, transforms), test.ids)
        return cls(Adaptation.of(adapter, test.utterances, test.moments), transforms, hypotheses)
