"""All that is needed to turn audio into words, and the folder that keeps it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.warping import PhoneGaussians
from mbrjax.features.bottleneck import BottleneckFrontEnd
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.native import FORMAT_VERSION, check_version, read_value, write_value
from mbrjax.formats.text import read_text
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
    manifest = {"version": FORMAT_VERSION, "search": asdict(recogniser.search)}
    if isinstance(recogniser.front_end, BottleneckFrontEnd):
        manifest["bottleneck"] = True
    if recogniser.first_pass:  # named in the manifest, so that its loss is noticed
        write_value(Path(folder) / FIRST_PASS, "first_pass", recogniser.first_pass)
        manifest["first_pass"] = True
    else:
        (Path(folder) / FIRST_PASS).unlink(missing_ok=True)
    with atomic_write(Path(folder) / MANIFEST, "w") as file:
        json.dump(manifest, file, indent=2)


def load_recogniser(folder: PathLike) -> Recogniser:
    folder = Path(folder)
    if not is_recogniser(folder):
        inside = next((folder / name for name in ("mbr", "ml") if is_recogniser(folder / name)), None)
        hint = f"; did you mean {inside}?" if inside else ""
        raise InputError(f"{folder}: not a model folder, as it has no {MANIFEST}{hint}")
    text = read_text(folder / MANIFEST)
    try:
        manifest = json.loads(text)
        check_version(folder / MANIFEST, "model", manifest["version"])
        search = TypeAdapter(SearchSettings).validate_python(manifest["search"])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(
            f"{folder / MANIFEST}: needs a version and valid search settings, in JSON"
        ) from error
    front_end = BottleneckFrontEnd if manifest.get("bottleneck") else FrontEnd
    return Recogniser(
        read_value(folder / "front_end.mbrjax", "front_end", front_end),
        read_value(folder / "acoustic.mbrjax", "acoustic", AcousticModel),
        read_value(folder / "lexicon.mbrjax", "lexicon", Lexicon),
        read_value(folder / "lm.mbrjax", "lm", NgramModel),
        search,
        read_value(folder / FIRST_PASS, "first_pass", FirstPass) if manifest.get("first_pass") else None,
    )
