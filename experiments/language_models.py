"""Language models from recognised speech (Fraga da Silva 2014, Tables 6.1 to 6.4).

The background model knows the seed speakers' text alone, and decodes both the pool and the test set. Each
system mixes it with a model of the pool, by weights that fit the held-out speakers' text, and rescores.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from _common import Experiment, compare, make_parser, open_experiment

from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.language.counts import Counts
from mbrjax.language.kneser_ney import count_ngrams, kneser_ney
from mbrjax.language.mixture import LanguageModel, Mixture
from mbrjax.language.neural import NeuralModel, new_model, train_model
from mbrjax.language.ngram import NgramModel, to_grammar, without_unknown
from mbrjax.lattice.histories import expand_histories
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.rescore import rescore
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.tools.language_models import best_pass, count_lattices
from mbrjax.recipes.tools.lattice_tools import Hypotheses
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.language import CountSettings, CountSource, NeuralSettings

NGRAM_ORDER, NEURAL_ORDER = 3, 4
POOL_SEARCH_BEAM = 11.0
BEAM = 4.0  # of the lattices that are counted in, and of those that a neural model rescores
NEURAL = NeuralSettings(embedding=32, hidden=64, shortlist=500)

logger = logging.getLogger("mbrjax.experiments")


def sentences(utterances: Sequence[Utterance]) -> list[Sequence[str]]:
    return [each.words or () for each in utterances]


def split_speech(speech: Speech) -> list[Speech]:
    """Return the seed, which is the first seventh of the speakers, as many held out, and the pool."""
    speakers = sorted(speech.moments)
    size = max(len(speakers) // 7, 1)
    parts = speakers[:size], speakers[-size:], speakers[size:-size]
    return [speech.only([each for each in speech.utterances if each.speaker in part]) for part in parts]


class Comparison:
    def __init__(
        self, experiment: Experiment, recogniser: Recogniser, background: NgramModel, dev: Sequence[Utterance]
    ) -> None:
        self.background = background
        self.experiment, self.recogniser, self.dev = experiment, recogniser, sentences(dev)
        self.words, self.search = recogniser.lexicon.words, recogniser.search
        self.lattices = dict(experiment.pipeline.decode(recogniser, experiment.test, "test decoding"))
        self.baseline = experiment.errors(recogniser, experiment.test, self.lattices)
        self.expansions = {
            name: expand_histories(
                replace(each, marks=None), self.words, self.scores(each), NEURAL_ORDER, BEAM
            )
            for name, each in self.lattices.items()
        }
        self.systems: dict[str, dict[str, Any]] = {}

    def scores(self, lattice: Lattice) -> np.ndarray:
        return arc_scores(lattice, 1 / self.search.lm_weight, self.search.word_penalty)

    def hypotheses(self, lattices: Mapping[str, Lattice]) -> Iterator[Hypotheses]:
        words = list(self.words)
        for name, lattice in lattices.items():
            yield Hypotheses(name, replace(lattice, marks=None), words, self.scores(lattice))

    def add(self, name: str, *models: LanguageModel) -> None:
        """Mix these with the background. Back-off models are merged into one, as for decoding."""
        mixture = Mixture([self.background, *models])
        weights = mixture.fit(count_ngrams(self.dev, mixture.order)).weights
        if all(isinstance(model, NgramModel) for model in models):
            mixture = Mixture([merged := mixture.merged()])
            grammar = to_grammar(merged, self.words)
            lattices = {
                key: rescore(replace(each, marks=None), grammar) for key, each in self.lattices.items()
            }
        else:
            lattices = {key: each.rescored(mixture.log_probs) for key, each in self.expansions.items()}
        test = self.experiment.test
        self.systems[name] = compare(self.baseline, self.experiment.errors(self.recogniser, test, lattices))
        self.systems[name]["weights"] = weights.round(3).tolist()
        for key, text in (("dev_perplexity", self.dev), ("perplexity", sentences(test.utterances))):
            self.systems[name][key] = round(mixture.score(count_ngrams(text, mixture.order)).perplexity, 1)
        logger.info("%s: %s", name, self.systems[name])

    def add_ngrams(self, name: str, counts: Counts) -> None:
        self.add(name, kneser_ney(counts, NGRAM_ORDER, self.words))

    def add_neural(self, name: str, start: NeuralModel, counts: Counts, *, adapt: bool) -> NeuralModel:
        self.add(name, model := best_pass(train_model(start, counts, NEURAL, adapt=adapt), self.dev))
        alone = Mixture([model]).score(count_ngrams(sentences(self.experiment.test.utterances), model.order))
        self.systems[name]["perplexity_alone"] = round(alone.perplexity, 1)
        return model


def main(argv: Sequence[str] | None = None) -> None:
    with open_experiment(make_parser(__doc__).parse_args(argv)) as experiment:
        pipeline, (seed, dev, pool) = experiment.pipeline, split_speech(experiment.train)
        model = pipeline.ml(seed, experiment.config.ml).model
        background, search = pipeline.language_model(seed.utterances, NGRAM_ORDER), experiment.config.search
        recogniser = Recogniser(seed.front_end, model, pipeline.lexicon, without_unknown(background), search)
        quick = replace(recogniser, search=replace(search, beam=POOL_SEARCH_BEAM, lattice_beam=BEAM))
        lattices = pipeline.decode(quick, pool, "pool decoding")
        comparison = Comparison(experiment, recogniser, background, dev.utterances)
        heard, truth = list(comparison.hypotheses(lattices)), sentences(pool.utterances)
        comparison.add("background")
        for source in get_args(CountSource):
            comparison.add_ngrams(source, count_lattices(heard, NGRAM_ORDER, CountSettings(source)))
        comparison.add_ngrams("true text", count_ngrams(truth, NGRAM_ORDER))

        counts = count_ngrams(sentences(seed.utterances), NEURAL_ORDER)
        first = new_model(counts, NEURAL_ORDER, comparison.words, NEURAL)
        neural = comparison.add_neural("neural", first, counts, adapt=False)
        automatic = count_lattices(heard, NEURAL_ORDER, CountSettings("best"))
        comparison.add_neural("neural, adapted", neural, automatic, adapt=True)
        comparison.add_neural(
            "neural, adapted to true text", neural, count_ngrams(truth, NEURAL_ORDER), adapt=True
        )

        parts = {"seed": seed, "dev": dev, "pool": pool}
        words = {name: sum(map(len, sentences(part.utterances))) for name, part in parts.items()}
        pool_wer = sum(experiment.errors(recogniser, pool, lattices), ErrorCounts()).wer
        experiment.report(
            comparison.systems, "Against the background LM", words=words, pool_wer=round(pool_wer, 2)
        )


if __name__ == "__main__":
    main()
