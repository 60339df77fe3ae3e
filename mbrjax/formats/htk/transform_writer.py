"""Write speakers' transforms and their base classes as text, for HVite's and HERest's -J."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.estimate.affine import identity
from mbrjax.formats.files import atomic_write, file_name_of
from mbrjax.formats.htk.items import Items
from mbrjax.formats.htk.model import HtkModel
from mbrjax.formats.htk.strings import quote

CLASSES = "classes"


def write_transforms(
    folder: Path, transforms: Mapping[str, SpeakerTransform], model: HtkModel, *, means: bool, features: bool
) -> None:
    """Write the base classes, and SPEAKER.cmllr, SPEAKER.mllr, or both with the first as the parent."""
    gmm = model.acoustic.gmm
    base_of = np.zeros(gmm.num_gaussians, int)  # the coarsest classes that lie within every speaker's
    for transform in transforms.values():
        if transform.class_of is not None:
            base_of = np.unique(base_of * (gmm.num_gaussians + 1) + transform.class_of, return_inverse=True)[
                1
            ]
    lists, samples = Items(model).format(base_of), np.unique(base_of, return_index=True)[1]
    head = ["<MMFIDMASK> *", "<PARAMETERS> MIXBASE", f"<NUMCLASSES> {len(lists)}"]
    _write_macro(
        folder, "b", CLASSES, [*head, *(f"<CLASS> {at} {items}" for at, items in enumerate(lists, 1))]
    )

    whole, unit = np.zeros(len(lists), int), identity(gmm.dim)
    for speaker, own in transforms.items():
        name, parent = file_name_of(speaker), None
        if features:
            matrix, parent = unit if own.features is None else own.features, f"{name}.cmllr"
            _write_macro(folder, "a", parent, [*_transform("CMLLR", matrix[None], whole, None)])
        if means:
            matrices = unit[None] if own.means is None else own.means
            class_of = whole if own.class_of is None else own.class_of[samples]
            _write_macro(folder, "a", f"{name}.mllr", [*_transform("MLLRMEAN", matrices, class_of, parent)])


def _write_macro(folder: Path, letter: str, name: str, lines: list[str]) -> None:
    """HTK finds a macro in the file of its name."""
    with atomic_write(folder / name, "w") as file:
        file.write("\n".join([f"~{letter} {quote(name, always=True)}", *lines, ""]))


def _transform(
    kind: str,
    matrices: Float[np.ndarray, "classes dim columns"],
    class_of: Int[np.ndarray, " bases"],
    parent: str | None,
) -> Iterator[str]:
    yield from ("<ADAPTKIND> BASE", f'<BASECLASS> ~b "{CLASSES}"')
    if parent:
        yield f"<PARENTXFORM> ~a {quote(parent, always=True)}"
    yield from ("<XFORMSET>", f"<XFORMKIND> {kind}", f"<NUMXFORMS> {len(matrices)}")
    for number, matrix in enumerate(matrices, 1):
        dim = len(matrix)
        yield from (f"<LINXFORM> {number} <VECSIZE> {dim}", f"<OFFSET> <BIAS> {dim}", _row(matrix[:, -1]))
        if kind == "CMLLR":  # HTK keeps the log of the determinant's square
            yield f"<LOGDET> {2 * np.linalg.slogdet(matrix[:, :-1])[1]:e}"
        yield from (f"<BLOCKINFO> 1 {dim}", "<BLOCK> 1", f"<XFORM> {dim} {dim}", *map(_row, matrix[:, :-1]))
    yield "<XFORMWGTSET>"
    yield from (f"<CLASSXFORM> {base} {own + 1}" for base, own in enumerate(class_of.tolist(), 1))


def _row(values: np.ndarray) -> str:
    return "".join(f" {value:.8e}" for value in values.tolist())
