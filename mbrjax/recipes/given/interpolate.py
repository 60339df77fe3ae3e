"""From models that share a tree, or from one model and several sources of speech, to an interpolated one."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.interpolation import (
    check_shared_states,
    fit_weights,
    interpolate_models,
    train_component,
    train_weighted,
)
from mbrjax.estimate.ml import AlignedFrames
from mbrjax.estimate.reduction import background_gmm, reduce_gmm
from mbrjax.formats.native import Archive, archive_writer
from mbrjax.language.spelling import listing
from mbrjax.mixture_weights import check_weights
from mbrjax.parallel import thread_map
from mbrjax.recipes.corpus.words import word_ids
from mbrjax.recipes.given.components import Components
from mbrjax.recipes.models.decoding import decode_frames, decoded_path, make_decoder
from mbrjax.recipes.models.lattices import UNALIGNED, UNDECODED
from mbrjax.recipes.models.recogniser import Recogniser, load_recogniser
from mbrjax.recipes.run.pipeline import Pipeline, Speech
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, fingerprint
from mbrjax.search.aligner import Aligner
from mbrjax.settings.interpolation import ComponentSettings, ReductionSettings

Method = Literal["mixture", "on-the-fly", "select", "data-weighting", "data-shares"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class AlignedSpeech:
    """Yields each utterance's features and states, as often as it is asked to."""

    speech: Speech
    states: Mapping[str, np.ndarray]  # lacks those that would not align

    def __iter__(self) -> Iterator[AlignedFrames]:
        return (
            (self.speech.features[name], self.states[name]) for name in self.speech.ids if name in self.states
        )

    def grouped(self, group_of: Mapping[str, str] | None = None) -> dict[str, "AlignedSpeech"]:
        """Split by each speaker's group, or by speaker."""
        groups = defaultdict(list)
        for each in self.speech.utterances:
            if group_of is not None and each.speaker not in group_of:
                raise InputError(f"the table of groups has no line for the speaker {each.speaker!r}")
            if each.id in self.states:
                groups[each.speaker if group_of is None else group_of[each.speaker]].append(each)
        return {name: replace(self, speech=self.speech.only(groups[name])) for name in sorted(groups)}


def align_speech(pipeline: Pipeline, recogniser: Recogniser, speech: Speech) -> AlignedSpeech:
    """Find each frame's state: by its transcript, or by recognition if it has none."""
    gmm, lexicon, stages = recogniser.model.gmm, recogniser.lexicon, pipeline.stages
    transcripts = {
        each.id: word_ids(lexicon, each.words) for each in speech.utterances if each.words is not None
    }

    def build(folder: Path, skipped: Skipped) -> None:
        aligner = Aligner(recogniser.model.hmms, lexicon)
        decoder = make_decoder(recogniser) if len(transcripts) < len(speech.utterances) else None

        def states_of(name: str) -> np.ndarray | None:
            features = speech.features[name]
            if decoder and name not in transcripts:
                lattice = decode_frames(decoder, gmm, features)
            else:
                lattice = aligner.align(gmm, features, transcripts[name]) if len(features) else None
            return decoded_path(lattice, recogniser.search).frame_states() if lattice else None

        with archive_writer(folder / "states.mbrjax", "states") as add:
            found = track(thread_map(states_of, speech.ids), "alignment", len(speech.utterances))
            for name, states in zip(speech.ids, found, strict=True):
                if states is None:
                    skipped[UNALIGNED if name in transcripts else UNDECODED].append(name)
                else:
                    add(name, states)

    stage = stages.run(
        "alignment", (fingerprint(recogniser), speech.features_key, speech.ids, transcripts), build
    )
    for reason, ids in stages.skipped(stage).items():
        logger.warning("%d utterances %s, and are left out: %s", len(ids), reason, listing(ids))
    pipeline.checked(stage, speech)
    return AlignedSpeech(speech, Archive(stage.folder / "states.mbrjax", "states", np.ndarray))


@dataclass(frozen=True, eq=False)
class Sources:
    """A model for each source, and the recogniser whose features, lexicon, LM and sizes the result takes."""

    base: Recogniser
    names: tuple[str, ...]
    models: tuple[AcousticModel, ...]
    state_counts: tuple[np.ndarray, ...]
    speech: tuple[AlignedSpeech, ...] = ()  # if the models were made here

    @classmethod
    def load(cls, folders: Sequence[Path]) -> "Sources":
        recognisers, names = [load_recogniser(folder) for folder in folders], tuple(map(str, folders))
        models = tuple(each.model for each in recognisers)
        check_shared_states(models, names)
        features = [fingerprint(replace(each.front_end, prior=None)) for each in recognisers]
        for name, own in zip(names, features, strict=True):
            if own != features[0]:
                raise InputError(f"{name}: its features differ from those of {names[0]}")
        return cls(recognisers[0], names, models, (np.ones(models[0].gmm.num_states),) * len(models))

    @classmethod
    def train(
        cls, pooled: Recogniser, speech: Mapping[str, AlignedSpeech], settings: ComponentSettings
    ) -> "Sources":
        made = [
            train_component(pooled.model.gmm, own, settings) for own in track(speech.values(), "components")
        ]
        models = tuple(replace(pooled.model, gmm=gmm) for gmm, _ in made)
        return cls(pooled, tuple(speech), models, tuple(count for _, count in made), tuple(speech.values()))

    def weights(
        self, given: Sequence[float] | None = None, target: AlignedSpeech | None = None
    ) -> np.ndarray:
        """Return the given weights, or those that fit the target, or equal ones."""
        if given is not None:
            return check_weights(given, len(self.models))
        return fit_weights([model.gmm for model in self.models], target or ())

    def combine(
        self,
        method: Method,
        weights: np.ndarray,
        reduction: ReductionSettings | None = None,
        passes: int = ComponentSettings.passes,
    ) -> tuple[Recogniser, Components | None]:
        """Return the recogniser, and what it needs to fit itself to each speaker if it is to."""
        base, gmms = self.base.model, tuple(model.gmm for model in self.models)
        if method in ("data-weighting", "data-shares"):
            frames = np.sum(self.state_counts, axis=1) if method == "data-shares" else 1
            model = replace(base, gmm=train_weighted(base.gmm, self.speech, weights / frames, passes))
        elif method == "mixture" or not self.speech:
            model = interpolate_models(self.models, weights)
            if reduction:
                model = replace(model, gmm=reduce_gmm(model.gmm, base.gmm.sizes, reduction))
        else:
            model = base  # the pooled model makes the first pass
        components = None
        if method == "on-the-fly":
            components = Components(self.names, gmms, reduction=reduction)
        elif method == "select":
            components = Components(self.names, gmms, tuple(map(background_gmm, gmms, self.state_counts)))
        return replace(self.base, model=model), components
