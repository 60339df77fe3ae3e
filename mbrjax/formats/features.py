"""Features by utterance, from a file in any of the formats."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.detect import HTK, KALDI, detect
from mbrjax.formats.htk.features import find_features
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.tables import Table
from mbrjax.formats.native import Archive
from mbrjax.formats.system import ViewedMapping


def open_features(source: str) -> Mapping[str, np.ndarray]:
    """Return the matrices as they are stored. Each is read when it is asked for."""
    kind, toolkit = detect(source)
    if kind != "features":
        raise InputError(f"{source}: expected features, but this is of the kind {kind!r}")
    if toolkit == KALDI:
        return Table(source, Reader.matrix)
    if toolkit == HTK:
        return ViewedMapping(find_features(Path(source)), lambda _, segment: segment.read().values)

    def matrix(name: str, values: object) -> np.ndarray:
        if not (isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind == "f"):
            raise InputError(f"{source}: entry {name!r} is not a matrix of features")
        return values

    return ViewedMapping(Archive(Path(source), "features", np.ndarray), matrix)
