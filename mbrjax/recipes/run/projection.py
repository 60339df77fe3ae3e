"""The stage that learns LDA, MLLT or HLDA from a plain model's alignments."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbrjax.errors import InputError
from mbrjax.estimate.projection import gather_classes, lda, lda_mllt, smoothed_hlda
from mbrjax.estimate.units import speech_states
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.native import read_value, write_value
from mbrjax.recipes.run.pipeline import Pipeline, Speech, Trained
from mbrjax.recipes.work.stages import Skipped
from mbrjax.settings.transforms import TransformSettings

LDA_DIM = 40


def projection_input(front_end: FrontEnd, settings: TransformSettings) -> tuple[FrontEnd, int]:
    """Return the front end whose output is to be projected, and the dimension to keep."""
    features = front_end.settings
    if settings.projection == "none":
        return front_end, front_end.dim
    if features.splice_left or features.splice_right or features.drop_last_static:
        raise InputError(
            "transforms.projection makes its own input, so leave out features.splice_left, "
            "features.splice_right and features.drop_last_static"
        )
    if settings.projection == "lda":
        wide = FrontEnd(
            replace(features, deltas=0, splice_left=settings.context, splice_right=settings.context)
        )
    else:
        wide = FrontEnd(replace(features, deltas=3))
    dim = settings.dim or min(LDA_DIM if settings.projection == "lda" else front_end.dim, wide.dim)
    if dim > wide.dim:
        raise InputError(f"transforms.dim is {dim}, but {settings.projection} has only {wide.dim} inputs")
    return wide, dim


def learn_projection(
    pipeline: Pipeline,
    wide: Speech,
    plain: Trained,
    states: Mapping[str, np.ndarray],
    settings: TransformSettings,
    dim: int,
) -> np.ndarray:
    """The classes are the plain model's tied states, without silence."""

    def build(folder: Path, skipped: Skipped) -> None:
        is_speech, aligned = speech_states(plain.model.hmms), states.items()
        spoken = ((wide.features[name][is_speech[own]], own[is_speech[own]]) for name, own in aligned)
        classes = gather_classes(spoken, len(is_speech), wide.front_end.dim)
        if settings.projection == "hlda":
            matrix = smoothed_hlda(classes, dim, settings.smoothing)
        else:
            matrix = lda_mllt(classes, dim) if settings.mllt else lda(classes)[:dim]
        if not np.isfinite(matrix).all():
            raise InputError(f"the training speech is too little or too uniform for {settings.projection}")
        write_value(folder / "matrix.mbrjax", "matrix", matrix)

    inputs = wide.features_key, plain.key, settings.projection, settings.mllt, settings.smoothing, dim
    stage = pipeline.stages.run("projection", inputs, build)
    return read_value(stage.folder / "matrix.mbrjax", "matrix", np.ndarray)
