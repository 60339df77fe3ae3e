"""Dataclasses of arrays as JSON and raw numbers. The reader names the type to build, never the file."""

import dataclasses
import json
import math
import re
import struct
import types
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.native_checks import check_stored, field_hints, has_fields

ALIGNMENT = 16
LENGTH = struct.Struct("<Q")


def flatten(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return the value's outline for JSON, appending its arrays to `arrays`."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        arrays.append(np.asarray(value, order="C"))
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {"fields": {name: flatten(item, arrays) for name, item in value.items()}}
    if isinstance(value, Sequence):
        return [flatten(item, arrays) for item in value]
    raise TypeError(f"cannot store a {type(value).__name__}")


def unflatten(outline: Any, arrays: Sequence[np.ndarray], hint: Any) -> Any:
    """Undo `flatten`, building the classes that the type `hint` names."""
    if not isinstance(outline, list | dict):
        return outline
    if isinstance(outline, dict) and "array" in outline:
        return arrays[outline["array"]]
    origin, arguments, hints = _inspect(hint)
    if isinstance(outline, list):
        if origin is tuple and arguments and ... not in arguments:
            return tuple(unflatten(item, arrays, part) for item, part in zip(outline, arguments, strict=True))
        items = [unflatten(item, arrays, arguments[0] if arguments else Any) for item in outline]
        return items if origin is list else tuple(items)
    fields = outline["fields"].items()
    if hints is None:
        return {name: unflatten(item, arrays, arguments[-1] if arguments else Any) for name, item in fields}
    if unknown := outline["fields"].keys() - hints.keys():
        raise InputError(
            f"it has the field {min(unknown)!r}, which {origin.__name__} lacks. "
            "If a later mbrjax wrote it, upgrade."
        )
    # A field that the file lacks takes its default, so older files keep opening.
    value = origin(**{name: unflatten(item, arrays, hints[name]) for name, item in fields})
    check_stored(value)
    return value


@cache
def _inspect(hint: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any] | None]:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _inspect(next(option for option in arguments if option is not types.NoneType))
    return origin, arguments, field_hints(origin) if has_fields(origin) else None


def encode_record(value: Any) -> bytes:
    """Return the length of a JSON header, the header, and then each array, little-endian and aligned."""
    arrays: list[np.ndarray] = []
    outline = flatten(value, arrays)
    arrays = [array.astype(array.dtype.newbyteorder("<"), copy=False) for array in arrays]
    layout = [(array.dtype.str, array.shape) for array in arrays]
    header = json.dumps({"value": outline, "arrays": layout}, separators=(",", ":")).encode()
    parts = [LENGTH.pack(len(header)) + header, *(array.tobytes() for array in arrays)]
    return b"".join(piece for part in parts for piece in (part, bytes(-len(part) % ALIGNMENT)))


def decode_record(data: np.ndarray, hint: Any) -> Any:
    """Undo `encode_record`. The arrays are views of `data`, so a header cannot make us allocate."""
    end = LENGTH.size + int.from_bytes(data[: LENGTH.size].tobytes(), "little")
    header = json.loads(data[LENGTH.size : end].tobytes())
    arrays = []
    for code, shape in header["arrays"]:
        if not re.fullmatch(r"[<|][biuf][1248]", code):
            raise ValueError(f"arrays of type {code!r} are not allowed")
        dtype, start = np.dtype(code), end + -end % ALIGNMENT
        end = start + math.prod(shape) * dtype.itemsize
        arrays.append(data[start:end].view(dtype).reshape(shape))
    return unflatten(header["value"], arrays, hint)
