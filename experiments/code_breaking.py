"""Code breaking (Venkataramani 2005, Tables 6.3 and 7.5): how many errors does the second pass remove?

The small procedure is cross-validated over all speakers. The large one is run once on the test set.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from _common import Experiment, compare, make_parser, open_experiment

from mbrjax.cli.options import add_settings
from mbrjax.features.front_end import FrontEnd
from mbrjax.recipes.corpus.words import printed_words, reference_words
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.code_breaking import pinch_transcripts, revise, train_second_pass
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.training.code_breaker import CodeBreaker, Opinions, Pinched, voted_words
from mbrjax.recipes.training.code_diagnostics import Diagnostics
from mbrjax.recipes.training.pair_training import WordModels, choose_pairs, train_code_breaker
from mbrjax.scoring.wer import ErrorCounts, count_errors
from mbrjax.settings.codebreak import CodeBreakSettings

FOLDS = 4
WIDE = {"examples": "transcripts", "max_pairs": 200, "min_count": 2}
CANDIDATES: tuple[dict[str, Any], ...] = ({}, WIDE, WIDE | {"C": 4.0})
WEIGHTS = (0.5, 0.6, 0.4, 0.7, 0.3, 0.2)  # of the first pass; of equals, the first is taken

Revised = Mapping[str, tuple[Pinched, Opinions]]
Systems = dict[str, dict[str, ErrorCounts]]  # each one's errors, by utterance


def score(
    experiment: Experiment, speech: Speech, revised: Revised, settings: CodeBreakSettings | None
) -> dict[str, ErrorCounts]:
    """Score the vote; or, without settings, the first pass."""
    errors, lexicon = {}, experiment.corpus.lexicon
    for each in speech.utterances:
        words: list[int] = []
        if each.id in revised:
            words = voted_words(*revised[each.id], settings) if settings else revised[each.id][0].path.words
        errors[each.id] = count_errors(
            reference_words(lexicon, each.words or ()), printed_words(lexicon, words)
        )
    return errors


def score_systems(
    experiment: Experiment, speech: Speech, revised: Revised, settings: CodeBreakSettings
) -> Systems:
    """The second is a control: the pinched lattice's own posteriors may overturn its best path."""
    votes = {
        "first pass": None,
        "posteriors alone": replace(settings, weight=1.0),
        "classifiers alone": replace(settings, weight=0.0),
        "vote": settings,
    }
    return {name: score(experiment, speech, revised, own) for name, own in votes.items()}


def total(errors: Mapping[str, ErrorCounts]) -> int:
    return sum(count.errors for count in errors.values())


def describe(experiment: Experiment, breaker: CodeBreaker) -> dict[str, Any]:
    words = experiment.corpus.lexicon.words
    pairs = {"/".join(words[word] for word in each.pair): each.examples for each in breaker.classifiers}
    return {"settings": asdict(breaker.settings), "examples": pairs}


