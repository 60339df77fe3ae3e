from dataclasses import replace

import kaldi_native_fbank as knf
import kaldi_native_io
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.features.filterbank import mel_filterbank
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.statics import compute_statics
from mbrjax.formats.audio import read_audio
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.settings.features import FeatureSettings
from tests.support.audio import chirp_in_noise

PLAIN = FeatureSettings(sample_rate=16000, dither=0)


def oracle_statics(settings, samples):
    options = knf.MfccOptions() if settings.kind == "mfcc" else knf.FbankOptions()
    frame, mel = options.frame_opts, options.mel_opts
    frame.dither, frame.samp_freq, frame.window_type = 0, settings.sample_rate, settings.window
    frame.snip_edges, frame.remove_dc_offset = settings.snip_edges, settings.remove_dc
    frame.round_to_power_of_two = settings.round_to_power_of_two
    mel.num_bins, mel.low_freq, mel.high_freq = settings.filters, settings.low_hz, settings.high_hz
    options.use_energy, options.raw_energy = settings.energy, settings.raw_energy
    options.htk_compat, options.energy_floor = settings.htk_order, settings.energy_floor
    if settings.kind == "mfcc":
        options.cepstral_lifter = settings.lifter
        computer = knf.OnlineMfcc(options)
    else:
        options.use_power = settings.power
        computer = knf.OnlineFbank(options)
    computer.accept_waveform(settings.sample_rate, samples.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(frame) for frame in range(computer.num_frames_ready)])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"c0": False, "energy": True, "snip_edges": False, "window": "hamming", "energy_floor": 3e7},
        {"htk_order": True, "sample_rate": 22050, "window": "blackman", "lifter": 0, "snip_edges": False},
        {"kind": "fbank", "energy": True, "raw_energy": False, "power": False, "window": "sine"},
        {"kind": "fbank", "filters": 40, "high_hz": -400, "round_to_power_of_two": False, "remove_dc": False},
    ],
)
def test_statics_match_kaldi_native_fbank(changes):
    settings, samples = replace(PLAIN, **changes), chirp_in_noise(60_001)
    got = FrontEnd(settings).statics(samples)
    assert got.shape[1] == settings.num_statics
    np.testing.assert_allclose(got, oracle_statics(settings, samples), atol=2e-3)


def test_mfcc_matches_kaldis_own(shared):
    golden = shared / "kaldi" / "golden"
    front_end = FrontEnd(read_feature_config(golden / "mfcc.conf"))
    archive = kaldi_native_io.RandomAccessFloatMatrixReader(f"ark:{golden}/mfcc_raw.ark")
    errors = [
        np.abs(front_end.statics(read_audio(path, 16000)) - archive[path.stem]).max()
        for path in (golden / "wav").iterdir()
    ]
    assert len(errors) == 3 and max(errors) < 1e-3


@pytest.mark.parametrize("warp", [0.85, 1.15])
def test_warped_filterbank_matches_kaldi_native_fbank(warp):
    want = knf.MelBanks(knf.MfccOptions().mel_opts, knf.FrameExtractionOptions(), warp).get_matrix()
    np.testing.assert_allclose(mel_filterbank(PLAIN, warp).weights.T, want, atol=1e-4)


@pytest.mark.parametrize(("order", "cepstra"), [(12, 8), (6, 12)])
def test_plp_is_the_cepstrum_of_the_yule_walker_solution(order, cepstra):
    samples = chirp_in_noise(1200)
    settings = replace(PLAIN, kind="plp", lpc_order=order, cepstra=cepstra, lifter=0)
    bands = np.exp(oracle_statics(replace(PLAIN, kind="fbank"), samples).astype(float))
    auditory = (bands * mel_filterbank(settings, 1).loudness) ** settings.compression
    for got, spectrum in zip(FrontEnd(settings).statics(samples), auditory, strict=True):
        lags = np.fft.irfft(np.pad(spectrum, 1, "edge"))[: order + 1]
        predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
        power = (lags[0] - predictor @ lags[1:]) / np.abs(np.fft.rfft([1, *-predictor], 1024)) ** 2
        np.testing.assert_allclose(got, np.fft.irfft(np.log(power))[: cepstra + 1], atol=1e-4)


def test_lengths_and_warps_share_one_compilation():
    front_end = FrontEnd(PLAIN)
    unwarped = front_end.statics(chirp_in_noise(500))
    compiled = compute_statics._cache_size()
    front_end.statics(chirp_in_noise(90_000))
    assert np.abs(front_end.statics(chirp_in_noise(500), warp=0.9) - unwarped).max() > 1
    assert compute_statics._cache_size() == compiled


@given(st.integers(0, 50_000))
def test_cutting_the_audio_only_cuts_the_frames(length):
    front_end, samples = FrontEnd(replace(PLAIN, dither=1)), chirp_in_noise(50_000)
    got = front_end.statics(samples[:length])
    assert len(got) == len(range(400, length + 1, 160))
    np.testing.assert_allclose(got, front_end.statics(samples)[: len(got)], atol=1e-4)


def test_digital_silence_keeps_a_variance():
    silence = np.zeros(16000, np.float32)
    assert FrontEnd(replace(PLAIN, dither=1)).statics(silence).std(axis=0).min() > 0.3
    undithered = FrontEnd(PLAIN)
    assert np.abs(undithered.finish(undithered.statics(silence))).max() < 0.01


def test_energy_is_normalised_to_its_peak_and_floored():
    samples = np.concatenate([np.zeros(800, np.float32), chirp_in_noise(4000)])
    settings = replace(PLAIN, energy=True)
    raw = FrontEnd(settings).statics(samples)[:, 1]
    got = FrontEnd(replace(settings, normalise_energy=True)).statics(samples)[:, 1]
    np.testing.assert_allclose(got, 1 + 0.1 * np.maximum(raw - raw.max(), np.log(1e-5)), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample_rate": None}, "sample_rate"),
        ({"high_hz": 9000}, "no band"),
        ({"cepstra": 23}, "cepstra is 23"),
        ({"kind": "plp", "filters": 8}, "lpc_order is 12"),
        ({"filters": 200}, "too many"),
        ({"warp": 0.9, "high_hz": 4000}, "a warp of 0.9"),
    ],
)
def test_impossible_settings_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        FrontEnd(replace(PLAIN, **changes)).statics(chirp_in_noise(800))
