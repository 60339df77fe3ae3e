"""Orbax checkpoints of training state, one folder for each iteration."""

import json
import logging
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

from mbrjax.formats.native import FORMAT_VERSION, check_version
from mbrjax.formats.native_record import flatten, unflatten

State = TypeVar("State")
CHECKSUMS = "checksums.json"

logger = logging.getLogger(__name__)


class Checkpoints(Generic[State]):
    """States are dataclasses of arrays and plain values, static fields included. They return as NumPy."""

    def __init__(self, folder: Path, state_type: type[State], *, keep: int | None = None) -> None:
        self.folder, self._state_type, self._keep = folder.resolve(), state_type, keep

    def steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

    def save(self, step: int, state: State) -> None:
        arrays: list[np.ndarray] = []
        outline = flatten(state, arrays)
        header = {
            "version": FORMAT_VERSION,
            "state": outline,
            "arrays": [(array.dtype.str, array.shape) for array in arrays],
        }
        # Orbax's cost is by the array, and it refuses empty ones, so those of one type are joined.
        tree = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for dtype in {array.dtype for array in arrays if array.size}:
            tree[dtype.name] = np.concatenate([array.ravel() for array in arrays if array.dtype == dtype])
        self.folder.mkdir(parents=True, exist_ok=True)
        checkpointer = _checkpointer()  # first, since absl must make its logger itself
        try:
            with _quietly():
                checkpointer.save(self.folder / str(step), tree, force=True)
            (self.folder / str(step) / CHECKSUMS).write_bytes(_checksums(self.folder / str(step)))
        except (OSError, ValueError) as error:  # TensorStore reports a failed write as the second
            code = re.search(r"(?:Errno |OS error |os_error_code=')(\d+)", str(error))
            cause = os.strerror(int(code[1])) if code else str(error).splitlines()[0]
            raise OSError(f"{self.folder}: cannot write checkpoint {step}: {cause}") from error
        for old in self.steps()[: -self._keep] if self._keep else []:
            if old < step:
                shutil.rmtree(self.folder / str(old))

    def restore(self, step: int) -> State | None:
        """Return the state after a step, or None if it is missing or, with a warning, damaged."""
        path = self.folder / str(step)
        if not path.is_dir():
            return None
        if not (path / CHECKSUMS).is_file() or (path / CHECKSUMS).read_bytes() != _checksums(path):
            logger.warning("%s: this checkpoint is damaged or unfinished, so its iteration is redone", path)
            return None
        tree = _checkpointer().restore(path)
        header = json.loads(tree["header"].tobytes())
        check_version(path, "checkpoint", header["version"])
        arrays = [_take(tree, np.dtype(code), shape) for code, shape in header["arrays"]]
        return unflatten(header["state"], arrays, self._state_type)

    def latest(self, at_most: int | None = None) -> State | None:
        """Return the newest state that is whole."""
        steps = [step for step in reversed(self.steps()) if at_most is None or step <= at_most]
        return next((state for step in steps if (state := self.restore(step)) is not None), None)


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


def _take(tree: dict[str, np.ndarray], dtype: np.dtype, shape: Sequence[int]) -> np.ndarray:
    array, tree[dtype.name] = np.split(tree.get(dtype.name, np.empty(0, dtype)), [np.prod(shape, dtype=int)])
    return array.reshape(shape)


def _checksums(folder: Path) -> bytes:
    """List a checkpoint's files, so that damage is found before orbax trips over it."""
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != CHECKSUMS)
    return json.dumps(
        {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}
    ).encode()
