"""Finding, from a corpus's folder alone, its training and test sets, its lexicon and its language model."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mbrjax.errors import InputError
from mbrjax.formats.corpora.audio_folder import find_recordings, read_audio_folder, read_recording
from mbrjax.formats.corpora.data_directory import is_data_directory, read_data_directory
from mbrjax.formats.corpora.lhotse import manifest_kind, read_manifest
from mbrjax.formats.corpora.sphinx import read_fileids
from mbrjax.formats.corpora.utterance import AUDIO_SUFFIXES, Findings, Utterance
from mbrjax.formats.files import file_errors
from mbrjax.language.spelling import listing

# Folders are searched in this order, and the first that has a candidate decides.
_SET_FOLDERS = (".", "etc", "data", "manifests", "data/manifests")
_LANGUAGE_FOLDERS = (
    *(".", "etc"),
    *(prefix + name for prefix in ("", "local/", "data/local/", "data/") for name in ("dict", "lm", "lang")),
)
_LEXICON = re.compile(r"(.*lexicon.*\.(txt|tsv)|(lexicon|dict|dictionary)(\.txt)?|.+\.(dic|dict|lex))(\.gz)?")
_LANGUAGE_MODEL = re.compile(r".+\.(arpa|arpabo|lm)(\.txt)?(\.gz)?")


def _entries(root: Path, folders: Sequence[str]) -> Iterator[list[Path]]:
    for folder in (root / name for name in folders):
        with file_errors(folder):
            if folder.is_dir():
                yield sorted(path for path in folder.iterdir() if not path.name.startswith("."))


class Sets(NamedTuple):
    """Each as `read_set` takes it."""

    train: Path | None
    test: Path | None = None
    unused: Sequence[str] = ()  # the names of other lists, recordings and folders of them


def find_sets(root: Path) -> Sets:
    """A plain folder with no training set in it is one itself, but for any test set in it."""
    if not root.is_dir() or is_data_directory(root):
        return Sets(root)
    entries = [path for paths in _entries(root, _SET_FOLDERS) for path in paths]
    lists = [
        [path for path in entries if path.suffix == ".fileids"],
        [path for path in entries if path.is_dir() and is_data_directory(path)],
        *(
            [path for path in entries if manifest_kind(path) == kind]
            for kind in ("supervisions", "cuts", "recordings")
        ),
    ]
    listed = next(filter(None, lists), [])
    candidates = listed or [path for path in entries if path.is_dir()]
    train = _named(candidates, "train", root)
    others = [path for path in candidates if path != train]
    test = _named(others, "test", root) or _named(others, "eval", root) or _named(others, "dev", root)
    if train is None and (rest := [path for path in listed if path != test]):
        train = _only(rest, root, "training set", "call the one to use 'train'")
    if train is None:
        return Sets(None if listed else root, test)
    used = [path for chosen in (train, test) if chosen for path in (chosen, *chosen.parents)]
    unused = [path for path in listed or entries if path not in used and (listed or _is_speech(path))]
    return Sets(train, test, [str(path.relative_to(root)) for path in unused])


def _is_speech(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES or bool(find_recordings(path))


def _named(candidates: list[Path], role: str, root: Path) -> Path | None:
    exact = [path for path in candidates if path.name.lower() == role]
    marked = [
        path for path in candidates if re.search(rf"(?<![a-z]){role}(ing)?(?![a-z])", path.name.lower())
    ]
    return _only(exact[:1] or marked, root, f"{role} set", f"keep one, or call it {role!r}")


def _only(paths: list[Path], root: Path, what: str, remedy: str) -> Path | None:
    if len(paths) > 1:
        names = listing([str(path.relative_to(root)) for path in paths])
        raise InputError(f"{root}: any of {names} could be the {what}; {remedy}")
    return paths[0] if paths else None


def find_lexicon(root: Path) -> Path | None:
    return _find(root, _LEXICON, "lexicon", "--lexicon")


def find_language_model(root: Path) -> Path | None:
    return _find(root, _LANGUAGE_MODEL, "language model", "--lm")


def _find(root: Path, pattern: re.Pattern[str], what: str, flag: str) -> Path | None:
    for entries in _entries(root, _LANGUAGE_FOLDERS):
        found = {
            path.name: path for path in entries if pattern.fullmatch(path.name.lower()) and path.is_file()
        }
        if {"lexicon.txt", "lexiconp.txt"} & found.keys() and all(
            name.startswith("lexicon") for name in found
        ):
            return found.get("lexiconp.txt") or found["lexicon.txt"]  # Kaldi derives the others from these
        task = {path.name.removesuffix("_train.fileids") for path in entries if path.suffix == ".fileids"}
        if found:  # SphinxTrain takes the file that is named after the task
            named = [path for path in found.values() if path.stem in task]
            return _only(named or list(found.values()), root, what, f"choose one with {flag}")
    return None


def find_fillers(root: Path) -> Path | None:
    """Return Sphinx's dictionary of silences and noises."""
    return _only(sorted(root.glob("etc/*.filler")), root, "filler dictionary", "keep one")


def read_set(
    path: Path, root: Path, findings: Findings, allow_pipes: bool, *, without: Path | None = None
) -> list[Utterance]:
    """Return one set's utterances in order of id. Relative paths are sought first under `root`.

    A plain folder is read `without` another set inside it.
    """
    errors = len(findings.errors)
    folder = (path if path.is_dir() else path.parent).absolute()
    bases = list(dict.fromkeys([root.absolute(), folder, *folder.parents[:3], Path.cwd()]))
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder")
    if path.is_dir() and is_data_directory(path):
        utterances = read_data_directory(path, bases, findings, allow_pipes=allow_pipes)
    elif path.is_dir():
        utterances = read_audio_folder(path, findings, without)
    elif path.suffix == ".fileids":
        utterances = read_fileids(path, findings)
    elif path.name.lower().endswith((".json", ".jsonl", ".json.gz", ".jsonl.gz")):
        utterances = read_manifest(path, bases, findings, allow_pipes=allow_pipes)
    else:
        utterances = [read_recording(path)]
    if not utterances and len(findings.errors) == errors:
        raise InputError(
            f"{path}: found no recordings: no wav.scp, .fileids, Lhotse manifest or audio file lists any"
        )
    uses = defaultdict(list)
    for each in utterances:
        uses[each.id].append(each.audio.path.name)
    findings.errors += [
        f"{path}: the id {key!r} is there {len(names)} times, for {listing(names)}"
        for key, names in uses.items()
        if len(names) > 1
    ]
    return sorted({utterance.id: utterance for utterance in utterances}.values(), key=lambda each: each.id)
