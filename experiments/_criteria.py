"""What the comparisons of criteria share: fixed lattices, training on them, and scoring by rescoring."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _common import Experiment, compare, make_parser
from jaxtyping import Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.cli.numbers import positive
from mbrjax.estimate.ebw import ebw_update
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.merge import merge_reference
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.prune import prune
from mbrjax.padding import pad_like
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.training.plans import sum_statistics
from mbrjax.recipes.work.stages import Skipped, Stage
from mbrjax.risk.accumulate import MbrStatistics
from mbrjax.risk.batch import Batch, Example, plan_batches
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.search.aligner import Aligner
from mbrjax.settings.mbr import PLAN_SETTINGS, MbrSettings

SMOOTHED_TAU, SMOOTHED_ITERATIONS = 50.0, 4
NUMERATOR_BEAM = 4.0
KIND = "training-lattices"

logger = logging.getLogger("mbrjax.experiments")


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = make_parser(description)
    parser.add_argument("--density", type=positive, default=100.0, help="arcs a second, in training")
    return parser


@dataclass(frozen=True, eq=False)
class Outcome:
    gmm: Gmm
    risk: tuple[float, ...]  # per frame, before each update
    error_scale: float
    slope: Float[np.ndarray, "gaussians dim"]  # the first update's pull on the means, in standard deviations


class Study:
    """Trains from the ML model on one set of lattices, and scores on the ML system's test lattices."""

    def __init__(self, experiment: Experiment, density: float) -> None:
        self.experiment, self.density, self.stages = experiment, density, experiment.pipeline.stages
        self.model, settings = experiment.ml.model, experiment.config.mbr
        self.smoothed = replace(
            settings,
            criterion="mbr",
            error="snfe",
            level="phone",
            prior="ml",
            tau=SMOOTHED_TAU,
            iterations=settings.iterations or SMOOTHED_ITERATIONS,
        )
        self._plan: tuple[list[Any], list[Batch], MbrStatistics] | None = None

    @cached_property
    def _lattices(self) -> Stage:
        experiment, settings = self.experiment, self.experiment.config.lattices
        trained = experiment.pipeline.ml(experiment.train, experiment.config.ml)
        dense = experiment.pipeline.lattices(trained, experiment.train, settings)
        arcs_per_frame = self.density * experiment.train.front_end.frame_seconds

        def thin(made: TrainingLattices) -> TrainingLattices:
            scores = arc_scores(made.lattice, 1 / settings.lm_weight)
            lattice = prune(made.lattice, scores, max_arcs=round(arcs_per_frame * made.lattice.num_frames))
            return replace(made, lattice=merge_reference(lattice, made.reference))

        def build(folder: Path, _: Skipped) -> None:
            source = Archive(dense.folder / "lattices.mbrjax", KIND, TrainingLattices)
            write_archive(folder / "lattices.mbrjax", KIND, ((name, thin(source[name])) for name in source))

        return self.stages.run("pruning", (dense.key, self.density), build)

    @cached_property
    def examples(self) -> list[Example]:
        features = self.experiment.train.features
        archive = Archive(self._lattices.folder / "lattices.mbrjax", KIND, TrainingLattices)
        return [
            Example(features[name], own.lattice, own.reference, name=name) for name, own in archive.items()
        ]

    def sample(self, minutes: float) -> list[Example]:
        """Return about so much of the training speech, evenly spread."""
        frames = sum(len(each.features) for each in self.examples)
        step = frames * self.experiment.train.front_end.frame_seconds / (60 * minutes)
        return self.examples[:: max(1, round(step))]

    def with_numerators(self, examples: Sequence[Example]) -> Iterator[Example]:
        """Add the transcripts' other alignments, which AMSNFE needs."""

        def build(folder: Path, _: Skipped) -> None:
            aligner = Aligner(self.model.hmms, self.experiment.corpus.lexicon)

            def align(each: Example) -> tuple[str, Lattice]:
                found = aligner.lattice(self.model.gmm, each.features, each.reference.words, NUMERATOR_BEAM)
                return each.name, merge_reference(found or each.reference, each.reference)

            write_archive(folder / "lattices.mbrjax", "lattices", map(align, self.examples))

        stage = self.stages.run("numerator lattices", (self._lattices.key, NUMERATOR_BEAM), build)
        numerators = Archive(stage.folder / "lattices.mbrjax", "lattices", Lattice)
        return (replace(each, numerator=numerators[each.name]) for each in examples)

    def train(self, settings: MbrSettings, *, like: Outcome | None = None) -> Outcome:
        """Errors are scaled so that the first risk is that of `like`. No update is ever redone."""
        target = like.risk[0] if like else None

        def build(folder: Path, _: Skipped) -> None:
            batches, stats = self._planned(settings)
            gmm, risks = self.model.gmm, [float(stats.risk_per_frame)]
            scale = target / risks[0] if target and risks[0] else 1.0
            slope = np.asarray(stats.signed.first) / np.sqrt(np.asarray(gmm.variance))
            stats = stats.replace(signed=stats.signed.scaled(scale), denominator=scale * stats.denominator)
            gmm = ebw_update(gmm, stats, settings)
            for iteration in range(1, settings.iterations or 0):
                seeded = replace(settings, error_scale=scale, seed=settings.seed + iteration)
                stats = sum_statistics(gmm, batches, seeded)
                gmm, risks = ebw_update(gmm, stats, settings), [*risks, float(stats.risk_per_frame)]
            if stats.failures:
                logger.warning("%d utterances were left out: forward-backward failed", stats.failures)
            outcome = Outcome(jax.device_get(gmm), tuple(risks), scale, slope)
            write_value(folder / "outcome.mbrjax", "outcome", outcome)

        name = f"{settings.level} {settings.error} tau {settings.tau:g}"
        stage = self.stages.run(name, (self._lattices.key, settings, target), build)
        return read_value(stage.folder / "outcome.mbrjax", "outcome", Outcome)

    def _planned(self, settings: MbrSettings) -> tuple[list[Batch], MbrStatistics]:
        """Return the batches, and the ML model's statistics. Only the latest plan is kept."""
        key = [getattr(settings, name) for name in PLAN_SETTINGS]
        if self._plan is None or self._plan[0] != key:
            self._plan = None
            examples = self.with_numerators(self.examples) if settings.error == "amsnfe" else self.examples
            batches = list(plan_batches(self.model, examples, settings))
            for index, batch in enumerate(batches):
                batches[index] = jax.device_put(pad_like(batch, batches[-1]))
            stats = sum_statistics(self.model.gmm, batches, replace(settings, error_scale=1.0))
            self._plan = key, batches, stats
        return self._plan[1:]

    @cached_property
    def _test(self) -> Rescorer:
        experiment = self.experiment
        lattices = experiment.pipeline.decode(experiment.ml, experiment.test, "test decoding")
        return Rescorer(lattices, experiment.test.features, self.model.gmm)

    def test_errors(self, gmm: Gmm) -> list[ErrorCounts]:
        return self.experiment.errors(self.experiment.ml, self.experiment.test, self._test.rescore(gmm))

    def compare(self, outcomes: dict[str, Outcome], rival: str) -> dict[str, dict[str, Any]]:
        """Return results.json's systems: each one's change from ML, and from the system named `rival`."""
        ml = self.test_errors(self.model.gmm)
        errors = {name: self.test_errors(outcome.gmm) for name, outcome in outcomes.items()}
        systems = {"ml": compare(ml, ml)}
        for name, outcome in outcomes.items():
            against = compare(errors[rival], errors[name])
            systems[name] = compare(ml, errors[name]) | {
                "against": {"system": rival, "change": against["change"], "interval": against["interval"]},
                "risk": list(outcome.risk),
                "error_scale": round(outcome.error_scale, 3),
            }
        return systems
