"""Check a stored value against its annotations, and then against what `native_claims` says of its type.

A checksum finds damage. These checks find what was already wrong when it was written.
"""

import dataclasses
import re
import types
import typing
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.native_claims import CLAIMS_OF_PARTS, CLAIMS_OF_WHOLES, settings_claims

LARGEST = 1e15  # whose square still fits in float32

Sizes = dict[str, int]  # the named axes of one object's arrays so far
Test = Callable[[Any, Sizes], bool]

_SCORES = re.compile(r"log_\w+|\w+_weight|acoustic|lm|pronunciation")  # the fields with no lower bound
_CLAIMS = CLAIMS_OF_WHOLES | CLAIMS_OF_PARTS
_SPREADS = ("variance", "deviation")

field_hints: Callable[[type], dict[str, Any]] = cache(typing.get_type_hints)


def has_fields(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint) or hasattr(hint, "_fields")


def check_stored(value: Any) -> None:
    """Check a type that we keep, with its parts. Any other, such as a user's own, may hold anything."""
    if _is_whole(type(value)):
        _check(value)


def _check(value: Any) -> None:
    """Refuse a dataclass whose fields break their annotations or disagree."""
    kind: type = type(value)
    name, sizes = kind.__name__, Sizes()
    is_setting = name.endswith("Settings")  # whose annotations give their ranges
    for field, fits in _field_tests(kind):
        if not fits(part := getattr(value, field), sizes):
            raise InputError(f"{name}.{field} has the wrong type or shape")
        if (
            isinstance(part, int | float | np.ndarray | dict)
            and not is_setting
            and not _is_moderate(part, field)
        ):
            raise InputError(f"{name}.{field} is NaN or infinite, or far too large")
        if field in _SPREADS and not np.all(part > LARGEST**-2):
            raise InputError(f"{name}.{field} is not positive")
    claims = settings_claims if is_setting else _CLAIMS.get(name)
    for holds, fault in claims(value) if claims else ():
        if not holds:
            raise InputError(fault)


def _is_whole(kind: type) -> bool:
    return kind.__name__ in CLAIMS_OF_WHOLES and kind.__module__.startswith("mbrjax.")


@cache
def _field_tests(kind: type) -> list[tuple[str, Test]]:
    return [(name, _test(hint)) for name, hint in field_hints(kind).items()]


def _test(hint: Any) -> Test:
    """Take a hint apart once, and not for each of a lexicon's entries."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Literal:
        return lambda value, _: isinstance(value, str) and value in arguments
    tests = [_test(argument) for argument in arguments if argument is not ...]
    if origin in (typing.Union, types.UnionType):
        return lambda value, sizes: any(test(value, sizes) for test in tests)
    if origin is tuple and ... not in arguments:
        return lambda value, sizes: (
            isinstance(value, tuple)
            and len(value) == len(tests)
            and all(test(item, sizes) for test, item in zip(tests, value, strict=True))
        )
    if origin in (tuple, list):
        return lambda value, sizes: isinstance(value, origin) and all(tests[0](item, sizes) for item in value)
    if origin in (dict, Mapping):
        return lambda value, _: isinstance(value, dict) and all(tests[1](item, {}) for item in value.values())
    if hasattr(hint, "dim_str"):
        return partial(_is_array, [axis.partition("+") for axis in hint.dim_str.split()], hint.dtypes)
    if has_fields(hint):
        return partial(_is_part, hint)
    kinds: Any = {Any: object, float: (int, float)}.get(hint, hint)
    return lambda value, _: isinstance(value, kinds)


def _is_part(hint: type, value: Any, sizes: Sizes) -> bool:
    if (is_part := isinstance(value, hint)) and not _is_whole(hint):  # which was checked as it was built
        _check(value)
    return is_part


def _is_array(axes: list[tuple[str, str, str]], dtypes: tuple[str, ...], value: Any, sizes: Sizes) -> bool:
    if not (isinstance(value, np.ndarray) and value.ndim == len(axes) and _is_of(value.dtype, dtypes)):
        return False
    found = [(name, size - int(more or 0)) for (name, _, more), size in zip(axes, value.shape, strict=True)]
    return all(sizes.setdefault(name, size) == size for name, size in found)


@cache
def _is_of(dtype: np.dtype, names: tuple[str, ...]) -> bool:
    return dtype.name in names and dtype.isnative and (dtype.kind != "f" or dtype.itemsize >= 4)


def _is_moderate(value: Any, field: str) -> bool:
    if isinstance(value, dict):
        return all(_is_moderate(item, field) for item in value.values())
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return all(_is_moderate(float(end(initial=0)), field) for end in (value.min, value.max))
    if not isinstance(value, int | float):
        return True
    return -LARGEST < value < LARGEST or (value < 0 and bool(_SCORES.fullmatch(field)))
