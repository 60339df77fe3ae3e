import sys

import numpy as np
import pytest
import soundfile

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource, audio_info, read_audio

FORMATS = [
    ("WAV", "PCM_16"),
    ("WAVEX", "PCM_24"),
    ("RF64", "PCM_16"),
    ("WAV", "FLOAT"),
    ("AIFF", "PCM_16"),
    ("AU", "PCM_16"),
    ("W64", "PCM_16"),
    ("WAV", "GSM610"),  # in which libsndfile cannot seek
    ("FLAC", "PCM_16"),
    ("NIST", "PCM_16"),
    ("NIST", "ULAW"),
    ("OGG", "OPUS"),
]


def tone(rate, seconds=3):
    return 0.25 * np.sin(2 * np.pi * 440 * np.arange(rate * seconds) / rate)


def write(folder, samples, rate=16000, container="WAV", subtype="PCM_16"):
    path = folder / "a recording é.audio"
    soundfile.write(path, samples, rate, subtype, format=container)
    return path


def assert_close(got, want, tolerance):
    assert got.dtype == np.float32 and got.shape == want.shape
    assert np.sqrt(np.mean((got / 32768 - want) ** 2)) < tolerance


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
def test_every_format_reads_whole_and_by_segment(tmp_path, container, subtype):
    path = write(tmp_path, tone(16000), 16000, container, subtype)
    tolerance = 0.02 if subtype in ("ULAW", "OPUS", "GSM610") else 1e-4
    assert audio_info(path) == (16000, 3)
    assert_close(read_audio(path, 16000), tone(16000), tolerance)
    assert_close(read_audio(AudioSource(path, 1.01, 2.5), 16000), tone(16000)[16160:40000], tolerance)


@pytest.mark.parametrize(("container", "subtype"), FORMATS)
@pytest.mark.parametrize("share", [0, 0.0002, 0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, container, subtype, share):
    path = write(tmp_path, tone(16000), 16000, container, subtype)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"a recording.*(truncated|empty)"):
        read_audio(path, 16000)


@pytest.mark.parametrize("claimed", [0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_written_to_a_pipe_is_not_taken_for_truncated(tmp_path, claimed):
    path = write(tmp_path, tone(16000))
    data, riff = path.read_bytes(), min(claimed + 36, 0xFFFFFFFF).to_bytes(4, "little")
    path.write_bytes(data[:4] + riff + data[8:40] + claimed.to_bytes(4, "little") + data[44:])
    assert_close(read_audio(path, 16000), tone(16000), 1e-4)


def test_a_flac_written_to_a_pipe_has_no_length_in_its_header(tmp_path):
    path = write(tmp_path, tone(16000), container="FLAC")
    data = path.read_bytes()
    path.write_bytes(data[:22] + bytes(4) + data[26:])
    assert_close(read_audio(path, 16000), tone(16000), 1e-4)
    assert audio_info(path) == (16000, 3)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_channels_are_mixed_or_chosen_and_resampled(tmp_path, rate):
    path = write(tmp_path, np.outer(tone(rate), [0.5, 1.5]), rate)
    assert_close(read_audio(path, 16000), tone(16000), 1e-3)
    assert_close(read_audio(AudioSource(path, channel=1), 16000), 1.5 * tone(16000), 1e-3)
    with pytest.raises(InputError, match="no channel 2"):
        audio_info(AudioSource(path, channel=2))


def test_a_segment_may_overshoot_only_a_little(tmp_path):
    path = write(tmp_path, tone(16000))
    assert audio_info(AudioSource(path, 2, 3.2)) == (16000, 1)
    for start, end in [(2, 4), (2, 1), (-1, 1), (3.1, 3.2), (np.nan, 1), (5, None)]:
        with pytest.raises(InputError, match="not a segment"):
            read_audio(AudioSource(path, start, end), 16000)


def test_bad_audio_is_named(tmp_path):
    with pytest.raises(InputError, match=r"missing\.wav: cannot read"):
        read_audio(tmp_path / "missing.wav", 16000)
    with pytest.raises(InputError, match="NaN"):
        read_audio(write(tmp_path, [0, np.nan], subtype="FLOAT"), 16000)
    with pytest.raises(InputError, match="infinite"):
        read_audio(write(tmp_path, [[np.inf, -np.inf]], subtype="FLOAT"), 16000)
    with pytest.raises(InputError, match="empty"):
        read_audio(write(tmp_path, np.zeros(0)), 16000)
    with pytest.raises(InputError, match="5 Hz"):
        read_audio(write(tmp_path, np.zeros(9), rate=5), 16000)
    packed = tmp_path / "packed.sph"
    packed.write_bytes(b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n")
    with pytest.raises(InputError, match="shorten-packed"):
        read_audio(packed, 16000)


@pytest.mark.skipif(sys.platform == "win32", reason="uses cat")
def test_a_command_runs_in_its_folder_and_its_failure_is_named(tmp_path):
    path = write(tmp_path, tone(16000))
    assert_close(read_audio(AudioSource(tmp_path, command=f"cat '{path.name}'"), 16000), tone(16000), 1e-4)
    with pytest.raises(InputError, match=r"failed with status 1.*absent"):
        read_audio(AudioSource(tmp_path, command="cat absent"), 16000)


def test_real_files_have_their_published_levels(shared):
    folder = shared / "formats" / "audio"
    levels = {"sin1k.flac": 0.353553, "speech-24bit-extensible.wav": 0.031950, "mfa_michael.flac": 0.053031}
    for path in folder.iterdir():
        if "shn" in path.name or path.name == "null.wav":
            with pytest.raises(InputError, match=r"shorten|empty"):
                audio_info(path)
            continue
        rate, seconds = audio_info(path)
        samples = read_audio(path, rate) / 32768
        assert len(samples) == round(rate * seconds)
        if path.name in levels:
            assert np.sqrt(np.mean(samples**2)) == pytest.approx(levels[path.name], abs=2e-6)
