"""A plain folder of `speaker/name.wav`, with any transcript in `name.txt` or `name.lab` beside it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import AUDIO_SUFFIXES, Findings, Utterance, as_id, ids_of_paths
from mbrjax.formats.files import first_file
from mbrjax.formats.text import read_lines, read_table
from mbrjax.language.spelling import listing

TRANSCRIPT_SUFFIXES = (".lab", ".txt")
_LIBRISPEECH_SUFFIX = ".trans.txt"
_UNREAD_SUFFIXES = (".m4a", ".mp4", ".aac", ".3gp", ".amr", ".webm", ".wma")  # listed, to be refused by name
_OTHER_TEXT = re.compile(r"lexicon|dict|readme|licen|\.(arpa|lm|trans)$", re.IGNORECASE)


def read_audio_folder(folder: Path, findings: Findings, without: Path | None = None) -> list[Utterance]:
    """Read every recording at any depth, but in `without`. One directly in `folder` is its own speaker."""
    folders = dict(_walk(folder, without))
    found = [entry for here, names in folders.items() for entry in _pair(here, names, findings)]
    _report_unheard(folders, {path.parent for path, _, beside in found if beside}, findings)
    paths = [path.relative_to(folder).with_suffix("") for path, _, _ in found]
    utterances, unread = [], {}
    for key, relative, (path, listed, beside) in zip(ids_of_paths(paths), paths, found, strict=True):
        speaker = "-".join(relative.parent.parts) if listed is None else path.stem.partition("-")[0]
        try:
            text = _read_transcript(beside) if beside else listed
            utterances.append(Utterance(key, as_id(speaker) or key, AudioSource(path), text=text))
        except InputError as error:
            unread[str(beside)] = error
    if unread:  # a code page spoils thousands of files in the same way
        first, *others = unread
        more = f"; other transcripts that cannot be read ({len(others)}): {listing(others)}"
        findings.errors.append(f"{unread[first]}{more if others else ''}")
    return utterances


def read_recording(path: Path) -> Utterance:
    """Read one recording, with any transcript beside it."""
    suffixes = *TRANSCRIPT_SUFFIXES, *map(str.upper, TRANSCRIPT_SUFFIXES)
    beside, key = first_file(map(path.with_suffix, suffixes)), as_id(path.stem)
    return Utterance(key, key, AudioSource(path), text=_read_transcript(beside) if beside else None)


def find_recordings(folder: Path) -> list[Path]:
    """List the recordings at any depth."""
    return [path for here, names in _walk(folder) for _, path in _recordings_among(here, names)]


def _recordings_among(folder: Path, names: list[str]) -> list[tuple[str, Path]]:
    """Return each recording after its id. An original that we cannot read gives way to its converted copy."""
    files = [(as_id(Path(name).stem), Path(name).suffix.lower(), folder / name) for name in names]
    readable = {stem for stem, suffix, _ in files if suffix in AUDIO_SUFFIXES}
    return [
        (stem, path)
        for stem, suffix, path in files
        if suffix in (AUDIO_SUFFIXES if stem in readable else _UNREAD_SUFFIXES)
    ]


def _walk(folder: Path, without: Path | None = None) -> Iterator[tuple[Path, list[str]]]:
    """Follow links, but visit each folder once. Hidden names, such as macOS's `._a.wav`, do not count."""
    visited = {without.resolve()} if without else set()
    for here, folders, names in os.walk(folder, followlinks=True):
        real = Path(here).resolve()
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield Path(here), sorted(name for name in names if not name.startswith("."))


def _transcripts_among(folder: Path, names: list[str]) -> dict[str, Path]:
    files = [
        folder / name for suffix in TRANSCRIPT_SUFFIXES for name in names if name.lower().endswith(suffix)
    ]
    return {as_id(path.stem): path for path in reversed(files)}


def _pair(folder: Path, names: list[str], findings: Findings) -> list[tuple[Path, str | None, Path | None]]:
    """Return each recording, with its line in a list of LibriSpeech's, and the transcript beside it."""
    audio, beside = _recordings_among(folder, names), _transcripts_among(folder, names)
    heard, listed = {stem for stem, _ in audio}, dict[str, str]()
    for path in (folder / name for name in names if name.endswith(_LIBRISPEECH_SUFFIX)):
        listed |= (table := read_table(path, problems=findings.errors))
        for key in sorted(table.keys() - heard):
            findings.skip("no audio", key, f"{path} has it, but no recording is beside that")
    if heard & beside.keys():
        for stem in sorted(beside.keys() - heard):
            if not _OTHER_TEXT.search(stem):
                key = as_id(f"{folder.name}-{stem}")
                findings.skip("no audio", key, f"{beside[stem]} has no recording beside it")
    return [(path, listed.get(stem), beside.get(stem)) for stem, path in audio]


def _report_unheard(folders: dict[Path, list[str]], transcribed: set[Path], findings: Findings) -> None:
    """Name the folders that look like speakers' own, but whose audio is all missing or of another kind."""
    parents = {folder.parent for folder in transcribed}
    unheard = [
        str(folder)
        for folder, names in folders.items()
        if folder.parent in parents and folder not in transcribed
        if folder.name not in ("etc", "dict", "lang", "lm") and not (folder / ".mbrjax").exists()
        if not all(map(_OTHER_TEXT.search, _transcripts_among(folder, names)))
    ]
    findings.warn_of("folders whose text files have no recordings beside them", unheard)


def _read_transcript(path: Path) -> str:
    """Return the words, without the times that begin each line of HTK's and TIMIT's label files."""
    rows = [line.split() for _, line in read_lines(path)]
    is_timed = all(len(row) > 2 and row[0].isdigit() and row[1].isdigit() and len(row[1]) > 4 for row in rows)
    return " ".join(word for row in rows for word in (row[2:] if is_timed else row))
