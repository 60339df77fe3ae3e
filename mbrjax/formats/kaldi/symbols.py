"""Symbol tables, such as `phones.txt` and `words.txt`."""

from collections.abc import Mapping

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.text import read_lines


def read_symbols(path: PathLike) -> dict[int, str]:
    """Return the symbols by their numbers."""
    symbols: dict[int, str] = {}
    for number, line in read_lines(path):
        fields = line.rsplit(maxsplit=1)
        if len(fields) != 2 or not fields[1].isdecimal() or len(fields[1]) > 9:
            raise InputError(f"{path}, line {number}: expected a symbol and its number")
        if symbols.setdefault(int(fields[1]), fields[0]) != fields[0]:
            raise InputError(f"{path}, line {number}: two symbols have the number {fields[1]}")
    return symbols


def write_symbols(path: PathLike, symbols: Mapping[int, str]) -> None:
    with atomic_write(path, "w") as stream:
        stream.writelines(f"{symbols[number]} {number}\n" for number in sorted(symbols))
