"""All that is needed to turn audio into words, and the folder that keeps it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from pydantic import TypeAdapter

from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.native import FORMAT_VERSION, check_version, read_value, write_value
from mbrjax.formats.text import read_text
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.settings.search import SearchSettings

MANIFEST = "recogniser.json"


@dataclass(frozen=True, eq=False)
class Recogniser:
    front_end: FrontEnd
    model: AcousticModel
    lexicon: Lexicon
    lm: NgramModel
    search: SearchSettings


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
    with atomic_write(Path(folder) / MANIFEST, "w") as file:
        json.dump({"version": FORMAT_VERSION, "search": asdict(recogniser.search)}, file, indent=2)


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
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{folder / MANIFEST}: needs a version and valid search settings, in JSON"
        ) from error
    return Recogniser(
        read_value(folder / "front_end.mbrjax", "front_end", FrontEnd),
        read_value(folder / "acoustic.mbrjax", "acoustic", AcousticModel),
        read_value(folder / "lexicon.mbrjax", "lexicon", Lexicon),
        read_value(folder / "lm.mbrjax", "lm", NgramModel),
        search,
    )
