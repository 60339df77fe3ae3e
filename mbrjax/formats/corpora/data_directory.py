"""Kaldi's data directory: `wav.scp`, and perhaps `text`, `utt2spk` or `spk2utt`, and `segments`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Findings, Utterance, locate, refuse_commands
from mbrjax.formats.files import first_file
from mbrjax.formats.text import read_table


def is_data_directory(path: Path) -> bool:
    return any(_member(path, name) for name in ("wav.scp", "utt2spk", "feats.scp"))


def _member(folder: Path, name: str) -> Path | None:
    return first_file([folder / name, folder / f"{name}.gz"])


def _table(folder: Path, name: str, findings: Findings) -> dict[str, str] | None:
    path = _member(folder, name)
    return read_table(path, problems=findings.errors) if path else None


def read_data_directory(
    folder: Path, bases: Sequence[Path], findings: Findings, *, allow_pipes: bool = False
) -> list[Utterance]:
    """Relative paths are sought under each of `bases` in turn, and commands run in the first."""
    listed = _member(folder, "wav.scp") or folder / "wav.scp"
    entries = read_table(listed, problems=findings.errors)
    commands = [key for key, entry in entries.items() if entry.endswith("|")]
    if commands and not allow_pipes:
        raise refuse_commands(listed, commands)
    audio = {
        key: AudioSource(bases[0], command=entry[:-1].strip())
        if entry.endswith("|")
        else AudioSource(locate(entry, bases))
        for key, entry in entries.items()
    }
    speakers = {key: key for key in audio}
    if (segments := _table(folder, "segments", findings)) is not None:
        audio = _cut(audio, segments, folder / "segments", findings)
        speakers = {key: segments[key].split()[0] for key in audio}
    speakers |= _read_speakers(folder, list(audio), findings)

    texts = _table(folder, "text", findings) or {}
    for key in sorted(texts.keys() - (audio if segments is None else segments).keys()):
        findings.skip("no audio", key, f"{folder / 'text'} has {key!r}, but no recording or segment does")
    return [Utterance(key, speakers[key], source, text=texts.get(key)) for key, source in audio.items()]


def _cut(
    recordings: dict[str, AudioSource], segments: dict[str, str], path: Path, findings: Findings
) -> dict[str, AudioSource]:
    audio = {}
    for key, entry in segments.items():
        try:
            recording, first, last, *rest = entry.split()
            start, end = float(first), float(last)
            channel = int(" ".join(rest)) if rest else None
            if not math.isfinite(start + end):
                raise ValueError
        except ValueError:
            findings.errors.append(
                f"{path}: {key!r} needs a recording, a start and an end, not {entry[:80]!r}"
            )
            continue
        if recording in recordings:
            whole = recordings[recording]
            audio[key] = replace(whole, start=start, end=None if end == -1 else end, channel=channel)
        else:
            findings.skip("no audio", key, f"{path}: the recording {recording!r} is not in wav.scp")
    return audio


def _read_speakers(folder: Path, ids: Sequence[str], findings: Findings) -> dict[str, str]:
    speakers = _table(folder, "utt2spk", findings)
    if speakers is None:
        lists = _table(folder, "spk2utt", findings) or {}
        speakers = {key: speaker for speaker, keys in lists.items() for key in keys.split()}
    speakers = {key: "_".join(speaker.split()) for key, speaker in speakers.items() if speaker}
    unnamed = [key for key in ids if key not in speakers]
    findings.warn_of(f"{folder}: not in utt2spk, so each recording counts as a speaker", unnamed)
    return speakers
