"""What `convert` was asked for, as each kind of content's converter gets it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.kaldi import tables
from mbrjax.formats.system import SystemFiles

_LARGEST_COMPRESSED = 1e38  # so that a matrix's range is a float32


@dataclass(frozen=True)
class Request:
    source: str
    kind: str
    source_format: str
    target: Path
    to: str | None  # None if neither a flag nor the target's name says
    binary: bool | None
    compression: str | None
    script: Path | None
    model: Path | None
    files: SystemFiles

    @property
    def path(self) -> Path:
        return Path(self.source)

    @property
    def into_folder(self) -> bool:
        return self.target.is_dir() or not (self.target.suffix or self.target.name in ("hmmdefs", "MMF"))

    def choose(self, *formats: str) -> str:
        """Return the format to write, which must be one of these."""
        chosen = self.to or (self.source_format if self.source_format in formats else formats[0])
        if chosen not in formats:
            what = " ".join(dict.fromkeys((self.source_format, self.kind)))
            raise InputError(
                f"{self.source}: cannot write {what} as {chosen}; --to may be {', '.join(formats)}"
            )
        return chosen

    def write_archive(self, entries: Iterable[tuple[str, bytes]]) -> None:
        tables.write_archive(self.target, entries, self.script)

    def write_arrays(self, entries: Iterable[tuple[str, np.ndarray]]) -> None:
        def encode(key: str, array: np.ndarray) -> bytes:
            if self.compression and not (np.abs(array) < _LARGEST_COMPRESSED).all():
                raise InputError(f"{self.source}: {key!r} has NaN or huge values, which cannot be compressed")
            return tables.encode_array(array, self.binary is not False, self.compression)

        self.write_archive((key, encode(key, array)) for key, array in entries)
