"""How well each error approximates the Levenshtein distance, and the models that it trains.

Gibson 2008, Tables 6.1 to 6.4, with the sampled Levenshtein risk and the pinched error beside them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from _common import open_experiment
from _correlations import Stretches, compare_correlations
from _criteria import Outcome, Study, study_parser

from mbrjax.settings.mbr import Error

APPROXIMATIONS: tuple[Error, ...] = ("snfe", "bae", "fe", "rnfe", "hnfe", "amsnfe")
WITHOUT_TIMES: tuple[Error, ...] = ("pinched", "levenshtein")  # both are exact on a single path
SMOOTHED: tuple[Error, ...] = ("snfe", "bae")
UNSMOOTHED_ITERATIONS = 3
SAMPLE_MINUTES = 60


def analyse_best_paths(study: Study) -> dict[str, Any]:
    """Tables 6.1 and 6.2."""
    sample = list(study.with_numerators(study.sample(SAMPLE_MINUTES)))
    stretches = Stretches(study.model, sample, study.experiment.config.search)
    counts = stretches.levenshtein("phone")
    true = np.array([count.errors for count in counts])
    approximate = {
        str(name): stretches.approximate(replace(study.smoothed, error=name)) for name in APPROXIMATIONS
    }
    by_kind = {}
    for kind in ("substitutions", "insertions", "deletions"):
        only = (true > 0) & (true == [getattr(count, kind) for count in counts])
        by_kind[kind] = {"stretches": int(only.sum()), "levenshtein": int(true[only].sum())} | {
            name: ratio(values[only], true[only]) for name, values in approximate.items() if only.any()
        }
    return {"by_kind": by_kind, "accuracy": compare_correlations(true, approximate)}


def ratio(approximate: np.ndarray, true: np.ndarray) -> dict[str, Any]:
    """Return the ratio of the totals, with a 95% interval from resampling the stretches."""
    taken = np.random.default_rng(0).integers(len(true), size=(2000, len(true)))
    interval = np.quantile(approximate[taken].sum(1) / true[taken].sum(1), [0.025, 0.975])
    return {"ratio": round(approximate.sum() / true.sum(), 2), "interval": interval.round(2).tolist()}


def resemblance(outcome: Outcome, true: Outcome) -> dict[str, float]:
    """Compare whole lattices' risk under the ML model, and the direction in which it pulls the means."""
    lengths = np.linalg.norm(outcome.slope) * np.linalg.norm(true.slope)
    return {
        "risk_ratio": round(outcome.risk[0] / max(true.risk[0], 1e-30), 3),
        "cosine": round(float(np.vdot(outcome.slope, true.slope) / max(lengths, 1e-30)), 3),
    }


def main() -> None:
    args = study_parser(__doc__).parse_args()
    with open_experiment(args) as experiment:
        study, unsmoothed, smoothed = Study(experiment, args.density), dict[str, Outcome](), {}
        for error in (*WITHOUT_TIMES, *APPROXIMATIONS):
            settings = replace(study.smoothed, error=error)
            unsmoothed[error] = study.train(replace(settings, tau=0.0, iterations=UNSMOOTHED_ITERATIONS))
            if error in SMOOTHED:
                smoothed[f"{error}, smoothed"] = study.train(settings)
        experiment.report(
            study.compare(unsmoothed, "snfe") | study.compare(smoothed, "snfe, smoothed"),
            "Error approximations: change from ML",
            best_paths=analyse_best_paths(study),
            lattices={name: resemblance(own, unsmoothed["levenshtein"]) for name, own in unsmoothed.items()},
        )


if __name__ == "__main__":
    main()
