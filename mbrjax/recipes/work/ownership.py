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
from mbrjax.formats.files import clear_leftovers, file_errors
from mbrjax.formats.native import FIRST_LINE, check_version, first_line

MARKER = ".mbrjax"
SWAP = ".mbrjax-swap"  # holds the `old` results, and the `new`, renamed `whole` once the old are out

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
        ours = _read_names(marker, folder)
        _refuse_others(folder, outputs, ours)
        ours.update(outputs)
        with file_errors(folder / MARKER, "write"):
            _write_names(marker, ours)
        _settle(folder)
        for place in (folder, *folder.glob("stages/*/")):
            clear_leftovers(place)
        try:
            yield
        finally:
            with suppress(OSError):  # a name that was not used is free again for the user
                _write_names(marker, (name for name in ours if (folder / name).exists()))


@contextmanager
def atomic_entries(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder whose entries replace those of a claimed one, from which the `stale` ones go.

    All the old leave before any new one comes, so not even a kill can leave the results of two runs together.
    """
    swap = folder / SWAP
    with file_errors(folder, "write"):
        try:
            (swap / "new").mkdir(parents=True)
            yield swap / "new"
            (swap / "old").mkdir()
            names = {path.name for path in (swap / "new").iterdir()}
            for name in sorted(names.union(stale), key=_arrival, reverse=True):
                if os.path.lexists(folder / name):
                    (folder / name).replace(swap / "old" / name)
            (swap / "new").replace(swap / "whole")
        finally:
            _settle(folder)


def _settle(folder: Path) -> None:
    """Finish a swap of results if it has come half way, or else undo it."""
    swap = folder / SWAP
    source = swap / "whole" if (swap / "whole").is_dir() else swap / "old"
    for name in sorted((path.name for path in source.glob("*")), key=_arrival):
        (source / name).replace(folder / name)
    for spent in (swap / "old", swap):  # in this order, or a kill could leave the old ones to be put back
        shutil.rmtree(spent, ignore_errors=True)


def _arrival(name: str) -> tuple[bool, bool, str]:
    """A model's manifest and then results.json come last and leave first, as each vouches for the rest."""
    return name == "results.json", name.endswith(".json"), name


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


def _read_names(marker: IO[bytes], folder: Path) -> set[str]:
    if not (content := marker.read()):
        return set()
    if not (head := FIRST_LINE.match(content)):
        raise InputError(f"{folder / MARKER}: this list of mbrjax's files is damaged. Choose another folder.")
    check_version(folder / MARKER, "output folder's", int(head[2]))
    return set(os.fsdecode(content[head.end() :]).split("\n")) - {""}


def _write_names(marker: IO[bytes], names: Iterable[str]) -> None:
    """In place, since the lock belongs to this very file."""
    marker.seek(0)
    marker.write(first_line("outputs") + os.fsencode("".join(f"{name}\n" for name in sorted(names))))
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
