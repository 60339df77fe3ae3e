"""HTK's strings, which may be quoted and may hold octal escapes, and the utterance ids in its file names."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from mbrjax.errors import InputError
from mbrjax.formats.text import decode_text

# A quote that is never closed is taken as an apostrophe, as in 'EM.
STRING = r"""(?:"(?:\\.|[^"\\\n])*"(?!\S)|'(?:\\.|[^'\\\n])*'(?!\S)|(?:\\.|\S)+)"""
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)", re.DOTALL)


def split_fields(line: str) -> list[str]:
    """Split a line at the spaces outside quotes. The fields keep their quotes and escapes."""
    return re.findall(STRING, line, re.ASCII)


def unquote(field: str, where: str) -> str:
    """Return the text of a field. Octal escapes are bytes, of UTF-8 unless --encoding says otherwise."""
    if len(field) > 1 and field[0] == field[-1] and field[0] in "'\"":
        field = field[1:-1]
    if "\\" not in field:
        return field
    try:
        return decode_text(_ESCAPE.sub(_escaped_byte, field.encode()), where)
    except InputError:
        raise InputError(
            f"{where}: the escapes in {field!r} are not UTF-8 text; name their code page with --encoding"
        ) from None


def _escaped_byte(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 8)]) if len(escape[1]) == 3 else escape[1]


def quote(text: str, *, always: bool = False) -> str:
    """Return a field that HTK reads as `text`."""
    escaped = re.sub(r'[\\"]', r"\\\g<0>", text)
    escaped = re.sub(r"[\x00-\x1f\x7f]", lambda control: f"\\{ord(control[0]):03o}", escaped)
    is_plain = text and text[0] != "'" and not any(character.isspace() for character in text)
    return escaped if is_plain and not always else f'"{escaped}"'


def wildcards(patterns: Iterable[str]) -> re.Pattern[str]:
    """Return what matches any of these patterns, in which only `*` and `?` are special."""
    return re.compile("|".join(fnmatch.translate(pattern.replace("[", "[[]")) for pattern in patterns))


def utterance_ids(file_names: Sequence[str], where: object) -> list[str]:
    """Return the names without folder or extension, keeping as many folders as tell them apart."""
    stems = [re.sub(r"(?<=[^/\\])\.[^./\\]*$", "", name.removesuffix(".gz")) for name in file_names]
    parts = [re.split(r"[/\\]+", stem.lstrip("*/")) for stem in stems]
    for depth in range(1, max(map(len, parts), default=1) + 1):
        ids = ["/".join(path[-depth:]) for path in parts]
        if len(set(ids)) == len(ids):
            return ids
    raise InputError(f"{where}: utterance {Counter(ids).most_common(1)[0][0]!r} is listed twice")
