"""Write a file in another format. There is a function for each kind of content."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from mbrjax.errors import InputError
from mbrjax.formats import native
from mbrjax.formats.arpa import read_arpa, write_arpa
from mbrjax.formats.corpora.audio_folder import find_recordings
from mbrjax.formats.detect import HTK, KALDI, OURS, detect
from mbrjax.formats.htk.trees import read_trees, write_trees
from mbrjax.formats.kaldi import tables
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.tree import read_tree, write_tree
from mbrjax.formats.lexicon import read_lexicon, write_lexicon
from mbrjax.formats.system import SystemFiles
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.recipes.tools.convert_lattices import convert_lattices
from mbrjax.recipes.tools.convert_models import convert_model
from mbrjax.recipes.tools.convert_request import Request
from mbrjax.recipes.tools.convert_speech import convert_audio, convert_features
from mbrjax.recipes.tools.convert_transcripts import convert_transcripts

_FORMAT_OF_ENDING = {
    **dict.fromkeys(("mdl", "ark", "scp", "mat"), KALDI),
    **dict.fromkeys(("hmmdefs", "mmf", "slf", "lat", "htk", "mfc", "fea", "plp", "fbk"), HTK),
    **{name: name for name in (OURS, "arpa", "text", "trn", "mlf", "ctm", "stm", "wav", "flac", "npz")},
    "lm": "arpa",
    "dic": "sphinx",
}


def convert(
    source: str,
    target: str,
    files: SystemFiles,
    *,
    to: str | None = None,
    binary: bool | None = None,
    compression: str | None = None,
    model: Path | None = None,
) -> None:
    """Whatever `to` and `binary` leave open is taken from the target's name, or else from the source."""
    is_speech = model is not None and _holds_speech(Path(source))
    kind, source_format = ("audio", "audio") if is_speech else detect(source)
    if kind not in _CONVERTERS:
        raise InputError(f"{source}: there is no other format for a file of the kind {kind!r}")
    options, name = tables.split_specifier(target)
    name, _, script = name.partition(",") if {"ark", "scp"} <= options else (name, "", "")
    if not script and ("scp" in options or name.endswith(".scp")):
        name, script = str(Path(name).with_suffix(".ark")), name
    ending = Path(name).name.lower().removesuffix(".gz").rpartition(".")[2]
    to = to or (KALDI if options else _FORMAT_OF_ENDING.get(ending))
    if binary is None and (options or ending in ("txt", "mdl", "ark", "mat")):
        binary = "t" not in options and ending != "txt"
    if Path(name).resolve() == Path(tables.split_specifier(source)[1]).resolve():
        raise InputError(f"{target}: the output would replace the input")
    if (kind, source_format, to) == ("model", OURS, "arpa") and Path(source).is_dir():
        source, kind = str(Path(source) / "lm.mbrjax"), "lm"
    script_path = Path(script) if script else None
    _CONVERTERS[kind](
        Request(source, kind, source_format, Path(name), to, binary, compression, script_path, model, files)
    )


def _holds_speech(folder: Path) -> bool:
    return folder.is_dir() and ((folder / "wav.scp").is_file() or bool(find_recordings(folder)))


def _kaldi_table(request: Request) -> None:
    request.choose(KALDI)
    read = Reader.vector if request.kind == "vectors" else tables.read_alignment
    replace(request, compression=None).write_arrays(tables.read_entries(request.source, read))


def _matrix(request: Request) -> None:
    request.choose(KALDI)
    tables.write_matrix(request.target, tables.read_matrix(request.path), request.binary is not False)


def _tree(request: Request) -> None:
    if request.choose(request.source_format) == KALDI:
        write_tree(request.target, read_tree(request.path), request.binary is not False)
    else:
        write_trees(request.target, read_trees(request.path))


def _language_model(request: Request) -> None:
    path, is_ours = request.path, request.source_format == OURS
    model = native.read_value(path, "lm", NgramModel) if is_ours else read_arpa(path)
    if request.to and request.choose("arpa", OURS) == OURS:
        native.write_value(request.target, "lm", model)
    else:
        write_arpa(request.target, model)


def _lexicon(request: Request) -> None:
    path, is_ours = request.path, request.source_format == OURS
    lexicon = native.read_value(path, "lexicon", Lexicon) if is_ours else read_lexicon(path)
    to = request.to and request.choose(KALDI, HTK, "sphinx", OURS)
    if to == OURS:
        native.write_value(request.target, "lexicon", lexicon)
    else:
        write_lexicon(request.target, lexicon, cast(Any, to))


_CONVERTERS: dict[str, Callable[[Request], None]] = {
    "model": convert_model,
    "features": convert_features,
    "lattices": convert_lattices,
    "alignments": _kaldi_table,
    "vectors": _kaldi_table,
    "matrix": _matrix,
    "tree": _tree,
    "lm": _language_model,
    "lexicon": _lexicon,
    "transcripts": convert_transcripts,
    "audio": convert_audio,
}
