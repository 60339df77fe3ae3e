"""The levels at which errors are counted: their likeness, their models, and how well they predict the WER.

Gibson 2008, Tables 7.3 to 7.5; Gibson and Hain 2006, Tables 1 and 2.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any, Literal

import jax
import numpy as np
from _common import open_experiment
from _correlations import Stretches, compare_correlations, correlation_interval, steiger
from _criteria import Study, study_parser

from mbrjax.acoustic.gmm import Gmm
from mbrjax.padding import stack
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.training.mean_adaptation import MeanAdapter
from mbrjax.risk.accumulate import utterance_risks
from mbrjax.risk.batch import Example, plan_batch
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.mbr import MIXED_LEVELS, Level

THESIS_LEVELS: tuple[Level, ...] = ("phone", "word", "model", "state", "phone-sensitive", "silence-sensitive")
PAPER_LEVELS: tuple[Level, ...] = ("word", "phone", "model", "state", "mixture")
SAMPLINGS: tuple[Literal["words", "labels"], ...] = ("words", "labels")
LIKENESS_MINUTES, PREDICTION_MINUTES = 60, 20
SAMPLED_DENSITY = 50.0  # arcs a second, alike for both samplings


def likeness(study: Study, word_weight: float) -> dict[str, Any]:
    """Table 7.3."""
    stretches = Stretches(study.model, study.sample(LIKENESS_MINUTES), study.experiment.config.search)
    settings = replace(study.smoothed, word_weight=word_weight)
    errors = {str(level): stretches.approximate(replace(settings, level=level)) for level in THESIS_LEVELS}
    return {
        "pairs": {
            f"{a} / {b}": correlation_interval(errors[a], errors[b]) for a, b in combinations(errors, 2)
        },
        "with_phone": compare_correlations(errors.pop("phone"), errors),
    }


def speaker_models(study: Study) -> Iterator[Gmm]:
    """Adapt the ML model to each training speaker, by one iteration of MLLR on the reference alignments."""
    speaker_of, speakers = (
        {each.id: each.speaker for each in study.experiment.corpus.train},
        defaultdict(list),
    )
    for each in study.examples:
        speakers[speaker_of[each.name]].append(replace(each, lattice=each.reference))
    settings = replace(study.experiment.config.adapt, method="mllr", iterations=1)
    adapter = MeanAdapter(study.model, settings, study.smoothed.acoustic_scale)
    for batches in adapter.plan(speakers.values()):
        (state,) = deque(adapter.iterate([batches]), maxlen=1)
        yield adapter.transform(state, 0).adapt_gmm(adapter.model.gmm)


def best_path_criteria(study: Study, sample: list[Example], models: list[Gmm]) -> dict[str, Any]:
    """Return the Levenshtein and frame errors of each model's best paths, at each level."""
    lattices = {each.name: each.lattice for each in sample}
    rescorer = Rescorer(lattices, {each.name: each.features for each in sample}, study.model.gmm)
    values: dict[str, Any] = {"levenshtein": defaultdict(list), "fe": defaultdict(list)}
    for gmm in models:
        lattices = rescorer.rescore(gmm)
        rescored = [replace(each, lattice=lattices[each.name]) for each in sample]
        stretches = Stretches(replace(study.model, gmm=gmm), rescored, study.experiment.config.search)
        for level in PAPER_LEVELS:
            frame_errors = stretches.approximate(replace(study.smoothed, error="fe", level=level))
            values["levenshtein"][level].append(sum(count.errors for count in stretches.levenshtein(level)))
            values["fe"][level].append(float(frame_errors.sum()))
    return values


def lattice_criteria(study: Study, sample: list[Example], models: list[Gmm]) -> dict[str, Any]:
    """Return each model's expected frame error, for each sampling of the hypotheses and each level."""
    base = replace(study.smoothed, error="fe", density=SAMPLED_DENSITY)
    variants = [replace(base, hypotheses=kept, level=level) for kept in SAMPLINGS for level in PAPER_LEVELS]
    # One shape compiles once.
    stacked = stack([plan_batch(study.model, sample, settings).serving(settings) for settings in variants])
    values: dict[str, Any] = defaultdict(dict)
    for index, settings in enumerate(variants):
        batch = jax.device_put(jax.tree.map(lambda leaf, index=index: leaf[index], stacked))
        risks = [float(np.sum(utterance_risks(gmm, batch, settings))) for gmm in models]
        values[settings.hypotheses][settings.level] = risks
    return values


def prediction(study: Study) -> dict[str, Any]:
    """Correlate each criterion's value with the test WER, over models adapted to the training speakers."""
    models, sample = list(speaker_models(study)), study.sample(PREDICTION_MINUTES)
    wer = np.array([sum(study.test_errors(gmm), ErrorCounts()).wer for gmm in models])
    criteria = best_path_criteria(study, sample, models) | lattice_criteria(study, sample, models)
    values = {kind: {level: np.array(own) for level, own in row.items()} for kind, row in criteria.items()}
    return {
        "wer": wer.round(2).tolist(),
        "values": criteria,
        **{kind: compare_correlations(wer, row) for kind, row in values.items()},
        "between": {
            f"{a} / {b}": {level: steiger(wer, values[a][level], values[b][level]) for level in PAPER_LEVELS}
            for a, b in (("fe", "levenshtein"), ("words", "fe"), ("words", "labels"))
        },
    }


def main() -> None:
    args = study_parser(__doc__).parse_args()
    with open_experiment(args) as experiment:
        study = Study(experiment, args.density)
        outcomes = {"phone": study.train(study.smoothed)}
        for level in THESIS_LEVELS[1:]:
            weight = outcomes["word"].error_scale if level in MIXED_LEVELS else None
            settings = replace(study.smoothed, level=level, word_weight=weight)
            outcomes[level] = study.train(settings, like=outcomes["phone"])
        experiment.report(
            study.compare(outcomes, "phone"),
            "Levels: change from ML",
            likeness=likeness(study, outcomes["word"].error_scale),
            prediction=prediction(study),
        )


if __name__ == "__main__":
    main()
