"""Each arc's error l(a). Training does not change it, so it is found once, on the host."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from mbrjax.arrays import group_max, offsets_of, power_of_two, ranges, row_of_items
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import pad_rows
from mbrjax.risk.errors import ERRORS, ErrorFunction, Labels, Overlap, amsnfe, bae
from mbrjax.risk.levels import ArcLabels, Labeller
from mbrjax.risk.runs import fingerprints
from mbrjax.settings.mbr import MIXED_LEVELS, MbrSettings

THESIS_WORD_WEIGHT = 2.249  # Gibson 2008, Table 7.4; used unless `weigh_levels` has measured one
AMSNFE_CHUNK = 512  # hypothesis labels in one call


@dataclass(frozen=True, eq=False)
class Terms:
    """One term for each overlap of a hypothesis label q with a reference label z."""

    hypothesis: ArcLabels
    reference: ArcLabels
    q: Int[np.ndarray, " terms"]
    z: Int[np.ndarray, " terms"]
    value: Float[np.ndarray, " terms"]

    def by_arc(
        self, lattice: Lattice, keep: Bool[np.ndarray, " terms"] | bool = True
    ) -> Float[np.ndarray, " arcs"]:
        return np.bincount(self.hypothesis.arc[self.q], self.value * keep, lattice.num_arcs)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Lattices against their references. Both lie side by side on the same frames."""

    lattice: Lattice
    reference: Lattice
    label: Labeller
    settings: MbrSettings
    first_frames: Int[np.ndarray, " utterances+1"]
    confidence: Float[np.ndarray, " frames"] | None = None

    def errors(
        self, error: ErrorFunction | None = None
    ) -> tuple[Float[np.ndarray, " arcs"], Float[np.ndarray, " utterances"]]:
        """Return each arc's error, and what each utterance adds to the error of all its paths."""
        error, level = error or ERRORS[self.settings.error], self.settings.level
        nothing = np.zeros(len(self.first_frames) - 1)
        if level in MIXED_LEVELS:
            words, phones = self._terms("word", error), self._terms("phone", error)
            word_errors = (self.settings.word_weight or THESIS_WORD_WEIGHT) * words.by_arc(self.lattice)
            if level == "silence-sensitive":
                silence_errors = phones.by_arc(self.lattice, self._confuses_inner_silence(phones))
                return word_errors + silence_errors, nothing
            phone_errors = phones.by_arc(self.lattice, ~phones.hypothesis.is_silence[phones.q])
            return np.where(self._meets_homophone_or_heteronym(words), phone_errors, word_errors), nothing
        terms = self._terms(level, error)
        if error is not bae:
            return terms.by_arc(self.lattice), nothing
        least = -group_max(-terms.value, terms.q, len(terms.hypothesis.arc))
        reference_lengths = np.diff(np.searchsorted(terms.reference.labels.start, self.first_frames))
        return np.bincount(terms.hypothesis.arc, least, self.lattice.num_arcs), reference_lengths

    def _terms(self, level: str, error: ErrorFunction) -> Terms:
        hypothesis, reference = self.label(self.lattice, level), self.label(self.reference, level)
        z_at = row_of_items(offsets_of(reference.labels.length))
        first = z_at[hypothesis.labels.start]
        count = z_at[hypothesis.labels.end - 1] - first + 1
        q, z = row_of_items(offsets_of(count)), ranges(first, count)
        elapsed = None if self.confidence is None else np.append(0, np.cumsum(self.confidence, dtype=float))
        overlap = Overlap.of(hypothesis.labels.take(q), reference.labels.take(z), elapsed)
        if (rule := self.settings.silence) != "phone":
            silent = hypothesis.is_silence[q]
            overruled = silent & reference.is_silence[z] if rule == "merged" else silent
            overlap = overlap.replace(differ=np.where(overruled, rule == "wrong", overlap.differ))
        return Terms(hypothesis, reference, q, z, np.asarray(error(overlap), float))

    def _confuses_inner_silence(self, phones: Terms) -> Bool[np.ndarray, " terms"]:
        """Eq. 7.4.1: one label is silence, and neither is the silence at an utterance's end."""

        def is_outer(side: ArcLabels) -> np.ndarray:
            return side.is_silence & np.isin([side.labels.start, side.labels.end], self.first_frames).any(0)

        hypothesis, reference, q, z = phones.hypothesis, phones.reference, phones.q, phones.z
        one_is_silence = hypothesis.is_silence[q] != reference.is_silence[z]
        return one_is_silence & ~is_outer(hypothesis)[q] & ~is_outer(reference)[z]

    def _meets_homophone_or_heteronym(self, words: Terms) -> Bool[np.ndarray, " arcs"]:
        """Eq. 7.3.2: the arc overlaps a word that has its sound or its spelling, but not both."""
        hypothesis, reference, q, z = words.hypothesis, words.reference, words.q, words.z
        arc = hypothesis.arc[q]
        same_sound = self._sounds(self.lattice)[arc] == self._sounds(self.reference)[reference.arc[z]]
        same_spelling = hypothesis.labels.label[q] == reference.labels.label[z]
        spoken = ~hypothesis.is_silence[q] & ~reference.is_silence[z]
        return np.bincount(arc[spoken & (same_sound != same_spelling)], minlength=self.lattice.num_arcs) > 0

    def _sounds(self, lattice: Lattice) -> np.ndarray:
        phones = self.label(lattice, "phone")
        arc, label = phones.arc[~phones.is_silence], phones.labels.label[~phones.is_silence]
        offsets = offsets_of(np.bincount(arc, minlength=lattice.num_arcs))
        return fingerprints(offsets, label, np.arange(len(arc)) - offsets[arc])

    def least_errors(self, numerator: Lattice) -> Float[np.ndarray, " arcs"]:
        """Return each arc's AMSNFE. Labels are taken in time order, a chunk with the part it spans."""
        hypothesis = self.label(self.lattice, self.settings.level)
        labels, src, dst = _label_graph(numerator, self.label(numerator, self.settings.level))
        order = np.argsort(hypothesis.labels.start, kind="stable")
        errors = np.empty(len(order))
        for chosen in np.split(order, range(AMSNFE_CHUNK, len(order), AMSNFE_CHUNK)):
            chunk = hypothesis.labels.take(chosen)
            near = np.flatnonzero((labels.end >= chunk.start.min()) & (labels.start <= chunk.end.max()))
            nodes = np.unique_inverse([src[near], dst[near]]).inverse_indices.reshape(2, -1).astype(np.int32)
            size = power_of_two(len(near), 64)
            graph = (_pad_labels(labels.take(near), size), *(pad_rows(ends, size) for ends in nodes))
            errors[chosen] = np.asarray(amsnfe(_pad_labels(chunk, AMSNFE_CHUNK), *graph))[: len(chosen)]
        return np.bincount(hypothesis.arc, errors, self.lattice.num_arcs)


def _pad_labels(labels: Labels, size: int) -> Labels:
    return Labels(pad_rows(labels.label, size), pad_rows(labels.start, size), pad_rows(labels.end, size))


def _label_graph(lattice: Lattice, labelled: ArcLabels) -> tuple[Labels, np.ndarray, np.ndarray]:
    """Return a lattice with an arc for each label, and one of no length for each arc that has no label."""
    bare = np.setdiff1d(np.arange(lattice.num_arcs), labelled.arc)
    at, frame = np.searchsorted(labelled.arc, bare), lattice.node_frame[lattice.src[bare]]
    arc, labels = np.insert(labelled.arc, at, bare), labelled.labels
    labels = Labels(
        np.insert(labels.label, at, -1), *(np.insert(end, at, frame) for end in (labels.start, labels.end))
    )
    inner_node = lattice.num_nodes + np.arange(len(arc))
    src = np.where(np.diff(arc, prepend=-1), lattice.src[arc], inner_node - 1)
    return labels, src, np.where(np.diff(arc, append=-1), lattice.dst[arc], inner_node)
