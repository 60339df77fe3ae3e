"""Acoustic model interpolation and mixture reduction (Fraga da Silva 2014, Tables 8.1, 8.8 and 8.9).

The sources are groups of training speakers, and then single speakers. Every system rescores the pooled
model's test lattices, and the two that matter most also decode afresh. No setting is tuned.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from _common import Experiment, compare, make_parser, open_experiment

from mbrjax.acoustic.gmm import Gmm
from mbrjax.estimate.interpolation import (
    aligned_scores,
    fit_weights,
    interpolate_gmms,
    select_model,
    train_weighted,
)
from mbrjax.estimate.ml import AlignedFrames
from mbrjax.estimate.reduction import background_gmm, reduce_gmm
from mbrjax.formats.text import read_table
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.given.interpolate import AlignedSpeech, Sources, align_speech
from mbrjax.recipes.models.decoding import decoded_path
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.interpolation import ComponentSettings, ReductionSettings

KL_SAMPLES = 100_000
CLUSTERINGS: dict[str, dict[str, Any]] = {
    "no EM": {"clustering": "none"},
    "hard": {"clustering": "hard"},
    "soft 1": {"sharpness": 1},
    "soft 10": {"sharpness": 10},
}
REDUCTIONS = {
    f"{start}, {name}": ReductionSettings(start, **clustering)
    for start in ("split", "prune", "runnalls")
    for name, clustering in CLUSTERINGS.items()
    if (start, name) != ("split", "no EM")
}

logger = logging.getLogger("mbrjax.experiments")


class Speaker:
    """A test speaker's true alignments, lattices and recognised states."""

    def __init__(self, truth: AlignedSpeech, lattices: Mapping[str, Lattice], experiment: Experiment) -> None:
        self.truth, self.speech, pooled = truth, truth.speech, experiment.ml
        self.lattices = {name: lattices[name] for name in self.speech.ids if name in lattices}
        self.heard = [
            (self.speech.features[name], decoded_path(each, pooled.search).frame_states())
            for name, each in self.lattices.items()
        ]
        self.rescorer = Rescorer(self.lattices, self.speech.features, pooled.model.gmm)

    def rescore(self, gmms: Sequence[Gmm], weights: np.ndarray) -> tuple[dict[str, Lattice], np.ndarray]:
        """Return the lattices under a mixture, and its log-likelihoods of the true alignments' frames."""
        log_weights = np.log(weights + 1e-300)
        pairs = np.logaddexp.reduce(np.column_stack([*map(self.rescorer.score, gmms)]) + log_weights, axis=1)
        truth = np.logaddexp.reduce(aligned_scores(gmms, self.truth) + log_weights, axis=1)
        return self.rescorer.with_scores(pairs), truth


