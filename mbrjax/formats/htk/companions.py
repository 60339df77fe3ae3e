"""The files that go with an MMF. HTK's users keep them beside the model or one folder up."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mbrjax.errors import InputError
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.htk.contexts import ModelNames, read_model_list
from mbrjax.formats.htk.macros import ModelSet
from mbrjax.formats.htk.trees import read_trees
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.text import read_text
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import listing
from mbrjax.settings.features import FeatureSettings

logger = logging.getLogger(__name__)

MODEL_LISTS = ("tiedlist", "hmmlist", "*.mlist")
DICTIONARIES = ("dict", "dictionary", "lexicon.txt", "*.dict", "*.dct", "*.dic")
CONFIGS = ("config", "wav_config", "hcopy.conf")


class Variable(NamedTuple):
    value: str
    file: Path

    @property
    def is_true(self) -> bool:
        return self.value in ("T", "TRUE")


def _near(model: Path, patterns: Sequence[str]) -> Iterator[Path]:
    for folder in model.absolute().parents[:2]:
        yield from (file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.is_file())


def find_names(path: Path, models: ModelSet, files: SystemFiles) -> ModelNames:
    """Read the model list and the trees. Those that were not asked for are taken only if they fit."""
    physical_of = read_model_list(files.model_list, models) if files.model_list else {}
    for file in () if files.model_list else _near(path, MODEL_LISTS):
        try:
            physical_of = read_model_list(file, models)
        except InputError as error:
            logger.info("not using %s", error)
        else:
            logger.info("using the model list %s", file)
            break
    for file in [files.tree] if files.tree else _near(path, ["trees"]):
        trees = read_trees(file)
        if not (lacking := sorted(trees.leaves - {name for _, name in models.macros})):
            logger.info("using the trees in %s", file)
            return ModelNames(models, physical_of, trees)
        if files.tree:
            raise InputError(f"{file}: {path} lacks some of these trees' leaves: {listing(lacking, 3)}")
    return ModelNames(models, physical_of)


def find_dictionary(path: Path, names: ModelNames, files: SystemFiles) -> Lexicon | None:
    """Read the dictionary, less the words that the model cannot say."""
    if (file := files.lexicon or next(_near(path, DICTIONARIES), None)) is None:
        return None
    logger.info("using the dictionary %s", file)
    lexicon = read_lexicon(file)
    unknown = {phone for phone in lexicon.phones if phone not in names.listed} - set(names.phones)
    kept = tuple(entry for entry in lexicon.pronunciations if unknown.isdisjoint(entry.phones))
    fault = f"{len(lexicon.pronunciations) - len(kept)} pronunciations have phones that the model lacks"
    if not kept and files.lexicon:
        raise InputError(f"{file}: all {fault}: {listing(sorted(unknown))}")
    if unknown:
        logger.warning("%s: %s, and are left out: %s", file, fault, listing(sorted(unknown)))
    return replace(lexicon, pronunciations=kept) if kept else None


def with_optional_silence(dictionary: Lexicon, silence: str | None) -> Lexicon:
    """Allow silence between any words, in place of the variants that only add it to a word's end."""
    listed = {(entry.word, entry.phones) for entry in dictionary.pronunciations}
    kept = (
        entry
        for entry in dictionary.pronunciations
        if entry.phones[-1] != silence or (entry.word, entry.phones[:-1]) not in listed
    )
    return replace(dictionary, pronunciations=tuple(kept), silence=silence)


def _configs(path: Path, files: SystemFiles) -> list[Path]:
    return [files.feature_config] if files.feature_config else list(_near(path, CONFIGS))


def config_values(path: Path, files: SystemFiles) -> dict[str, Variable]:
    """Return the variables of the `config` beside the model, and over them those of the one given."""
    values = {}
    for file in [*reversed(list(_near(path, ["config"]))), *filter(None, [files.feature_config])]:
        lines = re.findall(
            r"^[ \t]*(?:\w+[ \t]*:[ \t]*)?(\w+)[ \t]*=[ \t]*([^\s#]+)", read_text(file), re.MULTILINE
        )
        values.update({name.upper(): Variable(value.upper(), file) for name, value in lines})
    return values


def find_feature_settings(path: Path, models: ModelSet, files: SystemFiles) -> FeatureSettings | None:
    """Read HCopy's config, which must give a frame rate, and add the qualifiers that the model asks for."""
    codes_audio = (file for file in _configs(path, files) if "TARGETRATE" in read_text(file).upper())
    if (file := next(codes_audio, None)) is None:
        return None
    logger.info("making features as %s says", file)
    settings, kind = read_feature_config(file), models.kind
    if settings.kind != kind.base.lower():
        raise InputError(f"{file}: makes {settings.kind.upper()} features, and the model needs {kind}")
    return replace(
        settings,
        c0="0" in kind,
        energy="E" in kind,
        deltas=sum(letter in kind for letter in "DAT"),
        normalise="mean" if "Z" in kind else "none",
        drop_last_static="N" in kind,
    )
