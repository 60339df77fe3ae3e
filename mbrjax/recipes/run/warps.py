"""Each speaker's warp, from a sample of their audio that is decoded once for all the candidates."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mbrjax.acoustic.phones import PhoneSet
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate.warping import (
    PhoneGaussians,
    fit_phone_gaussians,
    warp_grid,
    warp_log_likelihoods,
    warp_statistics,
)
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments
from mbrjax.formats.audio import read_audio
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.native import read_value, write_value
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import stack
from mbrjax.parallel import thread_map
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, Stages
from mbrjax.settings.transforms import TransformSettings

MIN_FRAMES = 50  # of speech; a speaker with fewer is not warped
MAX_SPEAKERS = 500  # that the phones' Gaussians are fitted to, and whose statistics are in memory at once

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Warps:
    by_speaker: dict[str, float]
    gaussians: PhoneGaussians  # that chose them


def find_warps(
    stages: Stages,
    speech: Speech,
    paths: Mapping[str, Lattice],
    paths_key: object,
    phones: PhoneSet,
    settings: TransformSettings,
    gaussians: PhoneGaussians | None = None,
) -> Warps:
    """`paths` are alignments or hypotheses. With no `gaussians`, they are fitted to these speakers."""
    grid = warp_grid(settings.max_warp)

    def measure(speaker: str, own: Sequence[Utterance]) -> tuple[str, Statistics | None]:
        sample = list(_sample(own, paths, settings.warp_seconds / speech.front_end.frame_seconds))
        return speaker, _statistics(speech.front_end, sample, phones, grid)

    def build(folder: Path, skipped: Skipped) -> None:
        speakers: dict[str, list[Utterance]] = {}
        for each in speech.utterances:
            speakers.setdefault(each.speaker, []).append(each)
        measured = track(thread_map(lambda entry: measure(*entry), speakers.items()), "warps", len(speakers))
        heard = ((speaker, stats) for speaker, stats in measured if stats is not None)
        first = list(islice(heard, MAX_SPEAKERS))
        model = gaussians or _fit([stats for _, stats in first])
        warps = {s: grid[np.argmax(warp_log_likelihoods(model, stats))] for s, stats in chain(first, heard)}
        if unheard := [speaker for speaker in speakers if speaker not in warps]:
            logger.warning("%d speakers say too little to be warped: %s", len(unheard), listing(unheard))
        write_value(folder / "warps.mbrjax", "warps", Warps(dict.fromkeys(speakers, 1.0) | warps, model))

    inputs = speech.features_key, speech.ids, paths_key, grid, settings.warp_seconds, gaussians
    return read_value(stages.run("warps", inputs, build).folder / "warps.mbrjax", "warps", Warps)


def _fit(speakers: Sequence[Statistics]) -> PhoneGaussians:
    if not speakers:
        raise InputError(f"transforms.vtln needs a speaker with {MIN_FRAMES} frames of speech, and none has")
    return fit_phone_gaussians(stack(speakers))


def _sample(
    utterances: Sequence[Utterance], paths: Mapping[str, Lattice], frames: float
) -> Iterator[tuple[Utterance, Lattice]]:
    for each in utterances:
        if frames > 0 and (path := paths.get(each.id)):
            frames -= path.num_frames
            yield each, path


def _statistics(
    front_end: FrontEnd, sample: Sequence[tuple[Utterance, Lattice]], phones: PhoneSet, grid: Sequence[float]
) -> Statistics | None:
    if not sample:
        return None
    marks = [path.require_marks() for _, path in sample]
    phone = np.concatenate([np.repeat(each.phone, each.phone_length) for each in marks])
    is_speech = ~phones.is_silence[phone]
    if is_speech.sum() < MIN_FRAMES:
        return None
    audio = [read_audio(each.audio, front_end.sample_rate) for each, _ in sample]

    def speech_frames(warp: float) -> np.ndarray:
        statics = [front_end.statics(samples, warp) for samples in audio]
        moments = Moments.of(*statics)
        return np.concatenate([front_end.finish(each, moments) for each in statics])[is_speech]

    frames = np.stack([speech_frames(warp) for warp in grid])
    return warp_statistics(frames, phones.base[phone[is_speech]], len(phones.base_names))
