"""Kaldi's three compressed matrix forms.

CM2 and CM3 spread two bytes, or one, evenly over the matrix's range. CM stores each column's quartiles in
two bytes, and its values in one byte that is piecewise linear between them.
"""

import struct

import numpy as np
from jaxtyping import Float

_QUARTILE_CODES = np.array([0, 64, 192, 255])
_CODE_TYPES = {"CM": "<u2", "CM2": "<u2", "CM3": "u1"}


def payload_size(kind: str, rows: int, columns: int) -> int:
    return {"CM": (8 + rows) * columns, "CM2": 2 * rows * columns, "CM3": rows * columns}[kind]


def decompress(
    kind: str, low: float, span: float, rows: int, columns: int, payload: bytes
) -> Float[np.ndarray, "rows columns"]:
    codes = np.frombuffer(payload, _CODE_TYPES[kind], 4 * columns if kind == "CM" else -1)
    with np.errstate(all="ignore"):  # a damaged header gives NaN, which the features' users look for
        values = np.float32(low) + np.float32(span / np.iinfo(codes.dtype).max) * codes
        if kind != "CM":
            return values.reshape(rows, columns)
        quartiles = values.reshape(columns, 4)
        by_column = np.frombuffer(payload, "u1", offset=8 * columns).reshape(columns, rows)
        piece = (by_column > 64).astype(np.intp) + (by_column > 192)
        slope = np.diff(quartiles) / np.diff(_QUARTILE_CODES)
        intercept = quartiles[:, :3] - slope * _QUARTILE_CODES[:3]
        piece += 3 * np.arange(columns)[:, None]
        return (intercept.ravel()[piece] + slope.ravel()[piece] * by_column).T.astype(np.float32, order="C")


def compress(kind: str, matrix: Float[np.ndarray, "rows columns"]) -> bytes:
    """Return a finite matrix that is not empty as Kaldi stores it, from its token on."""
    low = float(matrix.min())
    span = float(matrix.max()) - low or 1.0
    header = kind.encode() + b" " + struct.pack("<ffII", low, span, *matrix.shape)
    scaled = (matrix - low) / span * np.iinfo(_CODE_TYPES[kind]).max
    if kind != "CM":
        return header + np.rint(scaled).astype(_CODE_TYPES[kind]).tobytes()
    # The quartiles must differ, or a piece would have no slope.
    rank = np.arange(4)
    quartiles = np.rint(np.quantile(scaled, [0, 0.25, 0.75, 1], axis=0).T)
    quartiles = np.maximum.accumulate(np.clip(quartiles - rank, 0, 65532), axis=1) + rank
    codes = [
        np.interp(column, knots, _QUARTILE_CODES) for column, knots in zip(scaled.T, quartiles, strict=True)
    ]
    return header + quartiles.astype("<u2").tobytes() + np.rint(codes).astype("u1").tobytes()
