"""Choose search weights and the number of MBR iterations, by rescoring lattices of held-out speech."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.paths import arc_scores, best_arcs
from mbrjax.recipes.corpus.words import printed_words, reference_words
from mbrjax.scoring.significance import paired_interval
from mbrjax.scoring.wer import ErrorCounts, count_errors, trades_for_deletions
from mbrjax.settings.recipe import TuningSettings
from mbrjax.settings.search import SearchSettings

WEIGHT_FACTORS = 1.15 ** np.arange(-4, 5)
PENALTY_STEPS = 0.6 * np.arange(-3, 4)
ERRORS_PER_STEP = 0.25  # a setting must save this many for each step that it lies from the default
PATIENCE = 3
CONFIDENCE = 0.5  # two-sided, so MBR must win three resamples in four


@dataclass(frozen=True)
class Trial:
    """A model's best search settings on the held-out speech, and its errors with them."""

    search: SearchSettings
    by_utterance: tuple[ErrorCounts, ...]
    smoothed_errors: float  # averaged over neighbouring settings, which takes out some of the luck

    @property
    def counts(self) -> ErrorCounts:
        return sum(self.by_utterance, ErrorCounts())


@dataclass(frozen=True, eq=False)
class WeightSearch:
    """A grid of LM weights and word penalties about those of `search`, with given ones left alone."""

    utterances: Sequence[Utterance]
    lexicon: Lexicon
    search: SearchSettings
    settings: TuningSettings

    def best(self, lattices: Mapping[str, Lattice]) -> Trial:
        weights = self.search.lm_weight * (WEIGHT_FACTORS if self.settings.lm_weight else np.ones(1))
        penalties = self.search.word_penalty + (PENALTY_STEPS if self.settings.word_penalty else np.zeros(1))
        grid = [(round(w, 1), round(p, 1)) for w in weights.tolist() for p in penalties.tolist()]
        counts = [self._errors(each, lattices.get(each.id), grid) for each in self.utterances]
        _, speaker = np.unique([each.speaker for each in self.utterances], return_inverse=True)
        errors = np.zeros((speaker.max() + 1, len(grid)))
        np.add.at(errors, speaker, [[count.errors for count in own] for own in counts])
        by_speaker = np.array([_blur(_blur(own.reshape(len(weights), -1)).T).T.ravel() for own in errors])
        smoothed = by_speaker.sum(0)
        # A change is charged its standard error over speakers, so that one odd speaker cannot carry it.
        change = by_speaker - by_speaker[:, [len(grid) // 2]]
        doubt = np.sqrt(len(change)) * change.std(0, ddof=1) if len(change) > 1 else 0.0
        steps = np.add.outer(
            *(np.abs(np.arange(len(axis)) - len(axis) // 2) for axis in (weights, penalties))
        )
        best = int(np.argmin(smoothed + doubt + ERRORS_PER_STEP * steps.ravel()))
        chosen = dict(zip(("lm_weight", "word_penalty"), grid[best], strict=True))
        search = replace(self.search, **{key: x for key, x in chosen.items() if getattr(self.settings, key)})
        return Trial(search, tuple(own[best] for own in counts), float(smoothed[best]))

    def _errors(
        self, utterance: Utterance, lattice: Lattice | None, grid: Sequence[tuple[float, float]]
    ) -> list[ErrorCounts]:
        reference = reference_words(self.lexicon, utterance.words or ())

        @cache
        def errors_of(words: tuple[int, ...]) -> ErrorCounts:
            return count_errors(reference, printed_words(self.lexicon, words))

        if lattice is None:
            return [errors_of(())] * len(grid)
        paths = (lattice.word[best_arcs(lattice, arc_scores(lattice, 1 / w, p))] for w, p in grid)
        return [errors_of(tuple(words[words != NO_WORD].tolist())) for words in paths]


def _blur(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, ((1, 1), (0, 0)), "edge")
    return (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4


def best_iteration(trials: Sequence[Trial]) -> int:
    """Return the earliest of the iterations with the fewest errors. `trials[0]` is the ML model's."""
    ml = trials[0].counts
    allowed = [step for step, trial in enumerate(trials) if not trades_for_deletions(ml, trial.counts)]
    return min(allowed, key=lambda step: trials[step].smoothed_errors)


def should_stop(trials: Sequence[Trial]) -> bool:
    is_traded = trades_for_deletions(trials[0].counts, trials[-1].counts)
    return is_traded or len(trials) > best_iteration(trials) + PATIENCE


def is_better(ml: Trial, mbr: Trial) -> bool:
    return paired_interval(ml.by_utterance, mbr.by_utterance, confidence=CONFIDENCE, resamples=2000).high < 0
