"""SphinxTrain's layout: `etc/NAME_train.fileids` lists files under `wav/`, beside a `.transcription`."""

import re
from pathlib import Path, PurePosixPath

from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import (
    AUDIO_SUFFIXES,
    Findings,
    Utterance,
    as_id,
    ids_of_paths,
    locate,
)
from mbrjax.formats.files import first_file
from mbrjax.formats.text import read_lines

FRAMES_PER_SECOND = 100
_TRANSCRIPT = re.compile(r"(?:(.*)\s)?\((.+)\)")
_STRETCH = re.compile(r"(.+?)\s+(\d{1,9})\s+(\d{1,9}|-1)\s+(\S+)")  # file, first frame, last frame, id


def read_fileids(path: Path, findings: Findings) -> list[Utterance]:
    """A speaker is named by the audio's folder."""
    root = path.resolve().parent.parent
    bases = [root / "wav", root / "audio", root, path.parent]
    names, sources = [], []
    for _, line in read_lines(path):
        stretch = _STRETCH.fullmatch(line)
        file = (stretch[1] if stretch else line).replace("\\", "/")
        suffixes = (*AUDIO_SUFFIXES, *map(str.upper, AUDIO_SUFFIXES), "")
        found = first_file(locate(file + end, [base]) for base in bases for end in suffixes)
        start, end = (int(stretch[i]) / FRAMES_PER_SECOND if stretch else -1 for i in (2, 3))
        sources.append(
            AudioSource(found or bases[0] / f"{file}.wav", max(start, 0), None if end < 0 else end)
        )
        names.append(PurePosixPath(file).parent / stretch[4] if stretch else PurePosixPath(file))
    texts = _read_transcripts(path.with_suffix(".transcription"), names, findings)
    return [
        Utterance(key, as_id(name.parent.name) or key, source, text=text)
        for key, name, source, text in zip(ids_of_paths(names), names, sources, texts, strict=True)
    ]


def _read_transcripts(path: Path, names: list[PurePosixPath], findings: Findings) -> list[str | None]:
    """Return each file's transcript. They pair by line if all ids agree, since ids need not be unique."""
    if not path.exists():
        return [None] * len(names)
    lines = []
    for number, line in read_lines(path):
        if match := _TRANSCRIPT.fullmatch(line.replace("</s>(", "</s> (")):
            lines.append((number, PurePosixPath(match[2].strip()), match[1] or ""))
        else:
            findings.errors.append(f"{path}, line {number}: does not end with the utterance's id in brackets")
    if [key.name for _, key, _ in lines] == [name.name for name in names] and all(
        name.parts[-len(key.parts) :] == key.parts for (_, key, _), name in zip(lines, names, strict=True)
    ):
        return [text for _, _, text in lines]
    texts: dict[tuple[str, ...], str] = {}
    for number, key, text in lines:
        if key.parts in texts:
            findings.errors.append(f"{path}, line {number}: the id {str(key)!r} is there twice")
        texts[key.parts] = text
    endings = [[name.parts[i:] for i in range(len(name.parts))] for name in names]
    for parts in sorted(texts.keys() - {ending for each in endings for ending in each}):
        findings.skip("no audio", "/".join(parts), f"{path} has it, but the list of files does not")
    return [next((texts[ending] for ending in each if ending in texts), None) for each in endings]
