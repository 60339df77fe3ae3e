"""What code breaking could gain, and how sure its classifiers are, given the true words."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.confusions import slot_oracle_errors, with_rivals
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.oracle import oracle_path
from mbrjax.recipes.corpus.words import printed_words
from mbrjax.recipes.training.code_breaker import Opinions, Pinched
from mbrjax.scoring.voting import normalised_cross_entropy, vote
from mbrjax.scoring.wer import aligned_words, count_errors
from mbrjax.settings.codebreak import CodeBreakSettings


class Diagnostics:
    """The oracle's errors after each step, and how the pairs stand to the truth (section 7.4.1)."""

    def __init__(self) -> None:
        self.words = 0
        self.errors: Counter[str] = Counter()
        self.pairs: Counter[str] = Counter(dict.fromkeys(("CPERR", "MAPCOR", "MAPERR"), 0))
        self._judged: list[tuple[float, float, float, bool]] = []

    def add(
        self,
        truth: Sequence[int],
        lattice: Lattice,
        pinched: Pinched,
        opinions: Opinions,
        settings: CodeBreakSettings,
    ) -> None:
        """Neither `truth` nor `lattice` has fillers."""
        path, slots = pinched.path, pinched.slots
        singles = [
            [(word,), *(w for w in slot if len(w) == 1)] for word, slot in zip(path.words, slots, strict=True)
        ]
        best, least = oracle_path(with_rivals(path, list(opinions)), truth)
        self.words += len(truth)
        self.errors.update(
            {
                "lattice": oracle_path(lattice, truth)[1],
                "pinched": slot_oracle_errors(slots, truth),
                "single words": slot_oracle_errors(singles, truth),
                "all pairs": oracle_path(with_rivals(path, pinched.confusions(settings)), truth)[1],
                "classified pairs": least,
                "first pass": count_errors(truth, path.words).errors,
            }
        )
        facing = [said for said, word in aligned_words(truth, best.words) if word is not None]
        for confusion, opinion in opinions.items():
            said = facing[confusion.slot]
            self.pairs[
                "CPERR" if said not in confusion.pair else "MAPCOR" if said == confusion.word else "MAPERR"
            ] += 1
            if said in confusion.pair:
                voted = vote(confusion.posterior, opinion, settings)
                self._judged.append((confusion.posterior, opinion, voted, said == confusion.word))

    def as_dict(self) -> dict[str, Any]:
        """The cross entropies judge confidence in the primary word, over the pairs that hold the truth."""
        wrong, right, missed = (self.pairs[kind] for kind in ("CPERR", "MAPCOR", "MAPERR"))
        *confidences, is_right = np.array(self._judged).reshape(-1, 4).T
        return {
            "oracle_wer": {step: round(100 * n / max(self.words, 1), 2) for step, n in self.errors.items()},
            **self.pairs,
            "CPCOR/CPERR": round((right + missed) / wrong, 2) if wrong else None,
            "MAPERR/MAPCOR": round(missed / right, 3) if right else None,
            "best_gain": round(100 * missed / max(self.words, 1), 2),
            "nce": {
                name: normalised_cross_entropy(confidence, is_right > 0)
                for name, confidence in zip(("first pass", "classifiers", "vote"), confidences, strict=True)
            },
        }


def truth_ids(lexicon: Lexicon, words: Iterable[str]) -> list[int]:
    """Return the ids of reference words. One that the lexicon lacks gets an id that no arc has."""
    ids = (lexicon.word_ids.get(word) for word in words)
    return [
        NO_WORD - 1 if word is None else word
        for word in ids
        if word is None or printed_words(lexicon, [word])
    ]
