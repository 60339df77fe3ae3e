"""Whose an output folder's files are. A marker lists the names that we wrote, and carries the lock."""

import logging
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_entries, clear_leftovers, file_errors
from mbrjax.formats.native import FIRST_LINE, FORMAT_VERSION, check_version

MARKER = ".mbrjax"

logger = logging.getLogger(__name__)


@contextmanager
def claimed(folder: Path, outputs: Sequence[str]) -> Iterator[None]:
    """Lock a folder, and claim these names in it unless another's file has one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: the output must be a folder, and this is a file")
    if not (folder / MARKER).exists():
        _refuse_others(folder, outputs, ours=set())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MARKER).touch()
    with (folder / MARKER).open("r+b", buffering=0) as marker:
        _lock(marker, folder)
        if (ours := _read_names(marker, folder)) is not None:
            _refuse_others(folder, outputs, ours)
        ours = {*outputs, *(ours or ())}
        with file_errors(folder / MARKER, "write"):
            _write_names(marker, ours)
        for place in (folder, *folder.glob("stages/*/")):
            clear_leftovers(place)
        try:
            yield
        finally:
            with suppress(OSError):  # a name that was not used is free again for the user
                _write_names(marker, (name for name in ours if (folder / name).exists()))


@contextmanager
def exporting(folder: Path) -> Iterator[Path]:
    """Yield an empty folder whose files go into `folder`, unless one would replace a file of the user's."""
    with TemporaryDirectory() as scratch:
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        with claimed(folder, [file.name for file in files]), atomic_entries(folder) as new:
            for file in files:
                shutil.copyfile(file, new / file.name)


def _refuse_others(folder: Path, outputs: Sequence[str], ours: set[str]) -> None:
    if taken := [name for name in outputs if name not in ours and os.path.lexists(folder / name)]:
        raise InputError(f"{folder}: holds {taken[0]!r}, which mbrjax did not write. Choose another folder.")


def _read_names(marker: IO[bytes], folder: Path) -> set[str] | None:
    """An empty marker lists nothing and forbids nothing."""
    content = marker.read()
    if not (head := FIRST_LINE.match(content)):
        return None
    check_version(folder / MARKER, "output folder's", int(head[2]))
    return set(os.fsdecode(content[head.end() :]).split("\n")) - {""}


def _write_names(marker: IO[bytes], names: Iterable[str]) -> None:
    """In place, since the lock belongs to this very file."""
    marker.seek(0)
    marker.write(os.fsencode("\n".join([f"mbrjax outputs {FORMAT_VERSION}", *sorted(names), ""])))
    marker.truncate()


def _lock(file: IO[bytes], folder: Path) -> None:
    """The system drops this lock when the process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(f"{folder}: another run is using this folder") from None
    except OSError as error:
        logger.warning("%s: cannot lock (%s); run only one job here", folder, os.strerror(error.errno or 0))
