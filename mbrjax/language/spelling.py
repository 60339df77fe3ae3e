"""The special words, and matching words as people write them to a lexicon's spelling."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from itertools import islice

SENTENCE_START, SENTENCE_END = "<s>", "</s>"
UNKNOWN_WORD = "<unk>"

# The names that toolkits use, in lower case.
START_NAMES = (SENTENCE_START, "!enter", "sent-start", "!sent_start")
END_NAMES = (SENTENCE_END, "!exit", "sent-end", "!sent_end")
SILENCE_NAMES = frozenset(
    {*START_NAMES, *END_NAMES, "<sil>", "!sil", "[sil]", "<silence>", "[silence]", "<eps>"}
)
UNKNOWN_NAMES = (UNKNOWN_WORD, "[unk]", "!!unk", "<oov>", "[oov]", "<spoken_noise>")

_TAG = re.compile(r"<[^<>]+>|\[[^][]+]|\{[^{}]+}|\+\+.+\+\+")
_INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060"  # soft hyphens, joiners and marks of direction
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = str.maketrans("’‘ʼ`´ς", "'''''σ", _INVISIBLE) | _FULL_WIDTH
_SPOKEN_SIGNS = "&%#@§"  # Unicode calls these punctuation, but they are read aloud


def find_name(words: Iterable[str], names: Collection[str]) -> str | None:
    """Return the word that, in any case, is the earliest of `names`."""
    found = {word.lower(): word for word in words if word.lower() in names}
    return next((found[name] for name in names if name in found), None)


def find_unknown(words: Iterable[str]) -> str | None:
    """Return the word that stands for those which are not listed."""
    return find_name(words, UNKNOWN_NAMES)


def is_tag(word: str) -> bool:
    """Tell whether this marks an event, as `[noise]` and `++breath++` do."""
    return _TAG.fullmatch(word) is not None


def listing(items: Collection[str], limit: int = 10) -> str:
    """Quote the first few items for a message; of a `Counter`, the commonest, with their counts."""
    if isinstance(items, Counter):
        shown = [f"{item!r} ×{count}" for item, count in items.most_common(limit)]
    else:
        shown = [repr(item) for item in islice(items, limit)]
    return ", ".join(shown) + (f" and {len(items) - limit} more" if len(items) > limit else "")


def _lower(word: str) -> str:
    return unicodedata.normalize("NFC", word.lower().translate(_PLAIN))


def _lower_turkic(word: str) -> str:
    return _lower(word.replace("İ", "i").replace("I", "ı"))


def _fold(word: str) -> str:
    """Go further than `_lower`, so that `STRASSE` is `Straße`, though `Masse` is then `Maße` too."""
    return _lower(word.replace("İ", "i").casefold())


def lower_case_of(words: Iterable[str]) -> Callable[[str], str]:
    """Return what takes these words to plain lower case: by Turkish rules, if its letters are common."""
    count = "".join(words).count
    return _lower_turkic if 10 * (count("ı") + count("İ")) > count("i") + count("I") else _lower


def _is_punctuation(letter: str) -> bool:
    is_mark = unicodedata.category(letter).startswith("P") and letter not in _SPOKEN_SIGNS
    return is_mark or letter in _INVISIBLE


def trim(word: str, keep: str = "") -> str:
    """Return a word without the punctuation around it, but for that in `keep`. A tag keeps its brackets."""
    if tag := _TAG.search(word):
        keep += tag[0]
    return word.strip("".join(letter for letter in word if _is_punctuation(letter) and letter not in keep))


class Speller:
    """Finds the listed words that a written one stands for, and counts what it changed or could not find."""

    def __init__(self, words: Iterable[str]) -> None:
        self._words = frozenset(words)
        self.respelt: Counter[str] = Counter()
        self.ambiguous: Counter[str] = Counter()

    def _index(self, key: Callable[[str], str]) -> dict[str, list[str]]:
        index = defaultdict(list)
        for word in self._words:
            index[key(word)].append(word)
        return index

    @cached_property
    def _by_case(self) -> dict[Callable[[str], str], dict[str, list[str]]]:
        """The strictest way to ignore case comes first."""
        return {key: self._index(key) for key in (lower_case_of(self._words), _fold)}

    @cached_property
    def _by_trimmed(self) -> dict[str, list[str]]:
        return self._index(lambda word: _fold(trim(word, "'")))

    def candidates(self, written: str) -> list[str]:
        """Return the listed words that differ least from this one, in case and outer punctuation alone."""
        if written in self._words:
            return [written]
        # A lone last apostrophe is a possessive. With other punctuation it closes a quotation.
        forms = [written, trim(written, "'’")]
        if trim(written) != written.rstrip("'’"):
            forms.append(trim(written))
        for form in filter(None, forms):
            for key, index in self._by_case.items():
                if found := [form] if form in self._words else index.get(key(form)):
                    return found
        return self._by_trimmed.get(_fold(forms[1]), []) if forms[1] else []

    def match(self, text: str) -> tuple[str, ...]:
        """Split a transcript into listed words. Others stay, trimmed; silences and bare punctuation go."""
        return tuple(word for written in text.split() for word in self._match_word(written))

    def _match_word(self, written: str) -> list[str]:
        if written in self._words:
            return [written]
        if written.lower() in SILENCE_NAMES:
            return []
        found = self.candidates(re.sub(r"(?<=.)\(\d+\)$", "", written))
        if len(found) > 1:
            self.ambiguous[written] += 1
            return [written]
        if not found:  # perhaps words joined by a dash or a comma, or nothing but punctuation
            spaced = "".join(" " if _is_punctuation(c) and c not in "'’" else c for c in written)
            parts = [self.candidates(part) for part in spaced.split()]
            if trim(written) and (is_tag(trim(written)) or any(len(part) != 1 for part in parts)):
                return [trim(written, "'’")]
            found = [part[0] for part in parts if len(part) == 1]
        self.respelt[written] += 1
        return found