class Comparison:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.pooled, test = experiment, experiment.ml, experiment.test
        lattices = experiment.pipeline.decode(self.pooled, test, "test decoding")
        truth = align_speech(experiment.pipeline, self.pooled, test)
        self.speakers = {name: Speaker(own, lattices, experiment) for name, own in truth.grouped().items()}
        self.errors: dict[str, list[ErrorCounts]] = {}
        self.systems: dict[str, dict[str, Any]] = {}
        self.weights: dict[str, Any] = {}
        self.add("pooled", dict.fromkeys(self.speakers, self.pooled.model.gmm))

    def add(
        self, name: str, models: Mapping[str, Gmm | tuple[Sequence[Gmm], np.ndarray]], **more: Any
    ) -> None:
        """Score a system, which gives each speaker a GMM or several with their weights."""
        mixtures = {key: ([own], np.ones(1)) if isinstance(own, Gmm) else own for key, own in models.items()}
        lattices, scores = zip(
            *(self.speakers[key].rescore(*own) for key, own in mixtures.items()), strict=True
        )
        more["log_likelihood"] = round(float(np.concatenate(scores).mean()), 3)
        more["gaussians"] = max(sum(gmm.num_gaussians for gmm in gmms) for gmms, _ in mixtures.values())
        self._record(name, {key: each for own in lattices for key, each in own.items()}, more)

    def decode(self, name: str, gmms: Mapping[str, Gmm]) -> None:
        lattices: dict[str, Lattice] = {}
        for speaker, gmm in gmms.items():
            recogniser = replace(self.pooled, model=replace(self.pooled.model, gmm=gmm))
            own = [each for each in self.experiment.test.utterances if each.speaker == speaker]
            lattices |= self.experiment.pipeline.decode(
                recogniser, self.experiment.test.only(own), "test decoding"
            )
        self._record(name, lattices, {})

    def _record(self, name: str, lattices: Mapping[str, Lattice], more: dict[str, Any]) -> None:
        self.errors[name] = self.experiment.errors(self.pooled, self.experiment.test, lattices)
        self.systems[name] = compare(self.errors["pooled"], self.errors[name]) | more
        if (whole := name.replace(", reduced", "")) != name:
            self.systems[name]["from_unreduced"] = compare(self.errors[whole], self.errors[name])
        logger.info("%s: %s", name, self.systems[name])

    def on_the_fly(
        self, name: str, sources: Sources, reduction: ReductionSettings | None = None, *, decode: bool = False
    ) -> None:
        gmms = [model.gmm for model in sources.models]
        weights = {key: fit_weights(gmms, own.heard) for key, own in self.speakers.items()}
        self.weights[name] = {
            key: dict(zip(sources.names, own.round(3), strict=True)) for key, own in weights.items()
        }
        self.add(name, {key: (gmms, own) for key, own in weights.items()})
        if reduction:
            sizes = self.pooled.model.gmm.sizes
            reduced = {
                key: reduce_gmm(interpolate_gmms(gmms, own), sizes, reduction) for key, own in weights.items()
            }
            self.add(f"{name}, reduced", reduced)
            if decode:
                self.decode(
                    f"{name} (decoded)", {key: interpolate_gmms(gmms, own) for key, own in weights.items()}
                )
                self.decode(f"{name}, reduced (decoded)", reduced)

    def by_selection(self, sources: Sources) -> None:
        """The speakers who select a source are one target, with one set of weights."""
        gmms = [model.gmm for model in sources.models]
        backgrounds = list(map(background_gmm, gmms, sources.state_counts))
        chosen = {
            key: select_model(backgrounds, [own.rescorer.features]) for key, own in self.speakers.items()
        }
        self.weights["selected"] = {key: sources.names[index] for key, index in chosen.items()}
        self.add("groups: selection", {key: gmms[index] for key, index in chosen.items()})
        targets: dict[int, list[AlignedFrames]] = defaultdict(list)
        for key, index in chosen.items():
            targets[index] += self.speakers[key].heard
        weights = {index: fit_weights(gmms, heard) for index, heard in targets.items()}
        self.add("groups: EM weights", {key: (gmms, weights[index]) for key, index in chosen.items()})
        base, passes = self.pooled.model.gmm, ComponentSettings.passes
        retrained = {
            index: train_weighted(base, sources.speech, own, passes) for index, own in weights.items()
        }
        self.add("groups: data weighting", {key: retrained[index] for key, index in chosen.items()})

    def reductions(self, sources: Sources) -> None:
        """Reduce the equal mixture in every way. KL is sampled, with states as common as in training."""
        gmms, rng = [model.gmm for model in sources.models], np.random.default_rng(0)
        whole = interpolate_gmms(gmms, sources.weights())
        self.add("groups: equal weights", dict.fromkeys(self.speakers, (gmms, sources.weights())))
        mass = (
            np.exp(np.asarray(whole.log_weight, float)) * np.sum(sources.state_counts, axis=0)[whole.state_of]
        )
        drawn = rng.choice(len(mass), KL_SAMPLES, p=mass / mass.sum())
        points = rng.normal(np.asarray(whole.mean)[drawn], np.sqrt(whole.variance)[drawn])
        for name, settings in REDUCTIONS.items():
            reduced = reduce_gmm(whole, self.pooled.model.gmm.sizes, settings)
            before, after = aligned_scores([whole, reduced], [(points, whole.state_of[drawn])]).mean(
                0, dtype=float
            )
            self.add(
                f"equal weights: {name}", dict.fromkeys(self.speakers, reduced), kl=round(before - after, 4)
            )


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--groups", type=Path, metavar="FILE", help="each speaker's; default: train/spk2gender"
    )
    args = parser.parse_args(argv)
    with open_experiment(args) as experiment:
        comparison, pooled = Comparison(experiment), experiment.ml
        aligned = align_speech(experiment.pipeline, pooled, experiment.train)
        if (table := args.groups or args.corpus / "train" / "spk2gender").is_file() or args.groups:
            groups = aligned.grouped(read_table(table))
        else:
            logger.warning("there is no table of groups, so the speakers are dealt into two")
            groups = aligned.grouped(
                {each: "ab"[at % 2] for at, each in enumerate(sorted(aligned.speech.moments))}
            )
        sources = Sources.train(pooled, groups, ComponentSettings())
        comparison.on_the_fly("groups: on the fly", sources, ReductionSettings(), decode=True)
        comparison.by_selection(sources)
        for method in ("map", "ml"):
            comparison.on_the_fly(
                f"groups, {method}: on the fly", Sources.train(pooled, groups, ComponentSettings(method))
            )
        speakers = Sources.train(pooled, aligned.grouped(), ComponentSettings())
        comparison.on_the_fly("speakers: on the fly", speakers, ReductionSettings("split"))
        comparison.reductions(sources)
        experiment.report(comparison.systems, "Against the pooled model", weights=comparison.weights)


if __name__ == "__main__":
    main()
