"""Word errors by Levenshtein distance, with every error costing 1, as Kaldi's compute-wer counts them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import kaldialign

DELETION_GROWTH = 1.25

Word = TypeVar("Word", str, int)
Alignment = list[tuple[Word | None, Word | None]]  # None stands opposite a deleted or an inserted word


@dataclass(frozen=True)
class ErrorCounts:
    """Counts add up: `sum(counts, ErrorCounts())`."""

    words: int = 0  # in the reference
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """The word error rate in per cent. An empty reference counts as one word."""
        return 100 * self.errors / max(self.words, 1)

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(
            self.words + other.words,
            self.substitutions + other.substitutions,
            self.deletions + other.deletions,
            self.insertions + other.insertions,
        )

    def as_dict(self) -> dict[str, float]:
        return {"wer": round(self.wer, 2), "errors": self.errors, **asdict(self)}


def trades_for_deletions(before: ErrorCounts, after: ErrorCounts) -> bool:
    """Say whether deletions have grown by far more than chance, and by more than twice the errors saved."""
    added, saved = after.deletions - before.deletions, before.errors - after.errors
    return added > max((DELETION_GROWTH - 1) * before.deletions, 2 * (before.deletions + 1) ** 0.5, 2 * saved)


def count_errors(reference: Sequence[Word], hypothesis: Sequence[Word]) -> ErrorCounts:
    """Count the fewest edits that turn the reference into the hypothesis. Case matters."""
    if isinstance(reference, str) or isinstance(hypothesis, str):
        raise TypeError("count_errors takes lists of words: split a string, or list it to count letters")
    return tally(aligned_words(reference, hypothesis))


def tally(alignment: Alignment[Word]) -> ErrorCounts:
    """Count the errors of words that are already aligned."""
    deletions = sum(recognised is None for _, recognised in alignment)
    insertions = sum(spoken is None for spoken, _ in alignment)
    errors = sum(spoken != recognised for spoken, recognised in alignment)
    return ErrorCounts(len(alignment) - insertions, errors - deletions - insertions, deletions, insertions)


def aligned_words(reference: Sequence[Word], hypothesis: Sequence[Word]) -> Alignment[Word]:
    """Pair reference words with hypothesis words."""
    words: list[Any] = [None, *dict.fromkeys([*reference, *hypothesis])]
    number: dict[Any, int] = {word: index for index, word in enumerate(words)}
    pairs = kaldialign.align([number[word] for word in reference], [number[word] for word in hypothesis], 0)
    return [(words[spoken], words[recognised]) for spoken, recognised in pairs]
