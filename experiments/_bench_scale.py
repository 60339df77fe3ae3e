"""The benchmark's sections on size: many hours, the thesis's model, a huge lattice and a large vocabulary."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _common import Experiment, open_experiment
from _timing import Row, Rows, timed, warm

from mbrjax.acoustic.model import AcousticModel
from mbrjax.arrays import offsets_of
from mbrjax.estimate.ebw import ebw_update
from mbrjax.estimate.ml import make_gmm
from mbrjax.language.kneser_ney import count_ngrams, kneser_ney
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.ngram import NgramModel
from mbrjax.lattice.lattice import Lattice, Marks
from mbrjax.recipes.models.decoding import decode_frames, ngram_decoder
from mbrjax.recipes.training.mbr import MbrTraining
from mbrjax.recipes.training.plans import Plans
from mbrjax.recipes.work.hosts import ALONE
from mbrjax.recipes.work.stages import Stages
from mbrjax.risk.batch import Example, plan_batches
from mbrjax.risk.examples import count_cells
from mbrjax.scoring.wer import ErrorCounts

FRAMES_AN_HOUR = 360_000
THESIS_STATES, THESIS_MIXTURE, THESIS_ARCS_A_SECOND = 4000, 16, 200
WORD_PHONES, RUN_FRAMES = 4, 3  # of every generated arc, and of each of its states on average


@contextmanager
def _scratch(experiment: Experiment) -> Iterator[Stages]:
    """Stages that are deleted afterwards, as plans take about 170 MB an hour."""
    with TemporaryDirectory(prefix="scratch-", dir=experiment.out) as folder:
        yield Stages(Path(folder))


def repeated(args: argparse.Namespace, times: int) -> Rows:
    """Plan the corpus's lattices so many times over, and pass over them once, as `run` does."""
    with open_experiment(args) as experiment, _scratch(experiment) as stages:
        pipeline, speech, config = experiment.pipeline, experiment.train, experiment.config
        trained = pipeline.ml(speech, config.ml)
        lattices = [pipeline.lattices(trained, speech, config.lattices)] * times
        scratch = replace(pipeline, stages=stages)
        training, planning = timed(lambda: scratch.mbr(trained, speech, lattices, config.mbr))
        plans = Plans(training.planning.folder, ALONE)
        stats, one_pass = timed(lambda: plans.statistics(trained.model.gmm, training.settings))
        return {
            f"{times} times the corpus: planning": planning | {"plans_mb": _folder_megabytes(training)},
            f"{times} times the corpus: one pass": one_pass
            | {"hours": int(stats.frames) / FRAMES_AN_HOUR, "risk": float(stats.risk_per_frame)},
        }


def _folder_megabytes(training: MbrTraining) -> int:
    return sum(path.stat().st_size for path in training.planning.folder.iterdir()) >> 20


