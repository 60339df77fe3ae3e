"""The stages of code breaking: from speech to pinched lattices, classifiers and revised words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mbrjax.acoustic.likelihood import score_frames
from mbrjax.lattice.confusions import Confusion, Pair, with_rivals
from mbrjax.lattice.paths import best_path
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.training.code_breaker import (
    CodeBreaker,
    Opinions,
    Pinched,
    pinch_utterance,
    without_fillers,
)
from mbrjax.recipes.training.code_diagnostics import Diagnostics, truth_ids
from mbrjax.recipes.training.mbr import MbrTraining
from mbrjax.recipes.training.pair_training import WordModels, choose_pairs, train_code_breaker
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.hosts import Hosts
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped
from mbrjax.risk.batch import Example
from mbrjax.search.marking import Marker


def pinch_best_paths(pipeline: Pipeline, recogniser: Recogniser, speech: Speech) -> list[Pinched]:
    """Decode, and pinch against the best paths. No transcript is read."""
    lattices = pipeline.decode(recogniser, speech, "test decoding")
    return [
        pinch_utterance(recogniser, *entry) for entry in track(lattices.items(), "pinching", len(lattices))
    ]


def pinch_transcripts(
    pipeline: Pipeline, recogniser: Recogniser, speech: Speech, *, decode: bool = True
) -> list[Pinched]:
    """Align the transcripts, and pinch the lattices against them. Without `decode` no word has a rival."""
    alignments = pipeline.align(recogniser.model, speech)
    lattices = pipeline.decode(recogniser, speech, "test decoding") if decode else alignments
    return [
        pinch_utterance(recogniser, name, lattices.get(name, alignment), alignment)
        for name, alignment in track(alignments.items(), "pinching", len(alignments))
    ]


def train_second_pass(
    pipeline: Pipeline, recogniser: Recogniser, speech: Speech, config: Config, target: Speech | None = None
) -> tuple[Recogniser, CodeBreaker]:
    """Return the first pass, changed only by pinched-lattice MMI, and classifiers for it.

    The pairs are those that are confused in `target`, which needs no transcripts, or else in `speech`.
    """
    settings = config.codebreak
    decode = target is None or settings.is_matched or settings.pinched_mmi > 0
    training = pinch_transcripts(pipeline, recogniser, speech, decode=decode)
    counted = pinch_best_paths(pipeline, recogniser, target) if target else training
    pairs = choose_pairs(counted, recogniser.lexicon, settings)
    if settings.pinched_mmi and pairs:
        recogniser = pinched_mmi(pipeline, recogniser, speech, training, pairs, config)
        training = pinch_transcripts(pipeline, recogniser, speech, decode=settings.is_matched)
    models = WordModels(training, speech.features, recogniser.model.hmms.phones, settings)
    return recogniser, train_code_breaker(models, pairs, recogniser.lexicon, settings)


def pinched_example(
    marker: Marker,
    scores: np.ndarray,
    features: np.ndarray,
    pinched: Pinched,
    confusions: Sequence[Confusion],
) -> Example:
    """Return the transcript against its pruned pinched lattice, with the words' boundaries fixed."""
    lattice, numerator = (marker.mark(with_rivals(pinched.path, kept), scores) for kept in (confusions, ()))
    return Example(features, lattice, best_path(numerator, 1.0), numerator=numerator, name=pinched.name)


def pinched_mmi(
    pipeline: Pipeline,
    recogniser: Recogniser,
    speech: Speech,
    training: Sequence[Pinched],
    pairs: Sequence[Pair],
    config: Config,
) -> Recogniser:
    """Train the first pass's model by MMI, with only these pairs competing (section 6.2.3)."""
    model, chosen = recogniser.model, set(pairs)
    confusions = [[c for c in each.confusions(config.codebreak) if c.pair in chosen] for each in training]

    def examples(skipped: Skipped, hosts: Hosts) -> Iterator[Example]:
        marker = Marker(model.hmms, recogniser.lexicon)
        for pinched, own in track([*hosts.share(zip(training, confusions, strict=True))], "planning"):
            features = speech.features[pinched.name]
            yield pinched_example(marker, score_frames(model.gmm, features), features, pinched, own)

    inputs = speech.features_key, [(each.name, each.path) for each in training], confusions
    mmi = MbrTraining(pipeline.stages, model, examples, replace(config.mbr, criterion="mmi"), inputs)
    return replace(recogniser, model=replace(model, gmm=mmi.train(config.codebreak.pinched_mmi).gmm))


def revise(
    pipeline: Pipeline,
    recogniser: Recogniser,
    breaker: CodeBreaker,
    speech: Speech,
    diagnostics: Diagnostics | None = None,
) -> dict[str, tuple[Pinched, Opinions]]:
    """Decode, pinch and classify. Only the `diagnostics` see the transcripts."""
    lattices, lexicon = pipeline.decode(recogniser, speech, "test decoding"), recogniser.lexicon
    revised = {
        each.name: (each, breaker.consult(each, speech.features[each.name]))
        for each in pinch_best_paths(pipeline, recogniser, speech)
    }
    for each in speech.utterances:
        if diagnostics and each.words is not None and each.id in revised:
            lattice = without_fillers(lexicon, lattices[each.id])
            diagnostics.add(truth_ids(lexicon, each.words), lattice, *revised[each.id], breaker.settings)
    return revised
