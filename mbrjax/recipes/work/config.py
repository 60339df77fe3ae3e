"""All settings of a run: the defaults, then a TOML file, then overrides such as the command line's."""

import difflib
import json
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from mbrjax.errors import InputError
from mbrjax.formats.text import read_text
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.bottleneck import BottleneckSettings
from mbrjax.settings.codebreak import CodeBreakSettings
from mbrjax.settings.fd import FdSettings
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.interpolation import ComponentSettings, ReductionSettings
from mbrjax.settings.language import CountSettings, NeuralSettings
from mbrjax.settings.mbr import MbrSettings
from mbrjax.settings.ml import MlSettings
from mbrjax.settings.recipe import DataSettings, LatticeSettings, TuningSettings
from mbrjax.settings.search import SearchSettings
from mbrjax.settings.transforms import TransformSettings
from mbrjax.settings.unsupervised import UnsupervisedSettings


@dataclass(frozen=True)
class Config:
    """Each field is a section of the TOML file, and a family of `--section.key` flags."""

    data: DataSettings = field(default_factory=DataSettings)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    transforms: TransformSettings = field(default_factory=TransformSettings)
    bottleneck: BottleneckSettings = field(default_factory=BottleneckSettings)
    ml: MlSettings = field(default_factory=MlSettings)
    unsupervised: UnsupervisedSettings = field(default_factory=UnsupervisedSettings)
    lattices: LatticeSettings = field(default_factory=LatticeSettings)
    mbr: MbrSettings = field(default_factory=MbrSettings)
    fd: FdSettings = field(default_factory=FdSettings)
    adapt: AdaptSettings = field(default_factory=AdaptSettings)
    search: SearchSettings = field(default_factory=SearchSettings)
    tuning: TuningSettings = field(default_factory=TuningSettings)
    codebreak: CodeBreakSettings = field(default_factory=CodeBreakSettings)


SECTIONS: dict[str, Any] = {section.name: section.type for section in fields(Config)}
KEYS = tuple(f"{name}.{key.name}" for name, section in SECTIONS.items() for key in fields(section))
# With the sections that are no part of a run, and are flags of one command only.
ALL_SECTIONS = SECTIONS | {
    "counts": CountSettings,
    "neural": NeuralSettings,
    "components": ComponentSettings,
    "reduction": ReductionSettings,
}


def load_config(path: Path | str | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Return the settings. `overrides` has keys such as `"mbr.tau"`, whose values may be strings."""
    given = {key: (value, f"{path}: {key}") for key, value in _read_toml(path)} if path else {}
    given |= {key: (value, f"--{key}") for key, value in (overrides or {}).items()}
    for key, (value, place) in given.items():
        if key not in KEYS:
            raise InputError(f"{place} is not a setting; {suggest_key(key)}")
        if isinstance(value, str) and value.lower() == "auto":
            given[key] = None, place
    for name in ("lm_weight", "word_penalty", "beam"):
        if f"search.{name}" in given:
            given.setdefault(f"tuning.{name}", (False, ""))
    return Config(**{name: _section(name, given) for name in SECTIONS})


def load_section(name: str, flags: Mapping[str, Any]) -> Any:
    """Return one section's settings, from whichever flags are its own."""
    return _section(
        name, {key: (None if value == "auto" else value, f"--{key}") for key, value in flags.items()}
    )


def suggest_key(key: str) -> str:
    same_name = [known for known in KEYS if known.lower().endswith("." + key.lower().rpartition(".")[2])]
    close = difflib.get_close_matches(key, same_name or KEYS, n=1, cutoff=0 if same_name else 0.6)
    return f"did you mean {close[0]}?" if close else "`mbrjax run --help` lists them"


def _read_toml(path: Path | str) -> Iterator[tuple[str, Any]]:
    try:
        document = tomllib.loads(read_text(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:  # a number of thousands of digits is a plain ValueError
        raise InputError(f"{path}: not valid TOML: {error}") from None
    for name, table in document.items():
        if isinstance(table, dict):
            yield from ((f"{name}.{key}", value) for key, value in table.items())
        else:
            yield name, table


def _section(name: str, given: Mapping[str, tuple[Any, str]]) -> Any:
    values = {key.partition(".")[2]: value for key, (value, _) in given.items() if key.startswith(f"{name}.")}
    try:
        section = TypeAdapter(ALL_SECTIONS[name]).validate_python(values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if not first["loc"]:
            raise InputError(f"the {name} settings disagree: {cause}") from None
        value, place = given[f"{name}.{first['loc'][0]}"]
        raise InputError(f"{place} {cause}, not {'auto' if value is None else value!r}") from None
    for key, value in asdict(section).items():
        if key in values and isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{given[f'{name}.{key}'][1]} should be a finite number, not {value}")
    return section


def format_value(value: Any) -> str:
    """Return a setting's value as TOML, in which "auto" stands for one that is left to us."""
    return json.dumps("auto" if value is None else value)


def format_config(config: Config) -> str:
    """Return TOML that `load_config` reads back."""
    return "\n".join(
        f"[{name}]\n" + "".join(f"{key} = {format_value(value)}\n" for key, value in section.items())
        for name, section in asdict(config).items()
    )
