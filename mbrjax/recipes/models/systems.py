"""Load a model with its companion files, whether it is Kaldi's, HTK's or ours."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.formats.detect import HTK, KALDI, detect, model_file
from mbrjax.formats.features import open_features
from mbrjax.formats.files import atomic_directory
from mbrjax.formats.native import Archive, archive_kind, read_value, write_value
from mbrjax.formats.system import System, SystemFiles, UnusableUtterance, ViewedMapping
from mbrjax.lattice.lattice import Lattice


def load_system(path: Path, files: SystemFiles | None = None) -> System:
    """Only the toolkit that is needed is imported, since start-up is much of a short command's time."""
    kind, toolkit = detect(path)
    if kind != "model":
        raise InputError(f"{path}: expected an acoustic model, but this is of the kind {kind!r}")
    if toolkit == KALDI:
        from mbrjax.formats.kaldi.system import KaldiSystem

        return KaldiSystem(model_file(path), files)
    if toolkit == HTK:
        from mbrjax.formats.htk.system import HtkSystem

        return HtkSystem(model_file(path), files or SystemFiles())
    return OwnSystem(path)


class OwnSystem:
    """A recogniser's folder or a lone acoustic model, with the archives that `mbrjax run` keeps."""

    def __init__(self, path: Path) -> None:
        from mbrjax.recipes.models.recogniser import load_recogniser

        self.name = path.resolve().name
        self.recogniser = recogniser = load_recogniser(path) if path.is_dir() else None
        self.model = recogniser.model if recogniser else read_value(path, "acoustic", AcousticModel)
        self.lexicon = recogniser.lexicon if recogniser else None
        self.front_end = recogniser.front_end if recogniser else None

    def features(self, sources: Sequence[str]) -> Mapping[str, np.ndarray]:
        return _joined([open_features(source) for source in sources])

    def lattices(self, sources: Sequence[str]) -> Iterator[tuple[str, Lattice]]:
        return (entry for source in sources for entry in own_lattices(Path(source)).items())

    def alignments(self, sources: Sequence[str]) -> Mapping[str, Lattice]:
        return _joined([own_lattices(Path(source), "reference") for source in sources])

    def mark_lattice(self, lattice: Lattice, features: np.ndarray) -> Lattice:
        hmms, marks = self.model.hmms, lattice.marks
        if marks is None:
            raise UnusableUtterance("no phone marks", "the lattice has words only")
        if self.lexicon and lattice.word.max() >= len(self.lexicon.words):
            raise UnusableUtterance("another word list", f"there is no word {lattice.word.max()}")
        hmm = np.repeat(marks.hmm, np.diff(marks.run_offsets))
        in_range = hmm.max(initial=0) < len(hmms.states) and marks.step.max(initial=0) < hmms.states.shape[1]
        if (
            not in_range
            or marks.phone.max(initial=0) >= len(hmms.phones)
            or (hmms.states[hmm, marks.step] != marks.state).any()
        ):
            raise UnusableUtterance(
                "made with another model", "its states are not those of this model's HMMs"
            )
        return lattice

    def mark_alignment(self, alignment: Lattice, features: np.ndarray) -> Lattice:
        if alignment.num_arcs != alignment.num_nodes - 1:
            raise UnusableUtterance("not an alignment", "the reference has more than one path")
        return self.mark_lattice(alignment, features)

    def save(self, gmm: Gmm, folder: Path) -> Path:
        from mbrjax.recipes.models.recogniser import save_recogniser

        model = replace(self.model, gmm=gmm)
        if self.recogniser is None:
            write_value(folder / self.name, "acoustic", model)
        else:
            with atomic_directory(folder / self.name) as partial:
                save_recogniser(partial, replace(self.recogniser, model=model))
        return folder / self.name


def _joined(tables: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
    owners = {key: table for table in tables for key in table}
    return ViewedMapping(owners, lambda key, table: table[key])


def own_lattices(path: Path, part: str = "lattice") -> Mapping[str, Lattice]:
    """Open an archive of lattices, or take one part of each entry of an archive of training lattices."""
    if archive_kind(path) != "training-lattices":
        return Archive(path, "lattices", Lattice)
    from mbrjax.recipes.models.lattices import TrainingLattices

    return ViewedMapping(
        Archive(path, "training-lattices", TrainingLattices), lambda _, made: getattr(made, part)
    )
