"""Whose an output folder's files are. A marker lists those that each command wrote, and carries the lock."""

import logging
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from mbrjax.errors import InputError
from mbrjax.formats.files import clear_leftovers, file_errors
from mbrjax.formats.native import FIRST_LINE, check_version, first_line

MARKER = ".mbrjax"
SWAP = ".mbrjax-swap"  # holds the `old` results, and the `new`, renamed `whole` once the old are out
SHARED = "stages"  # which every command may add to

logger = logging.getLogger(__name__)


@contextmanager
def claimed(folder: Path, outputs: Sequence[str], command: str) -> Iterator[None]:
    """Lock a folder, and claim these names in it unless a user's or another command's file has one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: the output must be a folder, and this is a file")
    if not (folder / MARKER).exists():
        _refuse_others(folder, outputs, command, writers={})
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MARKER).touch()
    with (folder / MARKER).open("r+b", buffering=0) as marker:
        _lock(marker, folder)
        writers = _read_writers(marker, folder)
        _settle(folder)
        _refuse_others(folder, outputs, command, writers)
        writers |= dict.fromkeys(outputs, command)
        with file_errors(folder / MARKER, "write"):
            _write_writers(marker, writers)
        for place in (folder, *folder.glob("stages/*/")):
            clear_leftovers(place)
        try:
            yield
        finally:
            with suppress(OSError):  # a name that was not used is free again for the user
                _write_writers(marker, {name: by for name, by in writers.items() if (folder / name).exists()})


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
        with claimed(folder, [file.name for file in files], "convert"), atomic_entries(folder) as new:
            for file in files:
                shutil.copyfile(file, new / file.name)


def _refuse_others(folder: Path, outputs: Sequence[str], command: str, writers: Mapping[str, str]) -> None:
    for name in (name for name in outputs if os.path.lexists(folder / name)):
        if name not in writers:
            raise InputError(f"{folder}: holds {name!r}, which mbrjax did not write. Choose another folder.")
        if writers[name] != command and name != SHARED:
            raise InputError(
                f"{folder}: holds {name!r} from `mbrjax {writers[name]}`. Choose another folder."
            )


def _read_writers(marker: IO[bytes], folder: Path) -> dict[str, str]:
    """Return the command that wrote each name."""
    if not (content := marker.read()):
        return {}
    if not (head := FIRST_LINE.match(content)):
        raise InputError(f"{folder / MARKER}: this list of mbrjax's files is damaged. Choose another folder.")
    check_version(folder / MARKER, "output folder's", int(head[2]))
    lines = (line.partition(" ") for line in os.fsdecode(content[head.end() :]).split("\n"))
    return {name: command for command, _, name in lines if name}


def _write_writers(marker: IO[bytes], writers: Mapping[str, str]) -> None:
    """In place, since the lock belongs to this very file."""
    marker.seek(0)
    lines = (f"{command} {name}\n" for name, command in sorted(writers.items()))
    marker.write(first_line("outputs") + os.fsencode("".join(lines)))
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
