"""What a file holds, and whose format it is in, found from its content."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from mbrjax.errors import InputError
from mbrjax.formats.content import HEAD_BYTES, read_head
from mbrjax.formats.files import PathLike
from mbrjax.formats.htk.features import looks_like_features
from mbrjax.formats.htk.mmf_reader import looks_like_mmf
from mbrjax.formats.htk.slf import looks_like_slf
from mbrjax.formats.kaldi.lattices import FST_MAGIC
from mbrjax.formats.kaldi.stream import Source
from mbrjax.formats.kaldi.tables import script_places, split_specifier, table_files
from mbrjax.formats.native import archive_kind
from mbrjax.formats.text import read_text_head
from mbrjax.formats.transcripts import transcript_kind

OURS, KALDI, HTK = "mbrjax", "kaldi", "htk"
VOTING_LINES = 200


class FileKind(NamedTuple):
    kind: str  # model, features, lattices, lm, lexicon, alignments, transcripts, audio, tree, ...
    format: str


_NUMBER = rb"[-+]?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)"
_AUDIO = rb"R(?:IF[FX]|F64)....WAVE|riff\.\x91|fLaC|OggS|NIST_1A|FORM....AIF|ID3[\x02-\x04]|caff\0|\.snd\0"
_MP3_FRAME = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"  # which text in a code page can begin with too
_KALDI_OBJECTS = {
    "model": rb"(?:\0B)?\s*<(?:TransitionModel|Nnet\w*|FullGMM|DiagGMM|SGMM\w*)>",
    "tree": rb"(?:\0B)?\s*ContextDependency\s",
    "topology": rb"(?:\0B)?\s*<Topology>",
    "matrix": rb"\0B[FDC][MV][23]? |\s*\[\s+" + _NUMBER + rb"\s",
}
_KALDI_ENTRIES = {  # as they begin after a key and its space
    "features": rb"\0B[FDC]M[23]? |[ \t]*\[[ \t]*(?:[\r\n]\s*" + _NUMBER + rb"\s|\]\s+\S+\s+\[[ \t]*[\r\n])",
    "vectors": rb"\0B[FD]V |[ \t]*\[[ \t]*" + _NUMBER + rb"\s",
    "alignments": rb"\0B\x04",
    "lattices": re.escape(FST_MAGIC)
    + rb"|[ \t]*+\w*[ \t]*[\r\n](?:\s++\S++[ \t]*[\r\n])*\s*+\d+(?:[ \t]+\d+){0,3}[ \t]+[-+\w.]+,",
}
_OUR_KINDS = {"acoustic": "model", "training-lattices": "lattices"}
_TEXT_MARKS = {
    FileKind("transcripts", "mlf"): r"\A\s*#!MLF!#",
    FileKind("lm", "arpa"): r"^[ \t]*\\(?:data\\|1-grams:)\s*$",
    FileKind("tree", HTK): r"\A\s*(?:QS\s+\S+\s+\{|\S+\[\d+\]\s*\n\s*[{\"])",
    FileKind("results", "json"): r'\A\{\n  "[^\0]*^  "(?:cpu_seconds|risk)":',
    FileKind("settings", "toml"): r"\A(?:\s*+#.*\n)*\s*\[\w+]\s*\n(?:\s*+#.*\n)*\s*\w+ *=",
    FileKind("manifest", "lhotse"): r"\A\s*+\[?\s*\{\s*\"",
    FileKind("feature settings", KALDI): r"\A(?:\s*+#.*\n)*\s*--[a-z][\w-]*(?:=|\s*$)",
    FileKind("feature settings", HTK): r"^[ \t]*(?:\w+\s*:\s*)?(?:TARGETKIND|SOURCEFORMAT|TARGETRATE)\s*=",
}
_UNSUPPORTED = {
    re.escape(FST_MAGIC): "OpenFst graphs such as HCLG.fst are not read; give a lexicon and a language model",
    rb"\s*~[abj]\s": "HTK's transforms and base classes need their model: give them to `decode --transforms`",
    rb"(?:\0B)?[^\0]{0,20}<(?:NUMPDFS|GMMACCS)>": "Kaldi's accumulators are not supported",
    rb"Trie Language Model|mmap lm |.{4}Darpa Trigram LM": "only ARPA language models are read",
}


def detect(name: PathLike) -> FileKind:
    """Name the kind of a file, of a model's folder, or of the first of a Kaldi specifier's files."""
    path, is_script = (Path(name), False) if Path(name).exists() else table_files(name)[0]
    if path.is_dir():
        return _folder_kind(path)
    if path.is_file() and (kind := archive_kind(path)):
        return FileKind(_OUR_KINDS.get(kind, kind), OURS)
    if not (head := read_head(path)):
        raise InputError(f"{path}: the file is empty")
    found = None if is_script and split_specifier(name)[0] else _marked_kind(head, path)
    if found is None and not _is_text(head):
        if looks_like_features(path):
            is_waveform = head[8:12] == b"\0\2\0\0"
            return FileKind("audio" if is_waveform else "features", HTK)
        if re.match(_MP3_FRAME, head):
            return FileKind("audio", "audio")
        raise InputError(f"{path}: this binary file is of no kind that mbrjax knows")
    return found or _text_kind(path)


def model_file(path: Path) -> Path:
    """Let the folder of another toolkit's model, or HTK's `macros`, stand for the model's file."""
    path = path.parent if path.name == "macros" and path.with_name("hmmdefs").is_file() else path
    return next((path / name for name in ("final.mdl", "hmmdefs") if (path / name).is_file()), path)


