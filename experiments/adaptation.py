"""Confidence-driven MLLR and MBRLR (Gibson 2008, chapter 8), and supervised adaptation by amount of speech.

Every system rescores the lattices of the unadapted first pass. If interrupted, it reports what is done.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from _adaptation_plot import CURVE, THRESHOLDS, plot
from _common import Experiment, compare, make_parser, open_experiment
from _confidence import LEARNT_LEVEL, LEVELS, MEASURES, Evidence, detection_errors, learn_confidence

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.formats.native import read_value, write_value
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.held_out import split_speakers
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.run.pipeline import LM_ORDER, Speech
from mbrjax.recipes.run.speakers import make_adapter, recordings_of
from mbrjax.recipes.training.adaptation import UNADAPTED
from mbrjax.recipes.work.stages import Skipped
from mbrjax.risk.batch import Example
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.adapt import AdaptSettings

THESIS = AdaptSettings("mllr", from_mllr=False, passes=1, classes=2, min_frames=1000.0, tau=0.0)
SUPERVISED = AdaptSettings(passes=1, classes=8)
TAUS = (0.05, 0.1, 1.0)
SECONDS = (10, 40, 160)  # of supervision
TRIAL_STRIDE = 4  # the trial system is trained on one utterance in this many

Errors = list[ErrorCounts]  # by test utterance
Transforms = Mapping[str, SpeakerTransform]

logger = logging.getLogger("mbrjax.experiments")


class FirstPass:
    """A recognised set: its examples by speaker, and each utterance's confidences."""

    def __init__(self, experiment: Experiment, recogniser: Recogniser, speech: Speech, name: str) -> None:
        self.lattices = experiment.pipeline.decode(recogniser, speech, name)
        adapter = make_adapter(
            recogniser, replace(experiment.config.adapt, method="mbrlr", confidence="none")
        )
        self.recordings = recordings_of(speech, recogniser.lexicon)
        unheard, skipped = replace(self.recordings, transcripts={}), defaultdict[str, list[str]](list)
        made = {s: adapter.examples(unheard, s, self.lattices, UNADAPTED, skipped) for s in unheard.speakers}
        self.examples = {speaker: own for speaker, own in made.items() if own}
        self.evidence, model = {}, recogniser.model
        for each in (each for own in self.examples.values() for each in own):
            truth = adapter.aligner.align(model.gmm, each.features, self.recordings.transcripts[each.name])
            self.evidence[each.name] = Evidence.of(each, truth, model.hmms, adapter.acoustic_scale)


