"""The config file and its `--section.key` flags, for any command that takes settings."""

import argparse
import inspect
import re
import typing
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from mbrjax.recipes.work.config import ALL_SECTIONS, KEYS, SECTIONS, Config, format_value, load_config

RUN_SECTIONS = tuple(name for name in SECTIONS if name != "codebreak")  # which has a command of its own


def add_settings(
    parser: argparse.ArgumentParser,
    sections: Iterable[str] = RUN_SECTIONS,
    *,
    config_file: bool = True,
    defaults: str = "",
) -> None:
    """Add a flag for each key of these sections. Its help is the comment beside the dataclass's field."""
    if config_file:
        parser.add_argument("config", nargs="?", type=Path, metavar="CONFIG", help="a TOML file of settings")
    for name in sections:
        section = ALL_SECTIONS[name]
        comments = dict(
            re.findall(r"^    (\w+):.*(?:\n {8}.*)?  # (.*)$", inspect.getsource(section), re.MULTILINE)
        )
        group = parser.add_argument_group(f"[{name}]")
        for key in fields(section):
            is_choice = typing.get_origin(key.type) is typing.Literal
            choices = ", ".join(map(str, typing.get_args(key.type))) if is_choice else ""
            parts = choices, comments.get(key.name), f"default {defaults or format_value(key.default)}"
            text = "; ".join(filter(None, parts)).replace("%", "%%")
            group.add_argument(f"--{name}.{key.name}", metavar="X", default=argparse.SUPPRESS, help=text)


def given_settings(args: argparse.Namespace) -> dict[str, str]:
    return {key: value for key, value in vars(args).items() if key in KEYS}


def read_settings(args: argparse.Namespace) -> Config:
    return load_config(getattr(args, "config", None), given_settings(args))


def given_changes(args: argparse.Namespace, section: str) -> dict[str, Any]:
    """Return the values of a section's flags, for settings whose defaults are stored with a model."""
    settings = getattr(read_settings(args), section)
    names = (key.partition(".") for key in given_settings(args))
    return {name: getattr(settings, name) for own, _, name in names if own == section}