def _folder_kind(folder: Path) -> FileKind:
    marks = {
        "recogniser.json": FileKind("model", OURS),
        "final.mdl": FileKind("model", KALDI),
        "hmmdefs": FileKind("model", HTK),
    }
    for name, kind in marks.items():
        if (folder / name).is_file():
            return kind
    inside = next((folder / name for name in ("mbr", "ml") if (folder / name).is_dir()), None)
    hint = f"did you mean {inside}?" if inside else "name a file in it, or give a corpus to `mbrjax check`"
    raise InputError(f"{folder}: this folder holds no {' or '.join(marks)}; {hint}")


def _is_text(head: bytes) -> bool:
    """Text has no control characters, in UTF-16 or in any encoding that extends ASCII."""
    control = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not control.search(
        head.decode("latin-1")
    ):
        return True
    texts = (head.decode(encoding, "ignore") for encoding in ("utf-16-le", "utf-16-be"))
    return any(
        not control.search(text) and len(re.findall(r"[\t\n -~]", text)) > len(text) / 50 for text in texts
    )


def _marked_kind(head: bytes, path: Path) -> FileKind | None:
    """Recognise the files that may be binary."""
    head = head.removeprefix(codecs.BOM_UTF8)
    if re.match(_AUDIO, head, re.DOTALL):
        return FileKind("audio", "audio")
    if looks_like_mmf(head):
        return FileKind("model", HTK)
    for kind, pattern in _KALDI_OBJECTS.items():
        if re.match(pattern, head):
            return FileKind(kind, KALDI)
    for pattern, cause in _UNSUPPORTED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path}: {cause}")
    key = re.match(rb"\s*[^\0-\x20]+ ?", head)
    return _entry_kind(head[key.end() :]) if key else None


def _entry_kind(head: bytes) -> FileKind | None:
    return next(
        (FileKind(kind, KALDI) for kind, start in _KALDI_ENTRIES.items() if re.match(start, head)), None
    )


def _text_kind(path: Path) -> FileKind:
    text = read_text_head(path, 16 * HEAD_BYTES)
    if found := _marked_kind(text.encode(), path):  # it may have been hidden by its encoding
        return found
    if looks_like_slf(text):
        return FileKind("lattices", HTK)
    for kind, pattern in _TEXT_MARKS.items():
        if re.search(pattern, text, re.MULTILINE):
            return kind
    lines = [" ".join(fields) for line in text.split("\n") if (fields := line.split()) and line[:2] != ";;"]
    lines = lines[:: 1 + len(lines) // VOTING_LINES]
    if not lines:
        raise InputError(f"{path}: the file is empty")

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, line[:2000])) for line in lines) > len(lines)

    if most(r"\S+ .*(:\d+(\[.*\])?|\.(ark|mat))"):
        return _script_kind(path)
    if most(r"(?i)\S+ .*(\||\.(wav|flac|sph|ogg|opus|mp3))"):
        return FileKind("recordings", KALDI)
    if most(r"(?i)\S*[/\\].*\.(mfc|mfcc|plp|fea|htk|fbk)(\[\d+,\d+\])?|\S+\.(mfc|plp|htk)"):
        return FileKind("features", HTK)
    if most(r"\S+ \d+") and not most(r"\S*\d\S* \d+"):
        return FileKind("symbols", KALDI)
    if most(r"\S+( \d+)+ ?"):
        return FileKind("alignments", KALDI)
    if most(r"\S+ \S+ [\d.]+ -?[\d.]+"):
        return FileKind("segments", KALDI)
    if most(r"\S+ \d*\.\d+ .*"):  # a pronunciation's probability, where a CTM has its channel
        return FileKind("lexicon", "text")
    if (format_name := transcript_kind(path)) != "text":
        return FileKind("transcripts", format_name)
    if most(r"\S+"):
        return FileKind("list", "text")
    # Utterances' ids nearly always have digits, and phones are shorter than words.
    if most(r"[^\s(]*\d\S*( .*)?") or (most(r"\S+ (.* )?[^\s\[]{5,}( .*)?") and not most(r"\S+( \S{1,5})+")):
        return FileKind("transcripts", "text")
    return FileKind("lexicon", "text")


def _script_kind(script: Path) -> FileKind:
    places = (place for _, place in script_places(script))
    place = next(
        (place for place in places if os.access(place.path, os.R_OK) and not place.path.is_dir()), None
    )
    if place is None:
        raise InputError(f"{script}: none of the files that it names exists")
    head = Source(place.path).at(0).data[place.offset : place.offset + HEAD_BYTES]
    return _entry_kind(head) or FileKind("alignments", KALDI)