class Study:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.ml = experiment, experiment.ml
        self.first = FirstPass(experiment, self.ml, experiment.test, "test decoding")
        self.rescorers = {
            speaker: Rescorer(
                {each.name: self.first.lattices[each.name] for each in own},
                experiment.test.features,
                self.ml.model.gmm,
            )
            for speaker, own in self.first.examples.items()
        }
        self.errors = {"unadapted": self.rescore({})}

    def rescore(self, transforms: Transforms) -> Errors:
        lattices: dict[str, Lattice] = {}
        for speaker, rescorer in self.rescorers.items():
            transform = transforms.get(speaker, UNADAPTED)
            adapted = transform.adapt_gmm(self.ml.model.gmm), transform.adapt_features(rescorer.features)
            lattices |= rescorer.with_scores(rescorer.score(*adapted))
        return self.experiment.errors(self.ml, self.experiment.test, lattices)

    def record(
        self, name: str, inputs: object, systems: Callable[[], Iterator[tuple[str, Transforms]]]
    ) -> None:
        """Keep the errors of each system, under `name` and its suffix, as a stage."""

        def build(folder: Path, skipped: Skipped) -> None:
            write_value(
                folder / "errors.mbrjax", "errors", {key: self.rescore(own) for key, own in systems()}
            )

        key = (
            self.first.lattices.path.parent.name,
            self.first.recordings.transcripts,
            self.experiment.config.adapt,
            inputs,
        )
        stage = self.experiment.pipeline.stages.run("adapted system", key, build, announce=False)
        for suffix, errors in read_value(stage.folder / "errors.mbrjax", "errors", dict[str, Errors]).items():
            self.errors[name + suffix] = errors
        logger.info("%s: done", name)

    def unsupervised(
        self,
        name: str,
        measure: str = "",
        threshold: float | None = None,
        curve: Sequence[int] = (),
        **changes: Any,
    ) -> None:
        """With no threshold, a measure's confidences are weights. `curve` has iterations to score."""
        settings = replace(THESIS, iterations=max(curve, default=None), **changes)
        weights = {}
        for utterance, evidence in self.first.evidence.items() if measure else ():
            confidence = evidence.confidence.get((measure, settings.level), np.zeros(len(evidence.features)))
            weights[utterance] = confidence if threshold is None else 1.0 * (confidence >= threshold)

        def example(each: Example) -> Example:
            lattice = each.lattice if settings.method == "mbrlr" else each.reference
            return replace(each, lattice=lattice, confidence=weights.get(each.name))

        def systems() -> Iterator[tuple[str, Transforms]]:
            means = make_adapter(self.ml, settings).means
            for state in means.iterate(means.plan(map(example, own) for own in self.first.examples.values())):
                if state.step in (curve or [len(means.schedule)]):
                    transforms = {s: means.transform(state, at) for at, s in enumerate(self.first.examples)}
                    yield f", {state.step} iterations" if curve else "", transforms

        self.record(name, (settings, weights, curve), systems)

    def supervised(self) -> dict[str, Any]:
        """Adapt on the start of the first half of each speaker's speech, and score the second half."""
        speech, results = self.first.recordings, dict[str, Any]()
        halves = {speaker: own[: len(own) // 2] for speaker, own in speech.speakers.items()}
        heard = {name for own in halves.values() for name in own}
        scored = [at for at, name in enumerate(self.experiment.test.ids) if name not in heard]
        baseline = [self.errors["unadapted"][at] for at in scored]
        elapsed = {
            s: np.cumsum([len(speech.features[n]) * speech.frame_seconds for n in own])
            for s, own in halves.items()
        }
        for seconds in SECONDS:
            counts = {s: int(abs(elapsed[s] - seconds).argmin()) + 1 for s in halves if halves[s]}
            some = replace(speech, speakers={s: halves[s][:count] for s, count in counts.items()})
            row = results[str(seconds)] = {
                "seconds": round(np.mean([elapsed[s][n - 1] for s, n in counts.items()]), 1)
            }
            for method in "cmllr", "mllr", "map", "mbrlr":
                adapter = make_adapter(self.ml, replace(SUPERVISED, method=method))

                def systems(adapter: Any = adapter, some: Any = some) -> Iterator[tuple[str, Transforms]]:
                    yield (
                        "",
                        adapter.adapt(
                            self.experiment.pipeline.stages, some, self.first.lattices, resumable=False
                        ),
                    )

                self.record(
                    name := f"supervised {method}, {seconds} s", (adapter.settings, some.speakers), systems
                )
                errors = self.errors.pop(name)
                row[method] = compare(baseline, [errors[at] for at in scored])
        return {"unadapted": sum(baseline, ErrorCounts()).as_dict(), "amounts": results}

    def learn(self) -> list[str]:
        """Learn a confidence on speakers that a small trial system and its LM have not met.

        It is given the values of the usual one, rank for rank, so that a threshold keeps as many frames.
        """
        experiment, pipeline = self.experiment, self.experiment.pipeline
        if (split := split_speakers(experiment.corpus.train, experiment.config.tuning)) is None:
            return []
        quick = replace(experiment.config.ml, monophone_iterations=6, trees=1, passes=3)
        model = pipeline.ml(experiment.train.only(split.kept[::TRIAL_STRIDE]), quick).model
        trial = replace(
            self.ml, model=model, lm=pipeline.language_model(split.kept, min(self.ml.lm.order, LM_ORDER))
        )
        held = FirstPass(experiment, trial, experiment.train.only(split.scored[::2]), "held-out decoding")
        predict = learn_confidence(held.evidence.values())
        test = list(self.first.evidence.values())
        learnt = [predict(evidence) for evidence in test]
        ranked = np.sort(np.concatenate(learnt))
        usual = np.sort(np.concatenate([evidence.confidence["max", LEARNT_LEVEL] for evidence in test]))
        for evidence, own in zip(test, learnt, strict=True):
            evidence.confidence["learnt", LEARNT_LEVEL] = usual[np.searchsorted(ranked, own)]
        return sorted(held.examples)

    def detection(self) -> dict[str, Any]:
        known = [
            each.confidence for each in self.first.evidence.values() if ("ideal", "word") in each.confidence
        ]
        joined = {key: np.concatenate([each[key] for each in known]) for key in known[0]}
        return {
            f"{measure} {level}": detection_errors(confidence, joined["ideal", level])
            for (measure, level), confidence in joined.items()
            if measure in (*MEASURES, "learnt")
        }


def chapter_8(study: Study, is_learnt: bool) -> None:
    """The main comparisons come first, and MBRLR's costly variants last."""
    run, learnt = study.unsupervised, THRESHOLDS[-1:] if is_learnt else ()
    run("MBRLR phone", method="mbrlr")
    run("MBRLR phone, weighted", "max", method="mbrlr")
    run("MBRLR phone, ideal", "ideal", curve=CURVE, method="mbrlr")
    run("MBRLR phone, threshold 0.9", "max", 0.9, method="mbrlr")
    for threshold in learnt:
        run(f"MLLR learnt, threshold {threshold}", "learnt", threshold)
        run(f"MBRLR learnt, threshold {threshold}", "learnt", threshold, method="mbrlr")
    for level in LEVELS:
        run(f"MLLR {level}, weighted", "max", level=level)
        run(f"MLLR {level}, ideal", "ideal", level=level)
    for threshold in THRESHOLDS:
        run(f"MLLR phone, threshold {threshold}", "max", threshold)
    for tau in reversed(TAUS):
        run(f"MBRLR phone, threshold 0.9, tau {tau}", "max", 0.9, method="mbrlr", tau=tau)
    for threshold in THRESHOLDS:
        for level in LEVELS:
            run(f"MLLR {level}, threshold {threshold}", "max", threshold, level=level)
        run(f"MBRLR phone, threshold {threshold}", "max", threshold, method="mbrlr")
    for level in "word", "state":
        run(f"MBRLR {level}", method="mbrlr", level=level)
        run(f"MBRLR {level}, weighted", "max", method="mbrlr", level=level)
        run(f"MBRLR {level}, ideal", "ideal", curve=CURVE, method="mbrlr", level=level)


def report(study: Study, **more: Any) -> None:
    systems, errors = dict[str, dict[str, Any]](), study.errors
    for name, own in errors.items():
        against_mllr = compare(errors["MLLR"], own)
        systems[name] = compare(errors["unadapted"], own) | {
            "oracle": "ideal" in name,
            "against_mllr": {key: against_mllr[key] for key in ("change", "interval")},
        }
    study.experiment.report(systems, "Unsupervised adaptation; the ideal confidence is an oracle", **more)
    wer = {name: system["wer"] for name, system in systems.items()}
    plot(study.experiment.out / "chapter-8.png", wer, more["detection"], more["supervised"])


def main() -> None:
    with open_experiment(make_parser(__doc__).parse_args()) as experiment:
        study = Study(experiment)
        held_out = study.learn()
        more = {"detection": study.detection(), "supervised": study.supervised(), "held_out": held_out}
        study.unsupervised("MLLR")
        try:
            chapter_8(study, bool(held_out))
        except KeyboardInterrupt:
            report(study, complete=False, **more)
            raise
        report(study, complete=True, **more)


if __name__ == "__main__":
    main()
