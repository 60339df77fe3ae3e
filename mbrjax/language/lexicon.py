"""Words and their pronunciations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property


@dataclass(frozen=True)
class Pronunciation:
    word: str
    phones: tuple[str, ...]  # base phones, without word-position marks
    log_prob: float = 0.0


@dataclass(frozen=True, eq=False)
class Lexicon:
    """A word's id, in lattices and grammars, is its place in `words`."""

    pronunciations: tuple[Pronunciation, ...]
    silence: str | None = None  # the phone that may come between words and at an utterance's ends
    unknown: str | None = None  # the word that stands for those which are not listed
    outputs: Mapping[str, str] = field(default_factory=dict)  # what a word prints as; "" for a filler

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(entry.word for entry in self.pronunciations))

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}

    @cached_property
    def phones(self) -> tuple[str, ...]:
        used = {phone for entry in self.pronunciations for phone in entry.phones}
        return tuple(sorted(used | ({self.silence} if self.silence else set())))
