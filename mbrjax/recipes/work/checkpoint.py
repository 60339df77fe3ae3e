"""Orbax checkpoints of training state, one folder for each iteration."""

import json
import logging
import math
import os
import re
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_directory, clear_leftovers
from mbrjax.formats.native import archive_kind, damage_errors, first_line
from mbrjax.formats.native_record import flatten, unflatten

State = TypeVar("State")
VERSION, CHECKSUMS = "version", "checksums.json"

logger = logging.getLogger(__name__)


class Checkpoints(Generic[State]):
    """States are dataclasses of arrays and plain values, static fields included. They return as NumPy.

    If the folder holds a checkpoint of a newer format, every method refuses, and nothing is changed.
    """

    def __init__(self, folder: PathLike, state_type: type[State], *, keep: int | None = None) -> None:
        self.folder, self._state_type, self._keep = Path(folder).resolve(), state_type, keep

    def steps(self) -> list[int]:
        """Return the steps that were saved, whole or not. Other programs' numbered folders do not count."""
        steps = []
        for path in self.folder.glob("*/"):
            if re.fullmatch("0|[1-9][0-9]*", path.name):
                kind = archive_kind(path / VERSION) if (path / VERSION).is_file() else None
                if kind == "checkpoint" or (path / CHECKSUMS).is_file():
                    steps.append(int(path.name))
        return sorted(steps)

    def save(self, step: int, state: State) -> None:
        """Add a step, or replace one once the new one is whole."""
        path, steps = self.folder / str(step), self.steps()
        if not path.name.isdecimal():
            raise ValueError(f"a checkpoint's step is a whole number from 0, not {step}")
        if step not in steps and os.path.lexists(path):
            raise InputError(
                f"{path}: this is no checkpoint of mbrjax's, so it is not replaced. Move it away."
            )
        with atomic_directory(path) as new:
            _write_tree(new, _to_tree(state))
            (new / VERSION).write_bytes(first_line("checkpoint"))
            (new / CHECKSUMS).write_text(json.dumps(_checksums(new)))
        clear_leftovers(self.folder)
        for old in self.steps()[: -self._keep] if self._keep else []:
            if old < step:
                shutil.rmtree(self.folder / str(old))

    def restore(self, step: int) -> State | None:
        """Return the state after a step, or None if it is missing or, with a warning, damaged."""
        path = self.folder / str(step)
        if step not in self.steps() and not path.is_dir():
            return None
        if not _is_whole(path):
            logger.warning("%s: this checkpoint is damaged or unfinished, so it is passed over", path)
            return None
        with damage_errors(path, "the checkpoint"):
            tree = _checkpointer().restore(path)
            header = json.loads(tree["header"].tobytes())
            arrays = [_take(tree, name, shape) for name, shape in header["arrays"]]
            return unflatten(header["state"], arrays, self._state_type)

    def latest(self, *, at_most: int | None = None) -> State | None:
        """Return the newest state that is whole."""
        steps = [step for step in reversed(self.steps()) if at_most is None or step <= at_most]
        return next((state for step in steps if (state := self.restore(step)) is not None), None)


def _to_tree(state: Any) -> dict[str, np.ndarray]:
    """Orbax's cost is by the array, and it refuses empty ones, so those of one type are joined."""
    arrays: list[np.ndarray] = []
    outline = flatten(state, arrays)
    header = {"state": outline, "arrays": [(array.dtype.name, array.shape) for array in arrays]}
    tree = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for name in {array.dtype.name for array in arrays if array.size}:
        tree[name] = np.concatenate([array.ravel() for array in arrays if array.dtype.name == name])
    return tree


def _take(tree: dict[str, np.ndarray], dtype: str, shape: Sequence[int]) -> np.ndarray:
    if not dtype.isalnum():  # NumPy would parse it as a list of fields
        raise ValueError(f"arrays of type {dtype!r} are not allowed")
    array, tree[dtype] = np.split(tree.get(dtype, np.empty(0, dtype)), [math.prod(shape)])
    return array.reshape(shape)


def _write_tree(folder: Path, tree: dict[str, np.ndarray]) -> None:
    """Orbax makes a folder of its own, by way of another beside it, and leaves that if it fails."""
    checkpointer = _checkpointer()  # first, since absl must make its logger itself
    try:
        with _quietly():
            checkpointer.save(inner := folder / "orbax", tree)
    except (OSError, ValueError) as error:  # TensorStore reports a failed write as the second
        code = re.search(r"(?:Errno |OS error |os_error_code=')(\d+)", str(error))
        raise OSError(os.strerror(int(code[1])) if code else str(error).splitlines()[0]) from error
    for path in list(inner.iterdir()):
        path.rename(folder / path.name)
    inner.rmdir()


@contextmanager
def _quietly() -> Iterator[None]:
    """Orbax logs a failed write with a traceback, and then raises it too."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger("absl").addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger("absl").removeFilter(drop)


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # a second of start-up that decoding must not pay

    host = jax.process_index()  # it has the whole state, so it waits for no other
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    # With OCDBT, a checkpoint in a folder named like `a #1 [b]` cannot be read back.
    handler = ocp.PyTreeCheckpointHandler(
        use_ocdbt=False, use_compression=False, multiprocessing_options=alone
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _checksums(folder: Path) -> dict[str, int]:
    files = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}


def _is_whole(folder: Path) -> bool:
    """Find damage before orbax trips over it. A file that was added, such as `.DS_Store`, is none."""
    try:
        listed = json.loads((folder / CHECKSUMS).read_bytes())
        return "_METADATA" in listed and listed.items() <= _checksums(folder).items()
    except (FileNotFoundError, ValueError, TypeError, AttributeError, RecursionError):
        return False
