"""Transcripts from one format to another."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.ctm import write_ctm
from mbrjax.formats.detect import KALDI
from mbrjax.formats.htk.mlf import Label, read_mlf, read_mlf_levels, write_mlf
from mbrjax.formats.stm import write_stm
from mbrjax.formats.text import write_table
from mbrjax.formats.transcripts import Transcripts, read_transcripts
from mbrjax.formats.trn import write_trn
from mbrjax.recipes.tools.convert_request import Request
from mbrjax.scoring.transcripts import TimedWord, Words

logger = logging.getLogger(__name__)


def convert_transcripts(request: Request) -> None:
    source = read_transcripts(request.path, request.source_format)
    plain = ["text", "trn", "mlf"]
    if request.to == KALDI or (request.to is None and request.binary is False):
        request = replace(request, to="text")
    to = request.choose(*plain, *{"mlf": ["ctm"], "ctm": ["ctm"], "stm": ["stm"]}.get(source.kind, []))
    _write(request.target, source, to)


def _write(target: Path, source: Transcripts, to: str) -> None:
    """`to` is "text", "trn" or "mlf", or else a format with times, which the source must have."""
    if to == "stm":
        return write_stm(target, source.segments or [])
    if to == "ctm":
        return write_ctm(target, _timed_labels(source.path) if source.timed is None else source.timed)
    if to == source.kind == "mlf":
        return _copy_labels(source.path, target)
    utterances = _by_utterance(source)
    if to == "trn":
        return write_trn(target, utterances)
    if not all(isinstance(word, str) for words in utterances.values() for word in words):
        raise InputError(f"{source.path}: has alternatives, which {to} cannot hold; use trn")
    if to == "mlf":
        labels = ((key, [Label(str(word)) for word in words]) for key, words in utterances.items())
        return write_mlf(target, labels, "lab")
    return write_table(target, utterances)


def _copy_labels(source: Path, target: Path) -> None:
    """HTK seeks references as `.lab`, and calls what it has recognised and scored `.rec`."""
    entries = read_mlf_levels(source)
    if any(len(levels) > 1 for levels in entries.values()):
        logger.warning("%s has several levels of labels, and only the highest is written", source)
    is_scored = any(label.score is not None for levels in entries.values() for label in levels[0])
    write_mlf(target, ((key, levels[-1]) for key, levels in entries.items()), "rec" if is_scored else "lab")


def _by_utterance(source: Transcripts) -> dict[str, Words]:
    """Each segment of an STM is an utterance, and so is each channel of a CTM."""
    utterances = dict(source.utterances or {})
    for part in source.segments or []:
        if not part.is_ignored:
            key = f"{part.speaker}-{part.recording}-{part.channel}-{round(100 * part.start):07d}"
            if key in utterances:
                raise InputError(f"{source.path}: two segments start together, and would both be {key!r}")
            utterances[key] = part.words
    timed = sorted(source.timed or [], key=lambda word: (word.recording, word.channel, word.start))
    has_channels = len({word.channel for word in timed}) > 1
    for key, words in groupby(timed, lambda word: word.recording + f"-{word.channel}" * has_channels):
        utterances[key] = tuple(word.word for word in words)
    return utterances


def _timed_labels(path: Path) -> Iterable[TimedWord]:
    for key, labels in read_mlf(path).items():
        for label in labels:
            if label.start is None or label.end is None:
                raise InputError(f"{path}: {key} has no times, which a CTM needs")
            yield TimedWord(key, "1", label.start, label.end - label.start, label.name)
