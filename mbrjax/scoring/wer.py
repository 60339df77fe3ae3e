"""Word errors by Levenshtein distance, with every error costing 1, as Kaldi's compute-wer counts them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TypeVar

import kaldialign

Word = TypeVar("Word", str, int)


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


def count_errors(reference: Sequence[Word], hypothesis: Sequence[Word]) -> ErrorCounts:
    """Count the fewest edits that turn the reference into the hypothesis. Case matters."""
    counts = kaldialign.edit_distance(reference, hypothesis)
    return ErrorCounts(len(reference), counts["sub"], counts["del"], counts["ins"])


def aligned_words(
    reference: Sequence[Word], hypothesis: Sequence[Word]
) -> list[tuple[Word | None, Word | None]]:
    """Pair reference words with hypothesis words. None stands opposite a deleted or an inserted word."""
    words = [None, *dict.fromkeys([*reference, *hypothesis])]
    number = {word: index for index, word in enumerate(words)}
    pairs = kaldialign.align([number[word] for word in reference], [number[word] for word in hypothesis], 0)
    return [(words[spoken], words[recognised]) for spoken, recognised in pairs]
