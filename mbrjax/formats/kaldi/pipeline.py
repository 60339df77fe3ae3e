"""From raw features to a model's own: CMVN, deltas or splicing and LDA, then fMLLR."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.tables import Table, read_matrix, table_files
from mbrjax.formats.system import SystemFiles, UnusableUtterance, ViewedMapping
from mbrjax.formats.text import read_table, read_text
from mbrjax.limits import MAX_DELTA_WINDOW
from mbrjax.settings.features import FeatureSettings

logger = logging.getLogger(__name__)

_LARGEST = np.finfo(np.float32).max


def _options(path: Path, defaults: dict[str, int]) -> list[int]:
    """Read a file such as `splice_opts`, if there is one. True and false are 1 and 0."""
    options = dict(defaults)
    for option in read_text(path).split() if path.is_file() else []:
        name, _, text = option.removeprefix("--").replace("_", "-").lower().partition("=")
        value = {"": "1", "true": "1", "t": "1", "false": "0", "f": "0"}.get(text, text)
        if name not in options or not value.isdecimal() or len(value) > 2 or int(value) > MAX_DELTA_WINDOW:
            raise InputError(f"{path}: {option} is not supported; give the finished features instead")
        options[name] = int(value)
    return list(options.values())


def read_front_end(folder: Path, statics: FeatureSettings) -> FrontEnd:
    """Return the steps that Kaldi's scripts would apply for this folder, but for fMLLR."""
    means, variances = _options(folder / "cmvn_opts", {"norm-means": 1, "norm-vars": 0})
    settings = replace(statics, normalise="variance" if variances else "mean" if means else "none")
    if (folder / "final.mat").is_file():
        left, right = _options(folder / "splice_opts", {"left-context": 4, "right-context": 4})
        settings = replace(settings, deltas=0, splice_left=left, splice_right=right)
        matrix = np.atleast_2d(read_matrix(folder / "final.mat"))
        if not matrix.size or not (np.abs(matrix) <= _LARGEST).all():
            raise InputError(
                f"{folder / 'final.mat'}: the matrix is empty, or has a value that is not finite"
            )
        return FrontEnd(settings, matrix)
    order, window = _options(folder / "delta_opts", {"delta-order": 2, "delta-window": 2})
    if not window:
        raise InputError(f"{folder / 'delta_opts'}: --delta-window must be 1 or more")
    return FrontEnd(replace(settings, deltas=order, delta_window=window, acceleration_window=window))


def _width(raw: Table[np.ndarray], source: str) -> int:
    cause = ""
    for key in raw:
        try:
            if raw[key].size:
                return raw[key].shape[1]
        except UnusableUtterance as error:
            cause = f"; {error}"
    raise InputError(f"{source}: found no features{cause}")


def read_features(
    sources: Sequence[str], folder: Path, dim: int, files: SystemFiles
) -> Mapping[str, np.ndarray]:
    """Return features as the model in `folder` sees them, from tables or data directories.

    A table whose dimension is the model's is taken as finished. Other features go through the folder's steps.
    """
    tables = [str(Path(source) / "feats.scp") if Path(source).is_dir() else source for source in sources]
    raw = Table(tables, Reader.matrix)
    width = _width(raw, sources[0])
    if width == dim and tables == list(sources):
        return raw
    front_end = read_front_end(folder, FeatureSettings())
    try:
        finished_dim = front_end.finish(np.zeros((1, width), np.float32)).shape[1]
    except InputError:
        finished_dim = None
    if finished_dim != dim:
        if width == dim:
            return raw
        steps = "deltas" if front_end.transform is None else "splicing and final.mat"
        raise InputError(
            f"{sources[0]}: the features have dimension {width} and the model {dim}, even after {steps}"
        )

    data = list(dict.fromkeys(path.parent for path, _ in table_files(tables)))
    speaker_of = _speakers([files.utt2spk] if files.utt2spk else [path / "utt2spk" for path in data], files)
    is_normalised = front_end.settings.normalise != "none"
    moments_of = _moments(raw, width, speaker_of, data, files) if is_normalised else None
    fmllr = files.transforms or folder
    transforms = None if files.before_fmllr else _transforms(fmllr, folder, files)

    def finish(key: str, statics: np.ndarray) -> np.ndarray:
        if statics.shape[1] != width or not len(statics):
            raise UnusableUtterance("wrong feature dimension", f"the features' shape is {statics.shape}")
        speaker, transform = speaker_of.get(key, key), None
        if (
            transforms is not None
            and (transform := transforms.get(key if key in transforms else speaker)) is None
        ):
            raise UnusableUtterance("no fMLLR transform", f"there is none for {speaker!r}")
        if transform is not None and transform.shape not in ((dim, dim), (dim, dim + 1)):
            raise InputError(f"{fmllr}: {speaker!r} has a {transform.shape} matrix for dimension {dim}")
        with np.errstate(all="ignore"):  # values that are not finite are reported where they are used
            return front_end.finish(
                statics.astype(np.float32), moments_of(speaker) if moments_of else None, transform
            )

    logger.info("taking the features as raw, and applying the steps of %s", folder)
    return ViewedMapping(raw, finish)


def _speakers(paths: list[Path], files: SystemFiles) -> dict[str, str]:
    found = [path for path in paths if files.utt2spk or path.is_file()]
    if not found:
        logger.warning("found no utt2spk, so each utterance is its own speaker; name the file with --utt2spk")
    return {key: speaker for path in found for key, speaker in read_table(path).items()}


def _moments(
    raw: Mapping[str, np.ndarray],
    width: int,
    speaker_of: dict[str, str],
    data: list[Path],
    files: SystemFiles,
) -> Callable[[str], Moments]:
    """Use the stored CMVN statistics, which may cover more speech than we are given, or else compute them."""
    beside = [sorted(path.glob("cmvn*.scp"))[:1] or sorted(path.glob("cmvn*.ark")) for path in data]
    paths = [files.cmvn] if files.cmvn else [path for found in beside for path in found]
    stored = Table(paths, Reader.matrix)
    if not paths:
        logger.warning("found no CMVN statistics, so they come from these features; name them with --cmvn")
    spoken: dict[str, list[str]] = {}
    for key in raw:
        spoken.setdefault(speaker_of.get(key, key), []).append(key)

    @lru_cache(maxsize=4096)
    def moments_of(speaker: str) -> Moments:
        if not paths:
            return Moments.of(*[own for key in spoken[speaker] if (own := raw[key]).shape[1] == width])
        statistics = stored.get(speaker)
        if statistics is None or len(statistics) != 2 or not statistics.size or not statistics[0, -1] > 0:
            raise UnusableUtterance("no CMVN statistics", f"{paths[0]} has none for {speaker!r}")
        if statistics.shape[1] != width + 1:
            sizes = f"dimension {statistics.shape[1] - 1}, and the features {width}"
            raise InputError(f"{paths[0]}: the statistics for {speaker!r} have {sizes}")
        return Moments.from_kaldi(statistics)

    return moments_of


def _transforms(place: Path, folder: Path, files: SystemFiles) -> Mapping[str, np.ndarray] | None:
    paths = sorted(place.glob("trans.[0-9]*")) if place.is_dir() else [place]
    if not paths and (files.transforms or (folder / "final.alimdl").is_file()):
        raise InputError(f"{place}: has no trans.*, which a speaker-adapted model needs; give --transforms")
    return Table(paths, Reader.matrix) if paths else None
