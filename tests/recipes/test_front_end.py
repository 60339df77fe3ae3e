from types import SimpleNamespace

import numpy as np
import soundfile

from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.audio import AudioSource
from mbrjax.recipes.corpus.features import extract_features
from mbrjax.settings.features import FeatureSettings
from tests.support.audio import chirp_in_noise


def test_each_speaker_is_normalised_warped_and_transformed_apart(tmp_path):
    utterances = []
    for name, length, gain in [("a1", 8000, 1), ("b1", 9000, 4), ("a2", 7000, 2), ("b2", 100, 1)]:
        soundfile.write(path := tmp_path / f"{name}.wav", gain * chirp_in_noise(length) / 32768, 16000)
        utterances.append(SimpleNamespace(id=name, speaker=name[0], audio=AudioSource(path)))
    front_end, moments = FrontEnd(FeatureSettings(sample_rate=16000)), {}

    plain = dict(extract_features(front_end, utterances, moments=moments))
    for speaker in "ab":
        statics = np.vstack([plain[f"{speaker}1"], plain[f"{speaker}2"]])[:, :13]
        assert moments[speaker].count == len(statics)
        np.testing.assert_allclose([statics.mean(0), statics.std(0) - 1], 0, atol=1e-4)
    assert plain["a1"][:, 0].mean() < -0.5 and plain["b2"].shape == (0, 39)

    changed = dict(
        extract_features(front_end, utterances, warps={"a": 0.9}, transforms={"b": 2 * np.eye(39)})
    )
    assert np.abs(changed["a1"] - plain["a1"]).max() > 0.5
    np.testing.assert_allclose(changed["b1"], 2 * plain["b1"])
