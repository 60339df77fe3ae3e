"""Recordings: whatever libsndfile reads, which includes WAV, FLAC, Ogg Opus and NIST SPHERE."""

import io
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.formats.content import HEAD_BYTES, drain
from mbrjax.limits import MAX_UTTERANCE_SAMPLES, MAX_UTTERANCE_SECONDS

FULL_SCALE = 32768  # Kaldi and HTK both work on the scale of 16-bit integers
MAX_OVERSHOOT_SECONDS = 0.5  # how far a segment may outlast its recording, as in Kaldi
# MP4, raw AAC, AMR, WebM and WMA, as phones and browsers record them.
_UNREAD_FORMATS = re.compile(rb"....ftyp|\xff[\xf1\xf9]|#!AMR|\x1aE\xdf\xa3|0&\xb2u", re.DOTALL)
_RATES = range(1000, 768_001)
_BLOCK_SAMPLES = 1 << 22  # reading by blocks, a false length in a header allocates nothing
_UNKNOWN_FRAMES = 2**63 - 1
_UNKNOWN_BYTES = 0x7FFF0000  # a WAV written to a pipe claims about 2 or 4 GB


@dataclass(frozen=True)
class AudioSource:
    """A recording, or the stretch of it from `start` to `end` seconds."""

    path: Path
    start: float = 0.0
    end: float | None = None
    channel: int | None = None  # counted from 0; None averages all
    command: str | None = None  # a shell command that prints the audio: set only with the user's leave

    def __str__(self) -> str:
        return str(self.path) if self.command is None else f"the output of {self.command!r}"


