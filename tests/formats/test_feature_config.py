from dataclasses import replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.audio import read_audio
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.htk.features import read_features
from mbrjax.settings.features import FeatureSettings


def settings_of(folder, text, name="config"):
    (folder / name).write_text(text)
    return read_feature_config(folder / name)


@pytest.mark.parametrize(
    ("config", "audio", "output", "tolerance"),
    [
        *[(f"hcopy/hcopy{n}.conf", "test.wav", f"test.wav.fea_htk.{n}", 3e-4) for n in range(1, 7)],
        *[(f"hcopy/fbank{n}.conf", "test.wav", f"test.wav.fbank_htk.{n}", 1e-4) for n in range(1, 5)],
        ("hcopy/plp1.conf", "test.wav", "test.wav.plp_htk.1", 2e-5),
        ("pizza/wav_config", "test1.wav", "mfc/test1.mfc", 6e-4),
    ],
)
def test_hcopys_features_are_reproduced(shared, config, audio, output, tolerance):
    path = shared / "formats" / f"matched-{config}"
    front_end = FrontEnd(replace(read_feature_config(path), sample_rate=16000))
    got = front_end.finish(front_end.statics(read_audio(path.parent / audio, 16000)))
    np.testing.assert_allclose(got, read_features(path.parent / output).values, atol=tolerance)


def test_kaldis_options_and_defaults(tmp_path):
    text = "# hires\n--num_ceps=40  # all\n--num-mel-bins=40\n--sample-frequency=8000.0\n--htk-compat\n"
    text += "--allow-downsample=true\n--subtract-mean=false\n--snip-edges=F\n"
    defaults = FeatureSettings(sample_rate=16000, c0=False, energy=True, normalise="mean")
    changes = {"cepstra": 39, "filters": 40, "sample_rate": 8000, "htk_order": True, "snip_edges": False}
    assert settings_of(tmp_path, text) == replace(defaults, **changes)
    assert settings_of(tmp_path, "# nothing\n", "plp.conf") == replace(defaults, kind="plp")
    assert settings_of(tmp_path, "--num-mel-bins=80", "fbank.conf").num_statics == 80


def test_htks_options_and_defaults(tmp_path):
    text = 'HPARM: TargetKind = "PLP_E_D_A_T_N_Z"\nSOURCERATE=227\nDELTAWINDOW = 3\n'
    text += "HNET:TRACE = 1\nLOFREQ = -1\n"
    got = settings_of(tmp_path, text)
    assert (got.kind, got.sample_rate, got.frame_length_ms, got.filters) == ("plp", 44100, 25.6, 20)
    assert (got.normalise, got.delta_window, got.acceleration_window, got.low_hz) == ("mean", 3, 2, 0)
    assert got.normalise_energy and FrontEnd(got).dim == 51
    assert settings_of(tmp_path, "TARGETKIND=MFCC\nSOURCEKIND=MFCC\nSOURCERATE=1e5").sample_rate is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("--dither=0\n--add-pitch=true", "line 2: the option 'add-pitch'"),
        ("--use-log-fbank=false", "use-log-fbank.*not supported"),
        ("--window-type=kaiser", "line 1: window-type is 'kaiser'"),
        ("--high-freq=nan", "finite"),
        ("--num-ceps=0", "bad cepstra"),
        ("dither 0", "line 1: expected"),
        ('#include "base"\nTARGETKIND = MFCC', "#include"),
        ("--dither=0\nNUMCEPS = 12", "mixes"),
        ("NUMCEPS = 12", "no TARGETKIND"),
        *[(f"TARGETKIND = {kind}", kind) for kind in ("LPC", "MFCC_V", "MFCC_A", "MFCC_D_N", "FBANK_0", "X")],
        ("TARGETKIND = MFCC\nSIMPLEDIFFS = T", "SIMPLEDIFFS"),
        ("TARGETKIND = MFCC\nCMEANDIR = cmn", "CMEANDIR"),
        ("TARGETKIND = MFCC_D_A_T\nACCWINDOW = 3", "THIRDWINDOW"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        settings_of(tmp_path, text)
