"""What NIST's trn, STM and CTM files share: comments, times, tags, and `{ this / that }` alternatives."""

import math
import re
from collections.abc import Iterator

from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike
from mbrjax.formats.text import read_lines
from mbrjax.limits import MAX_NESTED_ALTERNATIVES
from mbrjax.scoring.transcripts import NULL_WORD, Token, Words

COMMENT = ";;"

_OUTER_TOKEN = re.compile(r"\{|\S+")
_INNER_TOKEN = re.compile(r"[{/}]|(?:\\\S|[^\s{/}])+")  # only between braces does a slash part words
_BEFORE_TAGS = re.compile(r"(?:\\.|.)(?:\\.|[^;])*")


def read_records(path: PathLike) -> Iterator[tuple[str, str]]:
    """Yield the place and the text of each line that is not a comment."""
    for number, line in read_lines(path):
        if not line.startswith(COMMENT):
            yield f"{path}, line {number}", line


def parse_number(field: str, meaning: str, where: str) -> float:
    try:
        if math.isfinite(number := float(field)):
            return number
    except ValueError:
        pass
    raise InputError(f"{where}: the {meaning} {field!r} is not a number")


def spell_number(number: float) -> str:
    """Write two decimals, or up to six where they are needed."""
    return re.sub(r"0{1,4}$", "", f"{number:.6f}")


def parse_word(field: str) -> str:
    """Drop the `;tags` after a word, and undo its backslashes."""
    if ";" in field or "\\" in field:
        return re.sub(r"\\(.)", r"\1", _BEFORE_TAGS.findall(field)[0])
    return field


def spell_word(word: str) -> str:
    return re.sub(r"[\\;]|^\{", r"\\\g<0>", word)


def parse_words(text: str, where: str) -> Words:
    open_braces: list[list[list[Token]]] = [[[]]]  # the alternatives so far at each depth
    position = 0
    while found := (_INNER_TOKEN if len(open_braces) > 1 else _OUTER_TOKEN).search(text, position):
        token, position = found[0], found.end()
        if token == "{":
            open_braces.append([[]])
            if len(open_braces) > MAX_NESTED_ALTERNATIVES:
                raise InputError(f"{where}: alternatives are nested more than {MAX_NESTED_ALTERNATIVES} deep")
        elif token == "/" and len(open_braces) > 1:
            open_braces[-1].append([])
        elif token == "}":
            if len(open_braces) == 1:
                raise InputError(f"{where}: a '}}' has no '{{' before it")
            alternatives = tuple(tuple(words) or (NULL_WORD,) for words in open_braces.pop())
            open_braces[-1][-1].append(alternatives)
        else:
            open_braces[-1][-1].append(parse_word(token))
    if len(open_braces) > 1:
        raise InputError(f"{where}: a '{{' is not closed")
    return tuple(open_braces[0][0])


def spell_words(words: Words, *, in_braces: bool = False) -> str:
    def spell(token: Token) -> str:
        if not isinstance(token, str):
            return "{ " + " / ".join(spell_words(alternative, in_braces=True) for alternative in token) + " }"
        return re.sub(r"[\\;{/}]", r"\\\g<0>", token) if in_braces or token == "}" else spell_word(token)

    return " ".join(map(spell, words))
