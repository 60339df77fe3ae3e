"""Write a file in another format. There is a function for each kind of content."""

import logging
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import soundfile

from mbrjax.errors import InputError
from mbrjax.formats import native
from mbrjax.formats.arpa import read_arpa, write_arpa
from mbrjax.formats.audio import FULL_SCALE, audio_info, read_audio
from mbrjax.formats.corpora.audio_folder import find_recordings
from mbrjax.formats.detect import HTK, KALDI, OURS, detect, model_file
from mbrjax.formats.features import open_features
from mbrjax.formats.files import atomic_write, file_name_of
from mbrjax.formats.htk.features import Features, find_features, write_features
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.mmf_writer import write_mmf
from mbrjax.formats.htk.trees import read_trees, write_trees
from mbrjax.formats.kaldi import tables
from mbrjax.formats.kaldi.lattices import encode_lattice, read_lattice
from mbrjax.formats.kaldi.model import read_model, write_model
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.symbols import read_symbols
from mbrjax.formats.kaldi.tree import read_tree, write_tree
from mbrjax.formats.lexicon import read_lexicon, write_lexicon
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.ngram import NgramModel
from mbrjax.recipes.tools.convert_transcripts import write_transcripts
from mbrjax.recipes.work.ownership import exporting

logger = logging.getLogger(__name__)

_FORMAT_OF_ENDING = {
    **dict.fromkeys(("mdl", "ark", "scp", "mat"), KALDI),
    **dict.fromkeys(("hmmdefs", "mmf", "slf", "lat", "htk", "mfc", "fea", "plp", "fbk"), HTK),
    **{name: name for name in (OURS, "arpa", "text", "trn", "mlf", "ctm", "stm", "wav", "flac", "npz")},
    "lm": "arpa",
    "dic": "sphinx",
}


@dataclass(frozen=True)
class Request:
    source: str
    kind: str
    source_format: str
    target: Path
    to: str | None  # None if neither a flag nor the target's name says
    binary: bool | None
    compression: str | None
    script: Path | None
    model: Path | None
    files: SystemFiles

    @property
    def path(self) -> Path:
        return Path(self.source)

    @property
    def into_folder(self) -> bool:
        return self.target.is_dir() or not (self.target.suffix or self.target.name in ("hmmdefs", "MMF"))

    def choose(self, *formats: str) -> str:
        """Return the format to write, which must be one of these."""
        chosen = self.to or (self.source_format if self.source_format in formats else formats[0])
        if chosen not in formats:
            what = f"{self.source_format} {self.kind}"
            raise InputError(
                f"{self.source}: cannot write {what} as {chosen}; --to may be {', '.join(formats)}"
            )
        return chosen

    def write_archive(self, entries: Iterable[tuple[str, bytes]]) -> None:
        tables.write_archive(self.target, entries, self.script)

    def write_arrays(self, entries: Iterable[tuple[str, np.ndarray]]) -> None:
        binary = self.binary is not False
        self.write_archive(
            (key, tables.encode_array(array, binary, self.compression)) for key, array in entries
        )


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
    is_speech = model is not None and Path(source).is_dir() and bool(find_recordings(Path(source)))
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
    if Path(name).resolve() == Path(source).resolve():
        raise InputError(f"{target}: the output would replace the input")
    script_path = Path(script) if script else None
    _CONVERTERS[kind](
        Request(source, kind, source_format, Path(name), to, binary, compression, script_path, model, files)
    )


def _model(request: Request) -> None:
    if request.to == "arpa" and request.source_format == OURS and request.path.is_dir():
        _language_model(replace(request, source=str(request.path / "lm.mbrjax")))
        return
    to, target, source = request.choose(KALDI, HTK, OURS), request.target, model_file(request.path)
    if to == request.source_format != OURS:
        target = target / source.name if target.is_dir() else target
        form: dict[str, Any] = {} if request.binary is None else {"binary": request.binary}
        if to == KALDI:
            write_model(target, replace(read_model(source), **form))
        else:
            write_mmf(target, replace(read_mmf(source), **form))
        return
    from mbrjax.features.bottleneck import BottleneckFrontEnd
    from mbrjax.formats.htk.export import export_model as export_to_htk
    from mbrjax.formats.kaldi.export import export_model as export_to_kaldi
    from mbrjax.recipes.models.systems import OwnSystem, load_system

    system = load_system(source, request.files)
    if isinstance(system, OwnSystem) and system.recogniser and system.recogniser.first_pass:
        logger.warning(
            "%s: this model needs warped or transformed speech, and its first pass is not exported", source
        )
    if isinstance(system, OwnSystem) and isinstance(system.front_end, BottleneckFrontEnd) and to != OURS:
        raise InputError(f"{source}: this model needs its bottleneck network, which cannot be exported")
    folder = target if request.into_folder else target.parent
    if to == OURS:
        if request.to is None:
            raise InputError(f"{target}: say which format to write, with --to kaldi or --to htk")
        native.write_value(target, "acoustic", system.model)
        return
    if folder.resolve() == source.parent.resolve() and request.source_format != OURS:
        raise InputError(f"{folder}: the export could replace this model's own files; choose another folder")
    lexicon = system.lexicon or (read_lexicon(request.files.lexicon) if request.files.lexicon else None)
    if to == KALDI:
        with exporting(folder) as new:
            path = new / ("final.mdl" if request.into_folder else target.name)
            export_to_kaldi(path, system.model, lexicon, system.front_end, request.binary is not False)
    elif lexicon is None or (system.model.hmms.hmm_of < 0).all():
        raise InputError(f"{source}: a model needs its tree and a --lexicon to be exported to HTK")
    else:
        with exporting(folder) as new:
            export_to_htk(system.model, lexicon, new)
            if not request.into_folder:
                (new / "hmmdefs").replace(new / target.name)


