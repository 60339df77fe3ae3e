"""Speakers' transforms in our own archive, in Kaldi's fMLLR archives, and in HTK's transform files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.estimate.affine import identity
from mbrjax.formats.htk.system import HtkSystem
from mbrjax.formats.htk.transform_reader import TransformFolder, looks_like_transform
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.tables import Table, encode_array, write_archive
from mbrjax.formats.native import Archive, archive_kind
from mbrjax.formats.system import System, ViewedMapping


def open_transforms(path: Path, system: System) -> Mapping[str, SpeakerTransform]:
    """Return the transforms in a file or a folder, by speaker. Each is read when it is asked for."""
    if path.is_file() and archive_kind(path):
        return Archive(path, "transforms", SpeakerTransform)
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    if found := [file for file in files if file.is_file() and looks_like_transform(file)]:
        if not isinstance(system, HtkSystem):
            raise InputError(f"{found[0]}: HTK's transforms name the Gaussians of an HTK model, and need one")
        return TransformFolder(found, system.htk)
    if path.is_dir() and not (files := sorted(path.glob("trans.[0-9]*"))):
        raise InputError(f"{path}: holds no transforms of ours, no Kaldi trans.* and no HTK transform")
    if not (transforms := read_fmllr(files)):
        raise InputError(f"{path}: holds no transforms")
    return transforms


def read_fmllr(paths: list[Path]) -> Mapping[str, SpeakerTransform]:
    """A square matrix has no bias."""

    def transform(_: str, matrix: np.ndarray) -> SpeakerTransform:
        is_square = matrix.shape[0] == matrix.shape[1]
        return SpeakerTransform(np.pad(matrix, ((0, 0), (0, int(is_square)))).astype(np.float32))

    return ViewedMapping(Table(paths, Reader.matrix), transform)


def write_fmllr(path: Path, transforms: Mapping[str, SpeakerTransform], dim: int) -> None:
    """Write the transforms of the features. Kaldi needs one for every speaker, if only the identity."""
    matrices = (
        (key, identity(dim) if own.features is None else own.features) for key, own in transforms.items()
    )
    write_archive(path, (("_".join(key.split()), encode_array(matrix)) for key, matrix in matrices))
