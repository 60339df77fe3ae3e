"""Parameter files: features, plain or compressed."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.formats.content import content_size, read_bytes, read_head
from mbrjax.formats.files import atomic_write
from mbrjax.formats.htk.kinds import Kind, convert_kind
from mbrjax.formats.htk.mlf import TICKS_PER_SECOND
from mbrjax.formats.htk.scripts import listed_files
from mbrjax.formats.htk.strings import utterance_ids
from mbrjax.formats.system import UnusableUtterance

_HEADER = "iihH"  # frames, period in ticks, bytes per frame, kind
_HEADER_BYTES = 12
_CHECKSUM_MODULUS = 36897
_SCALE_ROWS = 4  # a compressed file's two float vectors count as frames in its header
_SPHINX_DIM = 13  # its files do not say


@dataclass(frozen=True, eq=False)
class Features:
    values: Float[np.ndarray, "frames dim"]
    kind: Kind | None = None  # None for Sphinx's cepstra, whose files have no header
    period: float = 0.01  # seconds


def _byte_order(head: bytes, size: int) -> str | None:
    """Return the byte order in which an HTK header makes sense, best if it also gives the file's size."""
    if head[:4].isalpha():  # another format's mark, such as fLaC, and no count of frames
        return None
    misfit = {}
    for order in "><" if len(head) >= _HEADER_BYTES else "":
        frames, period, frame_bytes, code = struct.unpack_from(order + _HEADER, head)
        is_sensible = frames >= 0 and 0 < period <= TICKS_PER_SECOND and frame_bytes > 0
        if is_sensible and frame_bytes % 2 == 0 and Kind.from_code(code):
            misfit[order] = abs(size - _HEADER_BYTES - frames * frame_bytes)
    return min(misfit, key=misfit.__getitem__, default=None)


def _sphinx_byte_order(head: bytes, size: int) -> str | None:
    orders = {"<", ">"}.difference(_byte_order(head, size) or "") if len(head) > 4 else set()
    return next((order for order in orders if 4 + 4 * struct.unpack_from(order + "i", head)[0] == size), None)


def looks_like_features(path: Path) -> bool:
    """Tell from its first bytes and its size whether a file is HTK's or Sphinx's features."""
    head, size = read_head(path, _HEADER_BYTES), content_size(path)
    return bool(_byte_order(head, size) or _sphinx_byte_order(head, size))


