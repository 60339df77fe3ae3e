"""Features and audio from one format to another, and features from audio."""

import logging
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import soundfile

from mbrjax.errors import InputError
from mbrjax.formats import native
from mbrjax.formats.audio import FULL_SCALE, audio_info, read_audio
from mbrjax.formats.detect import HTK, KALDI, OURS
from mbrjax.formats.features import open_features
from mbrjax.formats.files import atomic_write, file_name_of
from mbrjax.formats.htk.features import Features, find_features, write_features
from mbrjax.recipes.tools.convert_request import Request

logger = logging.getLogger(__name__)


def convert_features(request: Request) -> None:
    _write_features(request, open_features(request.source))


def _write_features(request: Request, features: Mapping[str, np.ndarray], period: float = 0.01) -> None:
    to, target = request.choose(KALDI, HTK, OURS, "npz"), request.target
    if to == KALDI:
        request.write_arrays(features.items())
    elif to == OURS:
        native.write_archive(target, "features", features.items())
    elif to == "npz":
        with atomic_write(target) as file, zipfile.ZipFile(file, "w") as archive:
            for key, matrix in features.items():
                with archive.open(f"{file_name_of(key)}.npy", "w", force_zip64=True) as member:
                    np.save(member, matrix)
    else:
        if not request.into_folder and len(features) != 1:
            raise InputError(f"{target}: an HTK file holds one utterance, not {len(features)}; name a folder")
        segments = find_features(request.path) if request.source_format == HTK else {}
        for key in features:
            path = target / f"{file_name_of(key)}.htk" if request.into_folder else target
            write_features(path, segments[key].read() if segments else Features(features[key], period=period))


def _features_of_audio(request: Request, model: Path) -> None:
    """Write what the model would hear, which an exported copy of it has no means to compute."""
    from mbrjax.recipes.corpus.corpus import load_utterances
    from mbrjax.recipes.given.speech import SpeechReader
    from mbrjax.recipes.models.systems import load_system

    speech = SpeechReader(load_system(model, request.files))
    features = dict(speech.from_audio(load_utterances(request.path)))
    if not features:
        raise InputError(f"{request.source}: none of its audio could be read")
    _write_features(request, features, speech.period)


def convert_audio(request: Request) -> None:
    if request.model:
        _features_of_audio(request, request.model)
        return
    to, (rate, _) = request.choose("wav", "flac"), audio_info(request.path)
    stored = soundfile.info(request.path)
    if stored.channels > 1 or stored.subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE"):
        logger.warning("%s is written as one channel of 16 bits", request.source)
    samples = np.rint(read_audio(request.path, rate)).clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16)
    with atomic_write(request.target) as file:
        soundfile.write(file, samples, rate, format=to)
