"""A plain folder of `speaker/name.wav`, with any transcript in `name.txt` or `name.lab` beside it."""

import os
from collections.abc import Iterator
from pathlib import Path

from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import (
    AUDIO_SUFFIXES,
    Findings,
    Utterance,
    as_id,
    ids_of_paths,
)
from mbrjax.formats.files import first_file
from mbrjax.formats.text import read_lines, read_table

TRANSCRIPT_SUFFIXES = (".lab", ".txt")
_LIBRISPEECH_SUFFIX = ".trans.txt"
_UNREAD_SUFFIXES = (".m4a", ".mp4", ".aac", ".3gp", ".amr", ".webm", ".wma")  # listed, to be refused by name


def read_audio_folder(folder: Path, findings: Findings) -> list[Utterance]:
    """Read every recording at any depth. One directly in `folder` counts as a speaker of its own."""
    found = [entry for here, names in _walk(folder) for entry in _read_one_folder(here, names, findings)]
    paths = [path.relative_to(folder).with_suffix("") for path, _, _ in found]
    return [
        Utterance(key, as_id(speaker or "-".join(relative.parent.parts)) or key, AudioSource(path), text=text)
        for key, relative, (path, speaker, text) in zip(ids_of_paths(paths), paths, found, strict=True)
    ]


def read_recording(path: Path) -> Utterance:
    """Read one recording, with any transcript beside it."""
    suffixes = *TRANSCRIPT_SUFFIXES, *map(str.upper, TRANSCRIPT_SUFFIXES)
    beside, key = first_file(map(path.with_suffix, suffixes)), as_id(path.stem)
    return Utterance(key, key, AudioSource(path), text=_read_transcript(beside) if beside else None)


def find_recordings(folder: Path) -> list[Path]:
    """List the recordings at any depth."""
    return [path for here, names in _walk(folder) for _, path in _recordings(here, names)]


def _recordings(folder: Path, names: list[str]) -> list[tuple[str, Path]]:
    """Return each recording after its id. An original that we cannot read gives way to its converted copy."""
    files = [(as_id(Path(name).stem), Path(name).suffix.lower(), folder / name) for name in names]
    readable = {stem for stem, suffix, _ in files if suffix in AUDIO_SUFFIXES}
    return [
        (stem, path)
        for stem, suffix, path in files
        if suffix in (AUDIO_SUFFIXES if stem in readable else _UNREAD_SUFFIXES)
    ]


def _walk(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """Follow links, but visit each folder once. Hidden names, such as macOS's `._a.wav`, do not count."""
    visited = set()
    for here, folders, names in os.walk(folder, followlinks=True):
        real = Path(here).resolve()
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(here), sorted(name for name in names if not name.startswith("."))


def _read_one_folder(
    folder: Path, names: list[str], findings: Findings
) -> Iterator[tuple[Path, str | None, str | None]]:
    """Yield each recording, with its speaker if its name tells, and its transcript."""
    files = {(as_id(Path(name).stem), Path(name).suffix.lower()): folder / name for name in names}
    audio = _recordings(folder, names)
    listed: dict[str, str] = {}
    for name in names:
        if name.endswith(_LIBRISPEECH_SUFFIX):
            listed |= read_table(folder / name, problems=findings.errors)
    heard = {stem for stem, _ in audio}
    if any((stem, suffix) in files for stem in heard for suffix in TRANSCRIPT_SUFFIXES):
        for (stem, suffix), path in files.items():
            is_other_text = any(word in stem.lower() for word in ("lexicon", "dict", "readme", "licen"))
            if suffix in TRANSCRIPT_SUFFIXES and stem not in heard and not is_other_text:
                findings.skip(
                    "no audio", f"{as_id(folder.name)}-{stem}", f"{path} has no recording beside it"
                )
    for stem, path in audio:
        text = listed.get(stem)
        if beside := next((files[stem, end] for end in TRANSCRIPT_SUFFIXES if (stem, end) in files), None):
            with findings.collecting():
                text = _read_transcript(beside)
        yield path, stem.partition("-")[0] if stem in listed else None, text


def _read_transcript(path: Path) -> str:
    """Return the words, without the times that begin each line of HTK's and TIMIT's label files."""
    rows = [line.split() for _, line in read_lines(path)]
    is_timed = all(len(row) > 2 and row[0].isdigit() and row[1].isdigit() and len(row[1]) > 4 for row in rows)
    return " ".join(word for row in rows for word in (row[2:] if is_timed else row))
