"""What the experiments share: flags, a corpus and its cached stages, paired scores, and a chart."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mbrjax.cli.options import add_settings, read_settings
from mbrjax.cli.process import logging_to_stderr
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.native import write_json
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.corpus.corpus import Corpus, load_corpus
from mbrjax.recipes.corpus.words import reference_words
from mbrjax.recipes.models.decoding import best_words
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.run.results import stage_results
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.stages import open_output
from mbrjax.scoring.significance import paired_interval
from mbrjax.scoring.wer import ErrorCounts, count_errors


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--corpus", type=Path, required=True, metavar="DIR")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="its stages are reused")
    add_settings(parser)
    return parser


@dataclass(frozen=True, eq=False)
class Experiment:
    """Its stages are those of `mbrjax run` with the same settings."""

    corpus: Corpus
    config: Config
    pipeline: Pipeline
    out: Path

    @cached_property
    def train(self) -> Speech:
        features = self.config.features
        front_end = FrontEnd(replace(features, sample_rate=features.sample_rate or self.corpus.sample_rate))
        return self.pipeline.features(self.corpus.train, front_end)

    @cached_property
    def test(self) -> Speech:
        return self.pipeline.features(self.corpus.test, self.train.front_end, "test features")

    @cached_property
    def ml(self) -> Recogniser:
        """The ML system of all the training speech, with the corpus's LM."""
        model = self.pipeline.ml(self.train, self.config.ml).model
        lm = self.corpus.lm or self.pipeline.language_model(self.corpus.train)
        return Recogniser(self.train.front_end, model, self.corpus.lexicon, lm, self.config.search)

    def errors(
        self, recogniser: Recogniser, speech: Speech, lattices: Mapping[str, Lattice | None]
    ) -> list[ErrorCounts]:
        """Return the errors of each utterance's best path. One with no lattice is all deletions."""
        return [
            count_errors(
                reference_words(self.corpus.lexicon, each.words or ()),
                best_words(recogniser, lattice) if (lattice := lattices.get(each.id)) else [],
            )
            for each in speech.utterances
        ]

    def report(self, systems: Mapping[str, dict[str, Any]], title: str, **more: Any) -> None:
        """Write results.json, and results.png with the changes that `compare` found."""
        import matplotlib.figure

        write_json(
            self.out / "results.json", {"systems": systems, **more} | stage_results(self.pipeline.stages)
        )
        figure = matplotlib.figure.Figure((8, 1.5 + 0.3 * len(systems)), layout="constrained")
        axes = figure.subplots()
        for row, system in enumerate(systems.values()):
            axes.plot(system["interval"], [row, row], "C0-", [system["change"]], [row], "C0o")
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set_yticks(range(len(systems)), [f"{name} ({own['wer']:.2f})" for name, own in systems.items()])
        axes.set(xlabel="change in WER, with its 95% interval", ylim=(len(systems) - 0.5, -0.5))
        figure.suptitle(title)
        figure.savefig(self.out / "results.png")


def compare(baseline: list[ErrorCounts], errors: list[ErrorCounts]) -> dict[str, Any]:
    """Return a system's errors, and its change in WER from the baseline with a paired 95% interval."""
    found = paired_interval(baseline, errors)
    change = {"change": round(found.change, 2), "interval": [round(found.low, 2), round(found.high, 2)]}
    return sum(errors, ErrorCounts()).as_dict() | change


@contextmanager
def open_experiment(args: argparse.Namespace) -> Iterator[Experiment]:
    config = read_settings(args)
    with logging_to_stderr(quiet=False), open_output(args.out) as stages:
        corpus = load_corpus(args.corpus, max_skipped=config.data.max_skipped)
        yield Experiment(corpus, config, Pipeline(stages, corpus.lexicon, config.data), args.out)
