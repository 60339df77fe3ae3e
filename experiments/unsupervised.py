"""Unsupervised acoustic training (Fraga da Silva 2014, Tables 4.4 and 4.5): how much of the gap is closed?

Three speakers keep their transcripts. Each quarter of the others' speech is decoded with a bigram that has
not seen that quarter's text, since the corpus's own LM may have. Nothing is tuned. The `--methods` share the
first round's lattices, and are compared with the first of them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from _common import Experiment, compare, make_parser, open_experiment

from mbrjax.acoustic.model import AcousticModel
from mbrjax.language.ngram import without_unknown
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.run.unsupervised import Round, SelfTraining, split_pool
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.unsupervised import ROUNDS

SEED_SPEAKERS = 3
LM_ORDER = 2
METHODS: dict[str, dict[str, Any]] = {
    "one-best": {"method": "one-best"},
    "word-weighted": {"method": "weighted", "confidence": "word"},
    "phone-weighted": {"method": "weighted", "confidence": "phone"},
    "state-weighted": {"method": "weighted", "confidence": "state"},
    "state-filtered": {"method": "filtered", "confidence": "state"},
    "lattice": {"method": "lattice"},
}


class Parts(NamedTuple):
    seed: Speech
    pool: Speech


def split_corpus(experiment: Experiment) -> Parts:
    train = experiment.train
    speakers = sorted({each.speaker for each in train.utterances})[:SEED_SPEAKERS]
    seed = [each for each in train.utterances if each.speaker in speakers]
    return Parts(
        train.only(seed), train.only([each for each in train.utterances if each.speaker not in speakers])
    )


def seed_system(experiment: Experiment, parts: Parts) -> Recogniser:
    """Return the system that has seen only the seed's speech and text."""
    pipeline, config = experiment.pipeline, experiment.config
    model, lm = (
        pipeline.ml(parts.seed, config.ml).model,
        pipeline.language_model(parts.seed.utterances, LM_ORDER),
    )
    return Recogniser(parts.seed.front_end, model, pipeline.lexicon, lm, config.search)


def self_training(experiment: Experiment, parts: Parts) -> SelfTraining:
    """The rest of the training text stands in for the outside text that a user would have."""
    pipeline, language_models = experiment.pipeline, {}
    for letter, quarter in split_pool(parts.pool).items():
        decoded = set(quarter.ids)
        others = [each for each in experiment.corpus.train if each.id not in decoded]
        language_models[letter] = pipeline.language_model(others, LM_ORDER)
    pool = parts.pool.only([replace(each, words=None, text=None) for each in parts.pool.utterances])
    seed = seed_system(experiment, parts)
    return SelfTraining(pipeline, seed, parts.seed, pool, experiment.config.ml, language_models)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="for one round")
    args = parser.parse_args()
    with open_experiment(args) as experiment:
        parts, settings, supervised = split_corpus(experiment), experiment.config.unsupervised, experiment.ml
        training = self_training(experiment, parts)

        def test_errors(model: AcousticModel) -> list[ErrorCounts]:
            """The unknown word would swallow the seed model's speech, and so flatter the gain."""
            search = replace(supervised.search, beam=settings.beam)
            system = replace(supervised, model=model, lm=without_unknown(supervised.lm), search=search)
            lattices = experiment.pipeline.decode(system, experiment.test, "test decoding")
            return experiment.errors(system, experiment.test, lattices)

        def described(done: Round) -> dict[str, Any]:
            heard = parts.pool.only([each for each in parts.pool.utterances if each.id in done.lattices])
            errors = sum(experiment.errors(training.seed, heard, done.lattices), ErrorCounts())
            return done.summary | {"pool_wer": round(errors.wer, 2)}

        rounds = list(training.rounds(settings))
        models = {
            "seed": training.seed.model,
            "unsupervised": rounds[-1].trained.model,
            "supervised": supervised.model,
        }
        errors = {name: test_errors(model) for name, model in models.items()}
        systems = {name: compare(errors["seed"], own) for name, own in errors.items()}
        gap = systems["supervised"]["change"]

        quarters, first, first_errors = ROUNDS[settings.schedule][0], {}, {}
        for name in args.methods:
            done = training.round(
                training.seed.model, quarters, replace(settings, threshold=None, **METHODS[name])
            )
            first_errors[name] = test_errors(done.trained.model)
            first[name] = done.summary | compare(first_errors[args.methods[0]], first_errors[name])
            systems[f"one round, {name}"] = compare(errors["seed"], first_errors[name])
        experiment.report(
            systems,
            "Unsupervised training, against the seed model",
            seed_speakers=sorted({each.speaker for each in parts.seed.utterances}),
            gap_recovered=round(systems["unsupervised"]["change"] / gap, 3) if gap else None,
            rounds=[described(done) for done in rounds],
            first_round=first,
        )


if __name__ == "__main__":
    main()
