"""Settings that a script makes meet no config parser, so the public ones check themselves."""

from dataclasses import fields
from numbers import Real
from typing import Any, Literal, get_args, get_origin

from annotated_types import Ge, Gt, Le, Lt

from mbrjax.errors import InputError


def check_fields(settings: Any, section: str) -> None:
    """Refuse a value that is not among its annotation's choices, or not within its bounds."""
    for field in fields(settings):
        hint, value = field.type, getattr(settings, field.name)
        if type(None) in get_args(hint):
            if value is None:
                continue
            hint = get_args(hint)[0]
        if get_origin(hint) is Literal and value not in get_args(hint):
            raise InputError(f"{section}.{field.name} should be {' or '.join(get_args(hint))}, not {value!r}")
        is_number: bool = isinstance(value, Real)  # and not one that JAX is tracing
        for bound in getattr(hint, "__metadata__", ()) if is_number else ():
            match bound:
                case Ge(ge=least) if not value >= least:
                    wanted = f"at least {least}"
                case Gt(gt=least) if not value > least:
                    wanted = f"above {least}"
                case Le(le=most) if not value <= most:
                    wanted = f"at most {most}"
                case Lt(lt=most) if not value < most:
                    wanted = f"below {most}"
                case _:
                    continue
            raise InputError(f"{section}.{field.name} should be {wanted}, not {value!r}")