def thesis_size(args: argparse.Namespace) -> Rows:
    """An hour of generated lattices under a model of the size in Gibson 2008; then one huge lattice."""
    rng = np.random.default_rng(0)
    with open_experiment(args) as experiment, _scratch(experiment) as stages:
        model, settings = _thesis_model(experiment.ml.model, rng), experiment.config.mbr
        hour = [
            _random_example(model, 1200, THESIS_ARCS_A_SECOND, rng) for _ in range(FRAMES_AN_HOUR // 1200)
        ]
        training, planning = timed(lambda: MbrTraining(stages, model, lambda *_: hour, settings, "generated"))
        plans = Plans(training.planning.folder, ALONE)
        one_pass = warm(lambda: plans.statistics(model.gmm, settings), repeats=1)
        stats = plans.statistics(model.gmm, settings)
        summary = next(plans.batches()).summary()
        update = warm(lambda: ebw_update(model.gmm, stats, settings), repeats=3)

        huge = replace(_random_example(model, 6000, 5000, rng), name="huge")
        (batch,), pruning = timed(lambda: list(plan_batches(model, [huge], settings)))
        stored = _folder_megabytes(training)
    sizes = {"arcs": huge.lattice.num_arcs, "cells": count_cells(huge.lattice), "kept": batch.summary().arcs}
    return {
        "thesis size, one hour: planning": planning | {"plans_mb": stored},
        "thesis size, one hour: one pass": one_pass | {"batch": summary._asdict()},
        "thesis size: update": update | {"gaussians": model.gmm.num_gaussians},
        "one huge lattice: pruning and planning": pruning | sizes,
    }


def _thesis_model(model: AcousticModel, rng: np.random.Generator) -> AcousticModel:
    """Keep the HMMs, and tie their steps at random to states of random Gaussians."""
    shape = THESIS_STATES * THESIS_MIXTURE, model.gmm.dim
    log_weight = np.full(shape[0], -np.log(THESIS_MIXTURE), np.float32)
    mean, variance = 0.3 * rng.standard_normal(shape, np.float32), np.ones(shape, np.float32)
    gmm = make_gmm(log_weight, mean, variance, np.arange(shape[0]) // THESIS_MIXTURE)
    states = model.hmms.states
    states = np.where(states < 0, -1, rng.integers(THESIS_STATES, size=states.shape)).astype(np.int32)
    return replace(model, gmm=gmm, hmms=replace(model.hmms, states=states))


def _random_example(
    model: AcousticModel, frames: int, arcs_a_second: int, rng: np.random.Generator
) -> Example:
    """Words between evenly spaced nodes. Unlike real ones they share no phones, which is the worst case."""
    span = WORD_PHONES * 3 * RUN_FRAMES
    slots = frames // span
    rivals = round(arcs_a_second * frames / 100 / slots)
    features = rng.standard_normal((slots * span, model.gmm.dim), np.float32)
    lattice, reference = (_random_lattice(model, slots, span, count, rng) for count in (rivals, 1))
    return Example(features, lattice, reference)


def _random_lattice(
    model: AcousticModel, slots: int, span: int, rivals: int, rng: np.random.Generator
) -> Lattice:
    hmms, arcs = model.hmms, slots * rivals
    phone = rng.choice(np.flatnonzero(~hmms.phones.is_silence), arcs * WORD_PHONES)
    left, right = rng.integers(len(hmms.hmm_of), size=(2, len(phone)))
    hmm = hmms.hmm_of[left, phone, right]
    step = np.tile(np.arange(3), len(phone))
    runs = WORD_PHONES * 3
    length = 1 + rng.multinomial(span - runs, np.full(runs, 1 / runs), arcs).ravel()
    columns = (
        *(offsets_of(np.full(arcs, WORD_PHONES)), phone, hmm, offsets_of(np.full(len(phone), 3))),
        *(step, hmms.states[np.repeat(hmm, 3), step], length),
    )
    src, zeros = np.repeat(np.arange(slots, dtype=np.int32), rivals), np.zeros(arcs, np.float32)
    return Lattice(
        node_frame=np.arange(slots + 1, dtype=np.int32) * span,
        src=src,
        dst=src + 1,
        word=np.zeros(arcs, np.int32),
        acoustic=zeros,
        lm=-rng.exponential(size=arcs).astype(np.float32),
        pronunciation=zeros,
        marks=Marks(*(column.astype(np.int32) for column in columns)),
    )


def large_vocabulary(args: argparse.Namespace) -> Rows:
    """Decode some test speech with a generated lexicon and trigram, in which the corpus's own are hidden."""
    rng = np.random.default_rng(0)
    with open_experiment(args) as experiment, _scratch(experiment) as stages:
        usual, test = experiment.ml, experiment.test
        speech = test.only(test.utterances[:: max(len(test.utterances) // 20, 1)])
        lexicon = _grown_lexicon(usual.lexicon, args.words, rng)
        real = [each.words or () for each in experiment.corpus.train]
        large = replace(usual, lexicon=lexicon, lm=_generated_trigram(lexicon, real, args.tokens, rng))
        parts = large.model.hmms, lexicon, large.lm, large.search
        _, building = timed(lambda: ngram_decoder(*parts, stages.folder))
        decoder, loading = timed(lambda: ngram_decoder(*parts, stages.folder))

        def decode(names: list[str]) -> dict[str, Lattice | None]:
            return {name: decode_frames(decoder, large.model.gmm, speech.features[name]) for name in names}

        decode(speech.ids[:1])
        lattices, decoding = timed(lambda: decode(speech.ids))
        errors = sum(experiment.errors(large, speech, lattices), ErrorCounts())
        seconds = sum(len(speech.features[name]) for name in speech.ids) * speech.front_end.frame_seconds
    sizes: Row = {"words": len(lexicon.words), "ngrams": large.lm.counts}
    return {
        "large vocabulary: building the graph": building | sizes,
        "large vocabulary: the graph from its cache": loading,
        "large vocabulary: decoding": decoding | {"speech_s": seconds, "wer": errors.wer},
    }


def _grown_lexicon(lexicon: Lexicon, size: int, rng: np.random.Generator) -> Lexicon:
    """Add words that begin like one real word and end like another."""
    real = [entry.phones for entry in lexicon.pronunciations if len(entry.phones) > 2]
    pairs = rng.integers(len(real), size=(max(size - len(lexicon.words), 0), 2))
    added = (
        Pronunciation(f"word{at}", real[a][: (len(real[a]) + 1) // 2] + real[b][len(real[b]) // 2 :])
        for at, (a, b) in enumerate(pairs.tolist())
    )
    return replace(lexicon, pronunciations=(*lexicon.pronunciations, *added))


def _generated_trigram(
    lexicon: Lexicon, real: list[tuple[str, ...]], tokens: int, rng: np.random.Generator
) -> NgramModel:
    """Estimate from real sentences, and from random ones whose words follow Zipf's law, real ones first."""
    frequency = count_ngrams(real, 1)
    ranked = np.array(sorted(lexicon.words, key=lambda word: -frequency[(word,)]), object)
    zipf = 1 / np.arange(1, len(ranked) + 1)
    random = ranked[rng.choice(len(ranked), (tokens // 20, 20), p=zipf / zipf.sum())]
    return kneser_ney(count_ngrams(chain(real * 10, random), 3), 3, lexicon.words)
