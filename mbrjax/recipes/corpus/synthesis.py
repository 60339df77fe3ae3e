"""The demo's corpus: strings of easily confused words, spoken by a formant synthesiser in noise."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from mbrjax.formats.files import atomic_write

SAMPLE_RATE = 8000
_HOP = 80  # samples between settings of the vocal tract
_FFT_SIZE = 256  # two hops, and room for the resonances to ring

# fmt: off
_WORDS = {
    "bee": "B IY", "pea": "P IY", "tea": "T IY", "key": "K IY", "see": "S IY", "knee": "N IY",
    "bay": "B EY", "pay": "P EY", "day": "D EY", "say": "S EY", "may": "M EY", "eight": "EY T",
    "buy": "B AY", "tie": "T AY", "mine": "M AY N", "nine": "N AY N", "fine": "F AY N", "sign": "S AY N",
    "two": "T UW", "moon": "M UW N", "soon": "S UW N", "ten": "T EH N", "men": "M EH N", "set": "S EH T",
}

# Each phone is a run of targets: hops, three formants in Hz, voicing, hiss, and the hiss's peak in Hz.
_PHONES: dict[str, list[tuple[float, ...]]] = {
    "IY": [(15, 280, 2250, 2950, 1.0, 0, 2500)],
    "UW": [(15, 310, 900, 2250, 1.0, 0, 2500)],
    "EH": [(12, 560, 1800, 2500, 1.0, 0, 2500)],
    "EY": [(10, 490, 1900, 2550, 1.0, 0, 2500), (7, 340, 2150, 2750, 0.8, 0, 2500)],
    "AY": [(11, 720, 1200, 2500, 1.0, 0, 2500), (7, 410, 1900, 2600, 0.8, 0, 2500)],
    "M": [(8, 260, 1000, 2200, 0.5, 0, 2500)],
    "N": [(8, 260, 1600, 2700, 0.5, 0, 2500)],
    "F": [(10, 340, 1100, 2100, 0, 0.15, 1500)],
    "S": [(11, 320, 1500, 2650, 0, 0.4, 3600)],
    "B": [(5, 200, 900, 2100, 0.2, 0, 800), (2, 300, 1000, 2200, 0.4, 0.3, 800)],
    "D": [(5, 200, 1700, 2650, 0.2, 0, 3100), (2, 300, 1700, 2650, 0.4, 0.3, 3100)],
    "P": [(5, 300, 900, 2100, 0, 0, 800), (5, 400, 1100, 2200, 0, 0.3, 800)],
    "T": [(5, 300, 1700, 2650, 0, 0, 3100), (5, 400, 1700, 2650, 0, 0.4, 3100)],
    "K": [(5, 300, 2100, 2500, 0, 0, 2100), (6, 350, 2100, 2500, 0, 0.4, 2100)],
    "pause": [(18, 500, 1500, 2500, 0, 0, 2500)],
}
# fmt: on


class _Voice(NamedTuple):
    formant_scale: Float[np.ndarray, " 3"]  # a shorter vocal tract has higher formants
    pitch_hz: float
    slowness: float


def write_demo_corpus(
    folder: Path,
    seed: int = 0,
    *,
    train_speakers: int = 12,
    test_speakers: int = 4,
    utterances_per_speaker: int = 12,
    snr_db: float = 5.0,
) -> None:
    """Write the Kaldi data directories `train` and `test`, `lexicon.txt`, and WAV files under `audio`."""
    rng = np.random.default_rng(seed)
    for part, num_speakers in (("train", train_speakers), ("test", test_speakers)):
        tables: dict[str, dict[str, str]] = {"text": {}, "utt2spk": {}, "wav.scp": {}}
        for number, size in enumerate(rng.permutation(num_speakers)):
            speaker, voice = f"{part}{number:02d}", _draw_voice(rng, (size + 0.5) / num_speakers)
            for take in range(utterances_per_speaker):
                name, words = f"{speaker}-{take:03d}", list(rng.choice(list(_WORDS), rng.integers(4, 9)))
                samples = _add_noise(rng, _speak(rng, words, voice), snr_db)
                with atomic_write(folder / "audio" / f"{name}.wav") as file:
                    soundfile.write(file, samples, SAMPLE_RATE, "PCM_16", format="WAV")
                tables["text"][name] = " ".join(words)
                tables["utt2spk"][name] = speaker
                tables["wav.scp"][name] = f"audio/{name}.wav"
        for name, table in tables.items():
            _write_table(folder / part / name, table)
    _write_table(folder / "lexicon.txt", _WORDS)


def _write_table(path: Path, table: dict[str, str]) -> None:
    with atomic_write(path, "w") as file:
        file.writelines(f"{key} {value}\n" for key, value in sorted(table.items()))


def _draw_voice(rng: np.random.Generator, height: float) -> _Voice:
    """Return a voice between the deepest, at a height of 0, and the highest, at 1."""
    formant_scale = (0.92 + 0.22 * height) * rng.normal(1, 0.02, 3)
    return _Voice(formant_scale, (95 + 120 * height) * rng.uniform(0.9, 1.1), rng.uniform(0.85, 1.15))


def _articulate(rng: np.random.Generator, words: list[str], voice: _Voice) -> Float[np.ndarray, "hops 6"]:
    """Return the tracks of the targets. Formants glide slowly, so neighbours colour each other."""
    phones = ["pause"]
    for word in words:
        phones += _WORDS[word].split() + ["pause"] * (rng.random() < 0.15)
    targets = np.array([target for phone in [*phones, "pause"] for target in _PHONES[phone]])
    targets *= rng.lognormal(0, [0.2, 0.06, 0.05, 0.03, 0.2, 0.3, 0.08], targets.shape)
    targets[:, 1:4] *= voice.formant_scale
    tracks = np.repeat(targets[:, 1:], np.ceil(targets[:, 0] * voice.slowness).astype(int), axis=0)
    for column, reach in enumerate((3, 4, 4, 1, 1, 1)):
        kernel = np.hanning(2 * reach + 3)[1:-1]
        tracks[:, column] = np.convolve(
            np.pad(tracks[:, column], reach, "edge"), kernel / kernel.sum(), "valid"
        )
    return tracks.astype(np.float32)


def _speak(rng: np.random.Generator, words: list[str], voice: _Voice) -> Float[np.ndarray, " samples"]:
    """Send glottal pulses through the formants in cascade, and add hiss through its own (Klatt 1980)."""
    *formants, voicing, hiss, hiss_hz = _articulate(rng, words, voice).T[:, :, None]
    time = np.arange((len(voicing) + 1) * _HOP) / SAMPLE_RATE
    pitch = voice.pitch_hz * (1.1 - 0.2 * time / time[-1] + 0.05 * np.sin(rng.uniform(5, 12) * time))
    pulses = np.diff(np.floor(np.cumsum(pitch) / SAMPLE_RATE), prepend=0) * np.sqrt(SAMPLE_RATE / pitch)

    hz = np.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE).astype(np.float32)
    voiced = voicing * _spectra(pulses - pulses.mean())
    for centre, bandwidth in zip(formants, (110, 140, 200), strict=True):
        voiced *= centre**2 / (centre**2 - hz**2 + 1j * bandwidth * hz)
    band_pass = 900j * hz / (hiss_hz**2 - hz**2 + 900j * hz)
    pieces = np.fft.irfft(voiced + 4 * hiss * band_pass * _spectra(rng.standard_normal(len(time))))
    places = _HOP * np.arange(len(pieces))[:, None] + np.arange(_FFT_SIZE)
    return np.bincount(places.ravel(), pieces.ravel())


def _spectra(source: Float[np.ndarray, " samples"]) -> np.ndarray:
    """Transform half-overlapping pieces whose windows sum to one."""
    pieces = np.lib.stride_tricks.sliding_window_view(source, 2 * _HOP)[::_HOP]
    return np.fft.rfft((pieces * np.hanning(2 * _HOP + 1)[:-1]).astype(np.float32), _FFT_SIZE)


def _add_noise(
    rng: np.random.Generator, speech: Float[np.ndarray, " samples"], snr_db: float
) -> Float[np.ndarray, " samples"]:
    """Add white noise whose level differs between utterances and drifts within one."""
    drift_db = np.interp(np.linspace(0, 7, len(speech)), np.arange(8), rng.normal(0, 2, 8))
    level = 10 ** ((drift_db + rng.normal(0, 2) - snr_db) / 20)
    noisy = speech / speech.std() + level * rng.standard_normal(len(speech))
    return 0.05 * noisy / noisy.std()