def _features(request: Request) -> None:
    _write_features(request, open_features(request.source))


def _write_features(request: Request, features: Mapping[str, np.ndarray], period: float = 0.01) -> None:
    to, target = request.choose(KALDI, HTK, OURS, "npz"), request.target
    if to == KALDI:
        request.write_arrays(features.items())
    elif to == OURS:
        native.write_archive(target, "features", features.items())
    elif to == "npz":
        with atomic_write(target) as file, zipfile.ZipFile(file, "w") as archive:
            for key, matrix in features.items():
                with archive.open(f"{file_name_of(key)}.npy", "w", force_zip64=True) as member:
                    np.save(member, matrix)
    else:
        if not request.into_folder and len(features) != 1:
            raise InputError(f"{target}: an HTK file holds one utterance, not {len(features)}; name a folder")
        segments = find_features(request.path) if request.source_format == HTK else {}
        for key in features:
            path = target / f"{file_name_of(key)}.htk" if request.into_folder else target
            write_features(path, segments[key].read() if segments else Features(features[key], period=period))


def _lattices(request: Request) -> None:
    to, binary = request.choose(KALDI, HTK), request.binary is not False
    if to == request.source_format == KALDI:
        entries = tables.read_entries(request.source, read_lattice)
        return request.write_archive((key, encode_lattice(one, binary)) for key, one in entries)
    from mbrjax.recipes.tools.convert_lattices import spelt_lattices, to_kaldi_lattice, write_slf_files

    lattices = spelt_lattices(request.source, request.source_format, request.model, request.files)
    if to == HTK:
        return write_slf_files(request.target, lattices, into_folder=request.into_folder)
    if request.files.words is None:
        raise InputError(f"{request.target}: Kaldi's lattices hold numbers; give their --words")
    ids = {word: number for number, word in read_symbols(request.files.words).items()}
    return request.write_archive(
        (one.id, encode_lattice(to_kaldi_lattice(one, ids), binary)) for one in lattices
    )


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


def _transcripts(request: Request) -> None:
    source = read_transcripts(request.path, request.source_format)
    plain = ["text", "trn", "mlf"]
    if request.to == KALDI or (request.to is None and request.binary is False):
        request = replace(request, to="text")
    to = request.choose(*plain, *{"mlf": ["ctm"], "ctm": ["ctm"], "stm": ["stm"]}.get(source.kind, []))
    write_transcripts(request.target, source, to)


def _features_of_audio(request: Request, model: Path) -> None:
    """Write what the model would hear, which an exported copy of it has no means to compute."""
    from mbrjax.recipes.corpus.corpus import load_utterances
    from mbrjax.recipes.given.speech import SpeechReader
    from mbrjax.recipes.models.systems import load_system

    speech = SpeechReader(load_system(model, request.files))
    features = dict(speech.from_audio(load_utterances(request.path)))
    if not features:
        raise InputError(f"{request.source}: none of its audio could be read")
    _write_features(request, features, speech.period)


def _audio(request: Request) -> None:
    if request.model:
        _features_of_audio(request, request.model)
        return
    to, (rate, _) = request.choose("wav", "flac"), audio_info(request.path)
    samples = np.rint(read_audio(request.path, rate)).clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16)
    with atomic_write(request.target) as file:
        soundfile.write(file, samples, rate, format=to)


_CONVERTERS: dict[str, Callable[[Request], None]] = {
    "model": _model,
    "features": _features,
    "lattices": _lattices,
    "alignments": _kaldi_table,
    "vectors": _kaldi_table,
    "matrix": _matrix,
    "tree": _tree,
    "lm": _language_model,
    "lexicon": _lexicon,
    "transcripts": _transcripts,
    "audio": _audio,
}
