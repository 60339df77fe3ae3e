"""All that is needed to turn audio into words, and the folder that keeps it."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.warping import PhoneGaussians
from mbrjax.features.bottleneck import BottleneckFrontEnd
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.files import PathLike
from mbrjax.formats.native import (
    FORMAT_VERSION,
    damage_errors,
    read_json,
    read_value,
    write_json,
    write_value,
)
from mbrjax.formats.native_checks import check_stored
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.search import SearchSettings
from mbrjax.settings.transforms import TransformSettings

MANIFEST, FIRST_PASS = "recogniser.json", "first_pass.mbrjax"
RECOGNISER_FILES = (
    MANIFEST,
    FIRST_PASS,
    *(f"{kind}.mbrjax" for kind in ("front_end", "acoustic", "lexicon", "lm")),
)


@dataclass(frozen=True, eq=False)
class Warping:
    """A model of plain, unwarped features, and the Gaussians that choose a warp given its hypotheses."""

    features: FeatureSettings
    model: AcousticModel
    gaussians: PhoneGaussians


@dataclass(frozen=True, eq=False)
class Adaptive:
    """Two GMMs over the states of an adaptively trained model."""

    independent: Gmm  # decodes a speaker who has no transform yet
    target: Gmm  # the ML one, that transforms are fitted to even after MBR training


@dataclass(frozen=True, eq=False)
class FirstPass:
    """What a model that was trained on normalised speakers needs, to normalise a new one."""

    settings: TransformSettings
    search: SearchSettings
    warping: Warping | None
    adaptive: Adaptive | None
    warps: dict[str, float] = field(default_factory=dict)  # of the speakers that it has been adapted to
    matrices: dict[str, np.ndarray] = field(default_factory=dict)  # their constrained MLLR


@dataclass(frozen=True, eq=False)
class Recogniser:
    front_end: FrontEnd
    model: AcousticModel
    lexicon: Lexicon
    lm: NgramModel
    search: SearchSettings
    first_pass: FirstPass | None = None


@dataclass(frozen=True)
class Manifest:
    version: int
    search: SearchSettings
    bottleneck: bool = False
    first_pass: bool = False  # so that the loss of its file is noticed


def is_recogniser(path: PathLike) -> bool:
    return (Path(path) / MANIFEST).is_file()


def save_recogniser(folder: PathLike, recogniser: Recogniser) -> None:
    """Write the parts into a folder. To replace an older one as a whole, use `atomic_directory`."""
    parts = {
        "front_end": recogniser.front_end,
        "acoustic": recogniser.model,
        "lexicon": recogniser.lexicon,
        "lm": recogniser.lm,
    }
    for kind, part in parts.items():
        write_value(Path(folder) / f"{kind}.mbrjax", kind, part)
    if recogniser.first_pass:
        write_value(Path(folder) / FIRST_PASS, "first_pass", recogniser.first_pass)
    else:
        (Path(folder) / FIRST_PASS).unlink(missing_ok=True)
    has_parts = isinstance(recogniser.front_end, BottleneckFrontEnd), bool(recogniser.first_pass)
    write_json(Path(folder) / MANIFEST, asdict(Manifest(FORMAT_VERSION, recogniser.search, *has_parts)))


def load_recogniser(folder: PathLike) -> Recogniser:
    folder = Path(folder)
    if not is_recogniser(folder):
        inside = next((folder / name for name in ("mbr", "ml") if is_recogniser(folder / name)), None)
        hint = f"; did you mean {inside}?" if inside else ""
        raise InputError(f"{folder}: not a model folder, as it has no {MANIFEST}{hint}")
    manifest = read_json(folder / MANIFEST, "model", Manifest)
    front_end = BottleneckFrontEnd if manifest.bottleneck else FrontEnd
    recogniser = Recogniser(
        read_value(folder / "front_end.mbrjax", "front_end", front_end),
        read_value(folder / "acoustic.mbrjax", "acoustic", AcousticModel),
        read_value(folder / "lexicon.mbrjax", "lexicon", Lexicon),
        read_value(folder / "lm.mbrjax", "lm", NgramModel),
        manifest.search,
        read_value(folder / FIRST_PASS, "first_pass", FirstPass) if manifest.first_pass else None,
    )
    with damage_errors(folder, "the model"):
        check_stored(recogniser)
    return recogniser
