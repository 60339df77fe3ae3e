"""Script files (.scp), which list other files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from mbrjax.errors import InputError
from mbrjax.formats.text import read_lines


class Entry(NamedTuple):
    name: str
    path: Path
    frames: tuple[int, int] | None  # the first and the last


def listed_files(path: Path) -> list[Entry]:
    """Read lines of `[alias=]file[[first,last]]`. A file is sought from here, then from the list's folder."""
    entries = []
    for number, line in read_lines(path):
        parts = re.fullmatch(r"(?:([^=]+)=)?(.+?)(?:\[([0-9]{1,12}),([0-9]{1,12})\])?", line)
        assert parts is not None
        alias, name, first, last = (part and part.strip().strip('"') for part in parts.groups())
        relative = Path(name.replace("\\", "/"))
        # Unlike Path's, this test does not raise for a name that is too long to be a file's.
        if (found := next(filter(os.path.isfile, (relative, path.parent / relative)), None)) is None:
            raise InputError(f"{path}, line {number}: there is no file {name[:200]!r}")
        entries.append(Entry(alias or name, found, (int(first), int(last)) if first else None))
    if not entries:
        raise InputError(f"{path}: the list is empty")
    return entries