def read_features(path: Path) -> Features:
    """Read HTK's parameters, in either byte order, or Sphinx's, which are also named .mfc."""
    head, size = read_head(path, _HEADER_BYTES), content_size(path)
    if (order := _sphinx_byte_order(head, size)) is not None:
        values = np.frombuffer(read_bytes(path), order + "f4", offset=4)
        if values.size % _SPHINX_DIM:
            raise InputError(f"{path}: Sphinx features must have {_SPHINX_DIM} coefficients a frame")
        return Features(values.reshape(-1, _SPHINX_DIM).astype(np.float32))
    if (order := _byte_order(head, size)) is None:
        raise InputError(f"{path}: not an HTK parameter file")
    frames, period, frame_bytes, code = struct.unpack_from(order + _HEADER, head)
    kind = Kind.from_code(code)
    assert kind is not None
    if kind.base in ("WAVEFORM", "DISCRETE", "IREFC") or "V" in kind:
        raise InputError(f"{path}: HTK files of kind {kind} are not supported as features")
    end = _HEADER_BYTES + frames * frame_bytes
    expected = end + 2 * ("K" in kind)
    if size != expected or (frames < _SCALE_ROWS if "C" in kind else frame_bytes % 4):
        state = "truncated" if size < expected else "damaged"
        raise InputError(f"{path}: {state}: its header promises {expected} bytes, and it has {size}")
    data = read_bytes(path)
    body = data[_HEADER_BYTES:end]
    if "K" in kind and order == ">" and _checksum(body) != int.from_bytes(data[end:], "big"):
        raise InputError(f"{path}: damaged: its checksum is wrong")
    if "C" in kind:
        scale, offset = np.frombuffer(body, order + "f4", frame_bytes).reshape(2, -1)
        shorts = np.frombuffer(body, order + "i2").reshape(frames, -1)[_SCALE_ROWS:]
        with np.errstate(all="ignore"):  # values that are not finite are reported where they are used
            values = (shorts + offset) / scale
    else:
        values = np.frombuffer(body, order + "f4").reshape(frames, frame_bytes // 4)
    return Features(values.astype(np.float32), kind.without("CK"), period / TICKS_PER_SECOND)


def _checksum(body: bytes) -> int:
    """HTK folds in 16 bits at a time, which is the remainder of the whole as one number."""
    return int.from_bytes(body, "big") % _CHECKSUM_MODULUS


def write_features(path: Path, features: Features) -> None:
    frames, dim = features.values.shape
    if not 0 < 4 * dim < 2**15:
        raise InputError(f"{path}: an HTK parameter file cannot have dimension {dim}")
    code = (features.kind or Kind("USER")).code
    with atomic_write(path) as file:
        file.write(
            struct.pack(">" + _HEADER, frames, round(features.period * TICKS_PER_SECOND), 4 * dim, code)
        )
        file.write(features.values.astype(">f4").tobytes())


@dataclass(frozen=True)
class Segment:
    path: Path
    frames: tuple[int, int] | None = None  # the first and the last

    def read(self) -> Features:
        features = read_features(self.path)
        if self.frames is None:
            return features
        first, last = self.frames
        if not first <= last < len(features.values):
            raise InputError(f"{self.path}: has {len(features.values)} frames, so not [{first},{last}]")
        return replace(features, values=features.values[first : last + 1])


def find_features(path: Path) -> dict[str, Segment]:
    """List the utterances of one parameter file, a folder of them, or a script file."""
    if path.is_dir():
        files = [file for file in sorted(path.rglob("*")) if file.is_file() and looks_like_features(file)]
    elif looks_like_features(path):
        files = [path]
    else:
        entries = listed_files(path)
        names = utterance_ids([entry.name for entry in entries], path)
        return {name: Segment(entry.path, entry.frames) for name, entry in zip(names, entries, strict=True)}
    if not files:
        raise InputError(f"{path}: holds no HTK parameter files")
    return dict(zip(utterance_ids([str(file) for file in files], path), map(Segment, files), strict=True))


@dataclass(frozen=True)
class FeatureTable(Mapping[str, np.ndarray]):
    """Utterances' features in a model's kind, read when they are asked for."""

    segments: Mapping[str, Segment]
    kind: Kind
    dim: int
    windows: tuple[int, int, int] = (2, 2, 2)  # of the first, second and third differences
    period: float = 0.01  # seconds a frame

    def __len__(self) -> int:
        return len(self.segments)

    def __iter__(self) -> Iterator[str]:
        return iter(self.segments)

    def __contains__(self, utterance: object) -> bool:
        return utterance in self.segments

    def __getitem__(self, utterance: str) -> Float[np.ndarray, "frames dim"]:
        path = self.segments[utterance].path
        try:
            features = self.segments[utterance].read()
        except InputError as error:
            raise UnusableUtterance("unreadable features", str(error)) from None
        if features.kind is None:
            raise InputError(f"{path}: these are Sphinx's features, and the model needs HTK's {self.kind}")
        if abs(features.period / self.period - 1) > 0.01:
            periods = f"{1000 * features.period:g} ms, and in the first file {1000 * self.period:g}"
            raise UnusableUtterance("another frame rate", f"{path}: a frame is {periods}")
        with np.errstate(all="ignore"):  # values that are not finite are reported where they are used
            values = convert_kind(features.values, features.kind, self.kind, self.windows, where=path)
        if values.shape[1] != self.dim:
            raise InputError(
                f"{path}: has dimension {values.shape[1]} as {self.kind}; the model has {self.dim}"
            )
        return values
