"""The special words, and matching words as people write them to a lexicon's spelling."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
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
_APOSTROPHES = str.maketrans("’‘ʼ`´", "'''''")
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


def fold(word: str) -> str:
    """Return a word without its letter case, and with plain apostrophes."""
    return unicodedata.normalize("NFC", word.casefold().translate(_APOSTROPHES))


def _is_punctuation(letter: str) -> bool:
    return unicodedata.category(letter).startswith("P") and letter not in _SPOKEN_SIGNS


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

    @cached_property
    def _indexes(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        by_fold, by_trimmed = defaultdict(list), defaultdict(list)
        for word in self._words:
            by_fold[fold(word)].append(word)
            by_trimmed[fold(trim(word, "'"))].append(word)
        return by_fold, by_trimmed

    def candidates(self, written: str) -> list[str]:
        """Return the listed words that differ least from this one, in case and outer punctuation alone."""
        if written in self._words:
            return [written]
        by_fold, by_trimmed = self._indexes
        # A lone last apostrophe is a possessive. With other punctuation it closes a quotation.
        forms = [written, trim(written, "'’")]
        if trim(written) != written.rstrip("'’"):
            forms.append(trim(written))
        for form in filter(None, forms):
            if found := [form] if form in self._words else by_fold.get(fold(form)):
                return found
        return by_trimmed.get(fold(forms[1]), []) if forms[1] else []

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