class CrossValidation:
    """Folds of speakers. The model that leaves out two folds serves the inner loop of both."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.pipeline, self.corpus = experiment, experiment.pipeline, experiment.corpus
        features = experiment.config.features
        front_end = FrontEnd(replace(features, sample_rate=features.sample_rate or self.corpus.sample_rate))
        self.speech = self.pipeline.features(self.corpus.train + self.corpus.test, front_end)
        self.features = dict(self.speech.features)
        speakers = sorted({each.speaker for each in self.speech.utterances})
        self.fold_of = {speaker: index % FOLDS for index, speaker in enumerate(speakers)}
        self.without, self.heard = cache(self._without), cache(self._heard)

    def part(self, folds: Iterable[int]) -> Speech:
        wanted = set(folds)
        return self.speech.only([u for u in self.speech.utterances if self.fold_of[u.speaker] in wanted])

    def _without(self, folds: frozenset[int]) -> Recogniser:
        speech, config = self.part(set(range(FOLDS)) - folds), self.experiment.config
        model = self.pipeline.ml(speech, config.ml).model
        lm = self.corpus.lm or self.pipeline.language_model(speech.utterances)
        return Recogniser(speech.front_end, model, self.corpus.lexicon, lm, config.search)

    def _heard(self, outer: int, fold: int) -> list[Pinched]:
        """A fold's training confusions, from a model that saw neither it nor the outer fold."""
        return pinch_transcripts(self.pipeline, self.without(frozenset({outer, fold})), self.part([fold]))

    def trials(
        self,
        outer: int,
        tested: int,
        candidates: Sequence[CodeBreakSettings],
        diagnostics: Diagnostics | None = None,
    ) -> Iterator[tuple[CodeBreaker, Revised]]:
        """Train each candidate without two folds, which may be the same, and try it on the second."""
        recogniser, lexicon = self.without(frozenset({outer, tested})), self.corpus.lexicon
        others = (fold for fold in range(FOLDS) if fold not in (outer, tested))
        training = [each for fold in others for each in self.heard(outer, fold)]
        models = WordModels(training, self.features, recogniser.model.hmms.phones, candidates[0])
        for index, settings in enumerate(candidates):
            breaker = train_code_breaker(models, choose_pairs(training, lexicon, settings), lexicon, settings)
            speech = self.part([tested])
            yield breaker, revise(self.pipeline, recogniser, breaker, speech, None if index else diagnostics)

    def choose(self, outer: int) -> CodeBreakSettings:
        candidates = [replace(self.experiment.config.codebreak, **changes) for changes in CANDIDATES]
        errors: Counter[CodeBreakSettings] = Counter()
        for fold in set(range(FOLDS)) - {outer}:
            for breaker, revised in self.trials(outer, fold, candidates):
                for settings in (replace(breaker.settings, weight=weight) for weight in WEIGHTS):
                    errors[settings] += total(score(self.experiment, self.part([fold]), revised, settings))
        return min(errors, key=errors.__getitem__)

    def run(self, diagnostics: Diagnostics) -> tuple[Systems, dict[str, Any]]:
        systems: Systems = defaultdict(dict)
        given, folds = self.experiment.config.codebreak, []
        for outer in range(FOLDS):
            chosen, speech = self.choose(outer), self.part([outer])
            (breaker, revised), (_, untuned) = self.trials(outer, outer, [chosen, given], diagnostics)
            own = score_systems(self.experiment, speech, revised, chosen)
            own["vote, nothing chosen"] = score(self.experiment, speech, untuned, given)
            for name, errors in own.items():
                systems[name] |= errors
            folds.append(
                describe(self.experiment, breaker) | {"errors": {n: total(e) for n, e in own.items()}}
            )
        speakers = [[u.id for u in self.speech.utterances if u.speaker == name] for name in self.fold_of]
        first, second = (
            [sum((systems[name][each] for each in ids), ErrorCounts()) for ids in speakers]
            for name in ("first pass", "vote")
        )
        return systems, {"folds": folds, "interval_by_speaker": compare(first, second)["interval"]}


def run_once(experiment: Experiment, diagnostics: Diagnostics) -> tuple[Systems, dict[str, Any]]:
    """The pairs are those that the test lattices confuse most, which no transcript is needed to find."""
    pipeline, test = experiment.pipeline, experiment.test
    recogniser, breaker = train_second_pass(
        pipeline, experiment.ml, experiment.train, experiment.config, test
    )
    revised = revise(pipeline, recogniser, breaker, test, diagnostics)
    return score_systems(experiment, test, revised, breaker.settings), describe(experiment, breaker)


def main(argv: Sequence[str] | None = None) -> None:
    parser, diagnostics = make_parser(__doc__), Diagnostics()
    add_settings(parser, ["codebreak"], config_file=False)
    with open_experiment(parser.parse_args(argv)) as experiment:
        is_large = experiment.config.codebreak.is_large
        systems, more = (
            run_once(experiment, diagnostics) if is_large else CrossValidation(experiment).run(diagnostics)
        )
        first = list(systems["first pass"].values())
        compared = {name: compare(first, list(errors.values())) for name, errors in systems.items()}
        experiment.report(compared, "Code breaking", diagnostics=diagnostics.as_dict(), **more)


if __name__ == "__main__":
    main()
