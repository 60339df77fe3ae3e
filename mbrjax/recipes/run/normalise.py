"""Bring new speech into the space that a model was trained in: warp it, project it, and transform it."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mbrjax.features.bottleneck import BottleneckFrontEnd
from mbrjax.features.front_end import FrontEnd
from mbrjax.features.transforms import Moments, apply_transform
from mbrjax.formats.corpora.utterance import Utterance
from mbrjax.formats.system import ViewedMapping
from mbrjax.recipes.corpus.features import extract_features
from mbrjax.recipes.models.decoding import decoded_path
from mbrjax.recipes.models.recogniser import FirstPass, Recogniser
from mbrjax.recipes.run.bottleneck import with_bottleneck
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.run.speakers import describe_speakers, make_adapter, recordings_of
from mbrjax.recipes.run.warps import find_warps
from mbrjax.recipes.work.stages import Stages, fingerprint
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.recipe import DataSettings

CMLLR = AdaptSettings(method="cmllr", min_frames=1000.0)


def normalise(pipeline: Pipeline, recogniser: Recogniser, speech: Speech) -> Speech:
    """Return the features that the recogniser's model scores, from plain ones. No transcript is read."""
    first = recogniser.first_pass
    if first and first.warping:
        speech = _warped(pipeline, recogniser, first, speech)
    front_end = recogniser.front_end
    speech = projected(speech, _cepstral(front_end))
    if isinstance(front_end, BottleneckFrontEnd):
        speech = with_bottleneck(pipeline, speech, front_end.bottleneck)
    if first and first.adaptive:
        model = replace(recogniser.model, gmm=first.adaptive.target)
        adapter = make_adapter(
            replace(recogniser, model=model, search=first.search),
            replace(CMLLR, passes=first.settings.passes),
            first.adaptive.independent,
        )
        transforms = adapter.adapt(pipeline.stages, recordings_of(speech), resumable=False)
        describe_speakers(transforms)
        speech = transformed(
            speech, {s: own.features for s, own in transforms.items() if own.features is not None}
        )
    return speech


def hear(pipeline: Pipeline, recogniser: Recogniser, utterances: Sequence[Utterance]) -> Speech:
    """Return the features that the recogniser's model scores, from audio."""
    front_end, first = _cepstral(recogniser.front_end), recogniser.first_pass
    if first and first.warping:
        front_end = replace(front_end, settings=first.warping.features, transform=None)
    return normalise(pipeline, recogniser, pipeline.features(utterances, front_end))


def remember(recogniser: Recogniser, speech: Speech) -> Recogniser:
    """Keep how these speakers were normalised, since transforms that are stored for them rest on it."""
    if (first := recogniser.first_pass) is None:
        return recogniser
    warps, matrices = {**first.warps, **speech.warps}, {**first.matrices, **speech.matrices}
    return replace(recogniser, first_pass=replace(first, warps=warps, matrices=matrices))


def normalised_features(
    recogniser: Recogniser, utterances: Sequence[Utterance], moments: dict[str, Moments]
) -> Generator[tuple[str, np.ndarray], None, Recogniser]:
    """Yield each utterance's id and features, from its audio. Return a recogniser that remembers them all.

    Speakers in `moments` are known, and need no passes. The others are added to it.
    """
    front_end, first = recogniser.front_end, recogniser.first_pass
    assert first, "other models need only their front end"
    known = [each for each in utterances if each.speaker in moments]
    new = [each for each in utterances if each.speaker not in moments]
    yield from extract_features(
        front_end, known, warps=first.warps, transforms=first.matrices, moments=moments
    )
    if not new:
        return recogniser
    with TemporaryDirectory(prefix="mbrjax-") as folder:
        pipeline = Pipeline(Stages(Path(folder)), recogniser.lexicon, DataSettings())
        speech = hear(pipeline, recogniser, new)
        moments.update(speech.moments)
        yield from ((name, speech.features[name]) for name in speech.ids)
    return remember(recogniser, speech)


def _cepstral(front_end: FrontEnd) -> FrontEnd:
    return front_end.parts[0] if isinstance(front_end, BottleneckFrontEnd) else front_end


def projected(speech: Speech, front_end: FrontEnd) -> Speech:
    """View plain features through a front end that differs from theirs only after the normalised statics."""
    if front_end.settings == speech.front_end.settings and front_end.transform is speech.front_end.transform:
        return speech
    rest, width = (
        replace(front_end, settings=replace(front_end.settings, normalise="none")),
        front_end.settings.num_statics,
    )
    features = ViewedMapping(speech.features, lambda _, frames: rest.finish(frames[:, :width]))
    key = fingerprint(speech.features_key, front_end)
    return replace(speech, features_key=key, features=features, front_end=front_end)


def transformed(speech: Speech, matrices: Mapping[str, np.ndarray]) -> Speech:
    """View features through their speakers' transforms, where they have one."""
    matrix_of = {each.id: matrices[each.speaker] for each in speech.utterances if each.speaker in matrices}

    def view(name: str, frames: np.ndarray) -> np.ndarray:
        return apply_transform(frames, matrix_of[name]) if name in matrix_of else frames

    key = fingerprint(speech.features_key, matrices)
    return replace(speech, features_key=key, features=ViewedMapping(speech.features, view), matrices=matrices)


def _warped(pipeline: Pipeline, recogniser: Recogniser, first: FirstPass, speech: Speech) -> Speech:
    assert first.warping
    model, search = first.warping.model, first.search
    plain = Recogniser(speech.front_end, model, recogniser.lexicon, recogniser.lm, search)
    lattices = pipeline.decode(plain, speech, "first-pass decoding")
    paths = ViewedMapping(lattices, lambda _, each: decoded_path(each, search))
    warps = find_warps(
        pipeline.stages,
        speech,
        paths,
        lattices.path.parent.name,
        model.hmms.phones,
        first.settings,
        first.warping.gaussians,
    )
    return pipeline.features(speech.utterances, speech.front_end, "warped features", warps.by_speaker)
