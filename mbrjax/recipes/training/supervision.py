"""What supervises adaptation: an utterance's transcript, or its best path and the confidence in it."""

from dataclasses import dataclass, replace

import numpy as np

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.language.grammar import Grammar
from mbrjax.lattice.confidence import frame_confidences, ideal_confidences
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.lattice.merge import merge_reference
from mbrjax.lattice.paths import arc_posteriors, arc_scores
from mbrjax.lattice.prune import prune
from mbrjax.lattice.rescore import rescore
from mbrjax.recipes.models.decoding import decoded_path
from mbrjax.risk.batch import Example
from mbrjax.settings.adapt import AdaptSettings
from mbrjax.settings.search import SearchSettings


@dataclass(frozen=True, eq=False)
class Supervisor:
    hmms: HmmSet
    settings: AdaptSettings
    search: SearchSettings
    acoustic_scale: float
    frame_seconds: float
    grammar: Grammar | None  # scores a transcript, so that it can join MBRLR's lattice

    def example(
        self, name: str, features: np.ndarray, lattice: Lattice | None, truth: Lattice | None
    ) -> Example | None:
        """`truth` is the transcript's alignment. Return None if there is neither that nor a lattice."""
        settings = self.settings
        supervision = None if settings.confidence == "ideal" else truth
        reference = supervision or (lattice and decoded_path(lattice, self.search))
        if reference is None:
            return None
        if lattice is None:
            return Example(features, reference, reference, name=name)
        lattice = self._penalised(lattice)
        scores = arc_scores(lattice, self.acoustic_scale)
        confidence = None if supervision else self._confidence(lattice, scores, reference, truth)
        if settings.method != "mbrlr":
            return Example(features, reference, reference, confidence=confidence, name=name)
        lattice = prune(
            lattice, scores, max_arcs=round(settings.arcs_per_second * self.frame_seconds * len(features))
        )
        if supervision and self.grammar and (scored := rescore(supervision, self.grammar)):
            lattice = merge_reference(lattice, self._penalised(scored))
        return Example(features, lattice, reference, confidence=confidence, name=name)

    def _penalised(self, lattice: Lattice) -> Lattice:
        """Put the word penalty in the arcs' scores, so that posteriors and risk see what the search saw."""
        penalty = np.float32(self.search.word_penalty) * (lattice.word != NO_WORD)
        return replace(lattice, pronunciation=lattice.pronunciation - penalty)

    def _confidence(
        self, lattice: Lattice, scores: np.ndarray, path: Lattice, truth: Lattice | None
    ) -> np.ndarray | None:
        settings, hmms = self.settings, self.hmms
        if truth:
            return ideal_confidences(path, truth, hmms, settings.level)
        if settings.confidence == "none":
            return None
        posterior = arc_posteriors(lattice, scores)
        confidence = frame_confidences(lattice, posterior, path, hmms, settings.level, settings.measure)
        return confidence if settings.confidence == "weight" else 1.0 * (confidence >= settings.threshold)
