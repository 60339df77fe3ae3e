"""Write Kaldi's tokens, numbers, vectors and matrices, in binary or in text."""

import struct

import numpy as np
from numpy.typing import ArrayLike

from mbrjax.formats.kaldi.stream import BINARY_MARK


def spell(values: ArrayLike) -> list[str]:
    """Return Kaldi's seven digits, or more where those would not read back as the same number."""
    flat = np.ravel(values)
    if flat.dtype.kind != "f":
        return list(map(str, flat.tolist()))
    texts = [f"{value:.7g}" for value in flat.tolist()]
    with np.errstate(over="ignore"):
        inexact = np.flatnonzero(np.array(list(map(float, texts)), flat.dtype) != flat)
    for index in inexact:
        texts[index] = str(flat[index])
    return texts


class Writer:
    """Builds one object, laid out as Kaldi lays it out."""

    def __init__(self, binary: bool) -> None:
        self.binary = binary
        self.data = bytearray(BINARY_MARK if binary else b"")

    def token(self, *tokens: str) -> None:
        self.data += "".join(f"{token} " for token in tokens).encode()

    def newline(self) -> None:
        self.data += b"" if self.binary else b"\n"

    def integer(self, *values: int, signed: bool = True) -> None:
        for value in values:
            self.data += struct.pack("<bi", 4 if signed else -4, value) if self.binary else b"%d " % value

    def real(self, value: float) -> None:
        if self.binary:
            self.data += struct.pack("<bf", 4, value)
        else:
            self.token(*spell(np.float32(value)))

    def integer_vector(self, values: ArrayLike) -> None:
        if self.binary:
            self.integer(np.size(values))
            self.data += np.asarray(values, "<i4").tobytes()
        else:
            self.token("[", *spell(values))
            self.data += b"]\n"

    def reals(self, values: np.ndarray) -> None:
        """Write a vector or a matrix, in double precision if that is what it has."""
        double = values.dtype == np.float64
        if self.binary:
            self.token("FD"[double] + "VM"[values.ndim - 1])
            self.integer(*values.shape)
            self.data += values.astype("<f8" if double else "<f4").tobytes()
        elif values.ndim == 1 or not values.size:
            self.token(" [", *spell(values))
            self.data += b"]\n"
        else:
            rows = "".join(f"\n  {' '.join(spell(row))} " for row in values)
            self.data += f" [{rows}]\n".encode()
