"""Lhotse's manifests in JSON or JSON Lines: supervisions with their recordings, or cuts."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.corpora.utterance import Findings, Utterance, as_id, locate, refuse_commands
from mbrjax.formats.files import first_file
from mbrjax.formats.text import read_text

_MANIFEST = re.compile(r".*(supervisions|cuts|recordings).*\.jsonl?(\.gz)?")


class _Record(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True, allow_inf_nan=False)


class _Source(_Record):
    type: str
    channels: list[int]
    source: Annotated[str, Field(pattern=r"^[^\x00]*$")]  # which no path or command can hold


class _Transform(_Record):
    name: str


class _Recording(_Record):
    id: str
    sources: list[_Source]
    transforms: list[_Transform] | None = None


class _Supervision(_Record):
    id: str
    recording_id: str
    start: float
    duration: float
    channel: int | list[int] = 0
    text: str | None = None
    speaker: str | None = None


class _Cut(_Record):
    id: str
    type: str = "MonoCut"
    start: float = 0.0
    duration: float = 0.0
    channel: int | list[int] = 0
    supervisions: list[_Supervision] = []
    recording: _Recording | None = None


Record = TypeVar("Record", bound=_Record)


def manifest_kind(path: Path) -> str | None:
    """Return "supervisions", "cuts" or "recordings" for a file named as Lhotse's recipes name them."""
    match = _MANIFEST.fullmatch(path.name.lower())
    return match[1] if match else None


def read_manifest(
    path: Path, bases: Sequence[Path], findings: Findings, *, allow_pipes: bool = False
) -> list[Utterance]:
    """Return an utterance for each supervision; a cut or a recording that has none is untranscribed."""
    utterances = []
    for supervision, recording in _supervisions(path):
        key = as_id(supervision.id)
        if recording is None:
            findings.skip("no audio", key, f"{path}: there is no recording {supervision.recording_id!r}")
            continue
        audio = _audio(recording, supervision.channel, bases, path)
        if supervision.duration:
            audio = replace(audio, start=supervision.start, end=supervision.start + supervision.duration)
        text = supervision.text and unicodedata.normalize("NFC", supervision.text)
        utterances.append(Utterance(key, as_id(supervision.speaker or recording.id), audio, text=text))
    if not allow_pipes and (commands := [each.id for each in utterances if each.audio.command is not None]):
        raise refuse_commands(path, commands)
    return utterances


def _supervisions(path: Path) -> Iterator[tuple[_Supervision, _Recording | None]]:
    kind = manifest_kind(path)
    if kind == "supervisions":
        beside = path.with_name("recordings".join(path.name.rsplit(kind, 1)))
        shared = sorted(path.parent.glob("*recordings.json*"))
        listed = _records(first_file([beside, *shared]) or beside, _Recording)
        recordings = {recording.id: recording for recording in listed}
        yield from ((each, recordings.get(each.recording_id)) for each in _records(path, _Supervision))
    elif kind == "recordings":
        for heard in _records(path, _Recording):
            yield _Supervision(id=heard.id, recording_id=heard.id, start=0, duration=0, channel=[]), heard
    else:
        for cut in _records(path, _Cut):
            if cut.type not in ("MonoCut", "MultiCut", "Cut"):
                raise InputError(f"{path}: {cut.id!r} is a {cut.type}, which is not supported")
            whole = _Supervision(id=cut.id, recording_id=cut.id, start=0, duration=cut.duration)
            for each in cut.supervisions or [whole]:  # whose times count from the cut's start
                placed = {"start": max(cut.start + each.start, 0), "channel": cut.channel}
                yield each.model_copy(update=placed), cut.recording


def _audio(recording: _Recording, wanted: int | list[int], bases: Sequence[Path], path: Path) -> AudioSource:
    place = f"{path}: the recording {recording.id!r}"
    for transform in recording.transforms or []:
        if transform.name != "Resample":
            raise InputError(f"{place} has the transform {transform.name!r}, which is not supported")
    channels = [wanted] if isinstance(wanted, int) else wanted
    source = next((each for each in recording.sources if set(channels[:1]) <= set(each.channels)), None)
    if source is None:
        raise InputError(f"{place} has no channel {wanted}")
    channel = source.channels.index(channels[0]) if len(channels) == 1 else None
    if source.type == "command":
        return AudioSource(bases[0], channel=channel, command=source.source)
    if source.type != "file":
        raise InputError(
            f"{place} has a source of type {source.type!r}; only files and commands are supported"
        )
    return AudioSource(locate(source.source, bases), channel=channel)


def _records(path: Path, kind: type[Record]) -> Iterator[Record]:
    text, place = read_text(path), str(path)
    try:
        if text.lstrip().startswith("["):
            for number, item in enumerate(json.loads(text), 1):
                place = f"{path}, entry {number}"
                yield kind.model_validate_json(json.dumps(item))  # which refuses half a surrogate pair
        else:
            for number, line in enumerate(text.split("\n"), 1):
                place = f"{path}, line {number}"
                if line.strip():
                    yield kind.model_validate_json(line)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(": ".join([place, *map(str, first["loc"]), first["msg"]])) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: not valid JSON: {error}") from None