class _Sound(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Stop soundfile from seeking after each read, which fails at the end of a streamed FLAC."""
        return False

    def skip_to(self, frame: int) -> int:
        if super().seekable():
            return self.seek(frame)
        # Telephone codecs such as GSM 06.10 can only be read from the start.
        return sum(len(self.read(min(_BLOCK_SAMPLES, frame - at))) for at in range(0, frame, _BLOCK_SAMPLES))


def audio_info(source: AudioSource | Path | str) -> tuple[int, float]:
    """Return the sample rate and the length in seconds, from the header if it has them."""
    source = _as_source(source)
    with _open(source) as sound:
        first, last = _extent(sound, source)
        count = sum(map(len, _blocks(sound, source))) if sound.frames == _UNKNOWN_FRAMES else last - first
        return sound.samplerate, count / sound.samplerate


def read_audio(source: AudioSource | Path | str, sample_rate: int) -> Float[np.ndarray, " samples"]:
    """Return mono float32 samples at `sample_rate`, on the scale of 16-bit integers."""
    source = _as_source(source)
    with _open(source) as sound:
        samples, rate = _read_utterance(sound, source), sound.samplerate
    # The bound lets through floats that are already on the integers' scale; their squares still fit.
    if not np.abs(samples).max() <= 2 * FULL_SCALE:
        raise InputError(f"{source}: the audio holds samples that are NaN, infinite or far beyond full scale")
    samples *= FULL_SCALE
    if rate == sample_rate:
        return samples
    from scipy.signal import resample_poly  # a second to import

    return resample_poly(samples, sample_rate, rate).astype(np.float32)


def _as_source(source: AudioSource | Path | str) -> AudioSource:
    return source if isinstance(source, AudioSource) else AudioSource(Path(source))


@contextmanager
def _open(source: AudioSource) -> Iterator[_Sound]:
    try:
        stream: BinaryIO = (
            Path(source.path).open("rb", buffering=0)  # noqa: SIM115
            if source.command is None
            else io.BytesIO(_output_of(source.command, Path(source.path)))
        )
        with stream:
            header = stream.read(1024)
            stream.seek(0)
            if not header:
                raise InputError(f"{source}: the file is empty")
            if header.startswith(b"ajkg") or (header.startswith(b"NIST_1A") and b"shorten" in header):
                raise InputError(
                    f"{source}: shorten-packed audio is not supported; unpack it with `sph2pipe -f wav`"
                )
            if _UNREAD_FORMATS.match(header):
                raise InputError(f"{source}: this format is not read; convert it with `ffmpeg -i IN OUT.wav`")
            # libsndfile 1.2.0 closes a file that it cannot read, even if told not to. So it gets its own.
            with _Sound(os.dup(stream.fileno()) if source.command is None else stream) as sound:
                _check_header(sound, header, source)
                yield sound
    except OSError as error:
        raise InputError(f"{source}: cannot read the audio: {error.strerror}") from None
    except soundfile.LibsndfileError as error:
        raise InputError(f"{source}: damaged, truncated or not audio: {error.error_string}") from None


@lru_cache(maxsize=4)  # the segments of a recording come one after another
def _output_of(command: str, path: Path) -> bytes:
    """Run a command, in `path` if that is a folder."""
    folder = path if path.is_dir() else None
    with tempfile.TemporaryFile() as errors:
        # Leaving the block closes the pipe, which stops a command that would go on writing.
        with subprocess.Popen(
            command, shell=True, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
        ) as process:
            assert process.stdout is not None
            output = drain(process.stdout, f"the command {command!r}")
        if process.returncode:
            errors.seek(max(errors.tell() - HEAD_BYTES, 0))
            said = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"the command {command!r} failed with status {process.returncode}: {said!r}")
    return output


def _check_header(sound: _Sound, header: bytes, source: AudioSource) -> None:
    if sound.samplerate not in _RATES:
        raise InputError(f"{source}: a sample rate of {sound.samplerate} Hz is outside 1 to 768 kHz")
    if source.channel is not None and not 0 <= source.channel < sound.channels:
        raise InputError(
            f"{source}: there is no channel {source.channel} among {sound.channels}, counting from 0"
        )
    # libsndfile reads what there is of a truncated file, and at most notes the fact in its log.
    log = sound.extra_info
    sizes = re.search(r"^ *(?:data|SSND|riff|Data Size) +: (\d+) \(should be (\d+)\)", log, re.MULTILINE)
    count = re.search(rb"\nsample_count -i (\d+)", header) if sound.format == "NIST" else None
    if (
        (sizes and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_BYTES and source.command is None)
        or (count and int(count[1]) > sound.frames)
        or re.search(r"Junk after the last page|does not match value from 'ds64'", log)
    ):
        raise InputError(f"{source}: the file is truncated: its audio does not end where it should")
    if sound.frames == 0:
        raise InputError(f"{source}: the audio is empty, or its header was never completed")


def _extent(sound: _Sound, source: AudioSource) -> tuple[int, int]:
    """Return the first sample of the segment, and the one after its last."""
    rate, seconds = sound.samplerate, sound.frames / sound.samplerate
    if source.end is None and source.start == 0:
        return 0, sound.frames
    end = seconds if source.end is None else source.end
    if 0 <= source.start < end <= seconds + MAX_OVERSHOOT_SECONDS:
        first, last = round(source.start * rate), min(round(end * rate), sound.frames)
        if first < last:
            return first, last
    raise InputError(f"{source}: {source.start:g} to {end:g} s is not a segment of its {seconds:.2f} s")


def check_length(source: AudioSource, rate: int, seconds: float) -> None:
    """Refuse more than one utterance may hold. Silence compresses so well that a small file can."""
    if seconds > (most := min(MAX_UTTERANCE_SECONDS, MAX_UTTERANCE_SAMPLES // rate)):
        raise InputError(f"{source}: the audio is too long; cut it into segments of at most {most} s")


def _read_utterance(sound: _Sound, source: AudioSource) -> Float[np.ndarray, " samples"]:
    (first, last), rate = _extent(sound, source), sound.samplerate
    if last != _UNKNOWN_FRAMES:
        check_length(source, rate, (last - first) / rate)
    blocks = []
    for block in _blocks(sound, source):
        blocks.append(block)
        check_length(source, rate, sum(map(len, blocks)) / rate)
    return np.concatenate(blocks)


def _blocks(sound: _Sound, source: AudioSource) -> Iterator[Float[np.ndarray, " samples"]]:
    first, last = _extent(sound, source)
    position = sound.skip_to(first) if first else 0
    while position < last:
        block = sound.read(min(last - position, _BLOCK_SAMPLES // sound.channels), "float32", always_2d=True)
        if len(block) == 0:
            if sound.frames == _UNKNOWN_FRAMES and position > first:
                break
            raise InputError(f"{source}: the file is truncated after {position / sound.samplerate:.2f} s")
        mix = source.channel is None and sound.channels > 1
        with np.errstate(all="ignore"):  # `read_audio` refuses what is not finite
            mono = block.mean(axis=1) if mix else block[:, source.channel or 0]
        yield mono
        position += len(block)
