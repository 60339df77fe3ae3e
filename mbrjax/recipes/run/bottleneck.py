"""Train a bottleneck network on a model's states, or take another model's, and append its features."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from mbrjax.arrays import evenly
from mbrjax.errors import InputError
from mbrjax.estimate.classifier import ClassifierTrainer, Learning, principal_components
from mbrjax.features.bottleneck import Bottleneck, BottleneckFrontEnd
from mbrjax.features.filterbank import framing_of
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.network import Classifier, classify
from mbrjax.features.transforms import Moments, typical_speaker
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.padding import is_finite
from mbrjax.parallel import thread_map
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.recipes.run.pipeline import Pipeline, Speech, Trained
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped
from mbrjax.settings.bottleneck import BottleneckSettings
from mbrjax.settings.features import FeatureSettings

PCA_UTTERANCES = 200

logger = logging.getLogger(__name__)


def band_settings(features: FeatureSettings, bands: int) -> FeatureSettings:
    """Return the settings of normalised log band energies, framed as these features are."""
    return replace(
        features,
        kind="fbank",
        filters=bands,
        energy=False,
        normalise="variance",
        deltas=0,
        drop_last_static=False,
        splice_left=0,
        splice_right=0,
    )


def band_energies(pipeline: Pipeline, speech: Speech, front_end: FrontEnd) -> Speech:
    return pipeline.features(speech.utterances, front_end, "band energies", speech.warps)


def foreign_bottleneck(settings: BottleneckSettings, features: FeatureSettings) -> Bottleneck | None:
    """Return the network that the settings name, if any, having checked that it fits these features."""
    if not settings.network:
        return None
    front_end = load_recogniser(settings.network).front_end
    if not isinstance(front_end, BottleneckFrontEnd):
        raise InputError(f"{settings.network}: this model has no network; train one with bottleneck.enabled")
    own = front_end.bottleneck.bands
    if (framing_of(own)[:3], own.snip_edges) != (framing_of(features)[:3], features.snip_edges):
        keys = "sample_rate", "frame_length_ms", "frame_shift_ms", "snip_edges"
        needs = ", ".join(f"features.{key} = {str(getattr(own, key)).lower()}" for key in keys)
        raise InputError(f"{settings.network}: its network needs {needs}")
    return front_end.bottleneck


def learn_bottleneck(
    pipeline: Pipeline,
    bands: Speech,
    labeller: Trained,
    states: Mapping[str, np.ndarray],
    settings: BottleneckSettings,
    foreign: Bottleneck | None = None,
) -> Bottleneck:
    """Train on those utterances of `bands` that have `states`, which `labeller.key` must identify."""
    names = [name for name in bands.ids if name in states]

    def train(folder: Path) -> Classifier:
        hours = sum(len(bands.features[name]) for name in names) * bands.front_end.frame_seconds / 3600
        chosen = evenly(names, int(np.ceil(len(names) * settings.max_hours / hours)))
        if len(chosen) < len(names):
            logger.info("the network learns from %g of the %.1f hours", settings.max_hours, hours)
        labelled = ((bands.features[name], states[name]) for name in chosen)
        start = foreign.classifier if foreign else None
        trainer = ClassifierTrainer(labelled, labeller.model.gmm.num_states, settings, start)
        checkpoints = Checkpoints(folder / "checkpoints", Learning, keep=2)
        learning = checkpoints.latest() or trainer.start()
        for epoch in track(range(len(learning.accuracy) + 1, trainer.epochs + 1), "epochs"):
            learning = trainer.epoch(learning)
            if not is_finite(learning.classifier):
                raise InputError("the network's training diverged; lower bottleneck.learning_rate")
            checkpoints.save(epoch, learning)
            logger.info("  epoch %d: %.1f%% of frames right", epoch, 100 * learning.accuracy[-1])
        return learning.classifier

    def build(folder: Path, skipped: Skipped) -> None:
        classifier = foreign.classifier if foreign and not settings.retrain else train(folder)
        sample = (bands.features[name] for name in evenly(names, PCA_UTTERANCES))
        outputs = np.concatenate([classify(Classifier.bottleneck, classifier, own) for own in sample])
        bottleneck = Bottleneck(bands.front_end.settings, classifier, principal_components(outputs))
        write_value(folder / "bottleneck.mbrjax", "bottleneck", bottleneck)

    inputs = bands.features_key, names, labeller.key, replace(settings, enabled=True, network=""), foreign
    stage = pipeline.stages.run("network training", inputs, build)
    learnt = read_value(stage.folder / "bottleneck.mbrjax", "bottleneck", Bottleneck)
    return replace(learnt, prior=typical_speaker(bands.moments.values()))


def with_bottleneck(pipeline: Pipeline, speech: Speech, bottleneck: Bottleneck) -> Speech:
    """Return the speech as a `BottleneckFrontEnd` gives it, without making the cepstra again."""
    cepstral = speech.front_end
    front_end = BottleneckFrontEnd(
        cepstral.settings, cepstral.transform, cepstral.prior, bottleneck=bottleneck
    )
    bands = band_energies(pipeline, speech, front_end.parts[1])

    def build(folder: Path, skipped: Skipped) -> None:
        on_device = replace(bottleneck, classifier=jax.device_put(bottleneck.classifier))

        def joined(name: str) -> tuple[str, np.ndarray]:
            return name, np.hstack([speech.features[name], on_device.features(bands.features[name])])

        entries = track(thread_map(joined, speech.ids), "bottleneck features", len(speech.ids))
        write_archive(folder / "features.mbrjax", "features", entries)

    inputs = speech.features_key, bands.features_key, bottleneck
    stage = pipeline.stages.run("bottleneck features", inputs, build)
    return replace(
        speech,
        features_key=stage.key,
        features=Archive(stage.folder / "features.mbrjax", "features", np.ndarray),
        front_end=front_end,
        moments={who: _side_by_side(speech.moments[who], own) for who, own in bands.moments.items()},
    )


def _side_by_side(left: Moments, right: Moments) -> Moments:
    """Give the right's moments the left's count, which differs where only some of a speaker was taken."""
    scale = left.count / (right.count or 1)
    first, second = np.append(left.first, scale * right.first), np.append(left.second, scale * right.second)
    return Moments(left.count, first, second)


def add_bottleneck(
    pipeline: Pipeline,
    speech: Speech,
    labeller: Trained,
    states: Mapping[str, np.ndarray],
    settings: BottleneckSettings,
) -> Speech:
    """Learn a network from each utterance's frame states, and append its features."""
    features = speech.front_end.settings
    foreign = foreign_bottleneck(settings, features)
    inputs = FrontEnd(foreign.bands if foreign else band_settings(features, settings.bands))
    bands = band_energies(pipeline, speech, inputs)
    return with_bottleneck(
        pipeline, speech, learn_bottleneck(pipeline, bands, labeller, states, settings, foreign)
    )
