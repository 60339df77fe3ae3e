"""Learn feature transforms from a plain model's alignments, and train a second model on what they give."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbrjax.formats.native import read_value, write_value
from mbrjax.formats.system import ViewedMapping
from mbrjax.lattice.lattice import Lattice
from mbrjax.recipes.models.lattices import UNALIGNED
from mbrjax.recipes.models.recogniser import Adaptive, FirstPass, Warping
from mbrjax.recipes.run.adaptive import AdaptiveTrainer, Retraining
from mbrjax.recipes.run.bottleneck import add_bottleneck
from mbrjax.recipes.run.normalise import projected, transformed
from mbrjax.recipes.run.pipeline import Pipeline, Speech, Trained
from mbrjax.recipes.run.projection import learn_projection, projection_input
from mbrjax.recipes.run.warps import find_warps
from mbrjax.recipes.training.ml import MlState
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped
from mbrjax.settings.ml import MlSettings

FIRST_LATTICE_BEAM = 4.0


def train_model(
    pipeline: Pipeline, speech: Speech, config: Config, start: Trained | None = None
) -> tuple[Trained, Speech, FirstPass | None]:
    """Return the ML model, the speech as that model sees it, and what it needs to see a new speaker so."""
    settings = config.transforms
    if not (settings.is_used or config.bottleneck.is_used):
        return pipeline.ml(speech, config.ml, start), speech, None
    wide, dim = projection_input(speech.front_end, settings)
    plain = pipeline.ml(speech, replace(config.ml, states=None, gaussians=None))
    alignments, warping = pipeline.align(plain.model, speech), None
    if settings.vtln:
        warps = find_warps(pipeline.stages, speech, alignments, plain.key, plain.model.hmms.phones, settings)
        speech = pipeline.features(speech.utterances, speech.front_end, "warped features", warps.by_speaker)
        warping = Warping(speech.front_end.settings, plain.model, warps.gaussians)
    if settings.projection != "none":
        matrix = learn_projection(
            pipeline, projected(speech, wide), plain, frame_states(alignments), settings, dim
        )
        speech = projected(speech, replace(wide, transform=matrix))
    if config.bottleneck.is_used:
        speech = add_bottleneck(pipeline, speech, plain, frame_states(alignments), config.bottleneck)
    key, state = retrain(pipeline, speech, plain, alignments, config.ml, settings.sat)

    assert state.ml.model
    adaptive = Adaptive(state.independent, state.ml.model.gmm) if state.independent else None
    search = replace(
        config.search,
        beam=min(settings.beam, config.search.beam),
        lattice_beam=min(FIRST_LATTICE_BEAM, config.search.lattice_beam),
    )
    first_pass = FirstPass(settings, search, warping, adaptive) if warping or adaptive else None
    return Trained(key, state.ml.model), transformed(speech, state.matrices), first_pass


def frame_states(alignments: Mapping[str, Lattice]) -> Mapping[str, np.ndarray]:
    return ViewedMapping(alignments, lambda _, path: path.frame_states())


def retrain(
    pipeline: Pipeline,
    speech: Speech,
    plain: Trained,
    alignments: Mapping[str, Lattice],
    settings: MlSettings,
    sat: bool,
) -> tuple[str, Retraining]:
    def build(folder: Path, skipped: Skipped) -> None:
        trainer = AdaptiveTrainer(pipeline, speech, alignments, settings, sat)
        checkpoints = Checkpoints(folder / "checkpoints", Retraining, keep=2)
        state = checkpoints.latest()
        if state is None:
            state = trainer.start(plain.model, frame_states(alignments)) if sat else Retraining(MlState(), {})
        for _ in track(trainer.trainer.schedule[state.ml.step :], "ML iterations"):
            state = trainer.step(state)
            checkpoints.save(state.ml.step, state)
        skipped[UNALIGNED] += state.ml.unaligned
        write_value(folder / "retraining.mbrjax", "retraining", state)

    name = "adaptive training" if sat else "ML retraining"
    stage = pipeline.checked(
        pipeline.stages.run(name, (speech.features_key, plain.key, settings), build), speech
    )
    return stage.key, read_value(stage.folder / "retraining.mbrjax", "retraining", Retraining)
