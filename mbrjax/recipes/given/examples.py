"""Pair a user's features, lattices and alignments, and leave out, by reason, those that do not agree."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mbrjax.errors import InputError
from mbrjax.formats.system import System, UnusableUtterance, check_frames
from mbrjax.language.spelling import listing
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.oracle import oracle_path
from mbrjax.recipes.work.hosts import ALONE, Hosts
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, check_skipped
from mbrjax.risk.batch import Example

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """Files, or whatever else the model's toolkit takes for them, such as `ark:` specifiers and folders."""

    features: Sequence[str]
    lattices: Sequence[str]  # with none, each reference is its own lattice
    alignments: Sequence[str]


@dataclass
class ExampleReader:
    system: System
    sources: Sources
    max_skipped: float
    needs_words: bool = False
    first_fault: dict[str, str] = field(default_factory=dict)  # by reason
    _lacking_reference: set[str] = field(default_factory=set)

    @cached_property
    def _tables(self) -> tuple[Any, Any, int]:
        system, sources = self.system, self.sources
        return system.features(sources.features), system.alignments(sources.alignments), system.model.gmm.dim

    def read(self, skipped: Skipped, hosts: Hosts = ALONE) -> Iterator[Example]:
        """Yield this host's usable utterances in the lattices' order. At the end, stop if too few were."""
        _, alignments, _ = self._tables
        seen: set[str] = set()
        files = self.sources.lattices
        lattices = self.system.lattices(files) if files else dict.fromkeys(alignments).items()
        for name, lattice in track(lattices, "reading", len(alignments)):
            if name in seen:
                raise InputError(f"{self.sources.lattices[0]}: there are two lattices of {name!r}")
            seen.add(name)
            if (len(seen) - 1) % hosts.count != hosts.index:
                continue
            try:
                yield self._example(name, lattice)
            except UnusableUtterance as fault:
                skipped[fault.reason].append(name)
                self.first_fault.setdefault(fault.reason, f"{name}: {fault}")
        skipped.update(hosts.join_lists(skipped))
        if not seen:
            kind, source = ("lattices", files) if files else ("alignments", self.sources.alignments)
            raise InputError(f"{source[0]}: found no {kind}")
        for name in alignments:
            if name not in seen:
                skipped["no lattice"].append(name)
                self.first_fault.setdefault("no lattice", f"{name}: it is not in {self.sources.lattices[0]}")
        try:
            check_skipped(skipped, len(seen.union(alignments)), self.max_skipped)
        except InputError as error:
            commonest = max(skipped, key=lambda reason: len(skipped[reason]))
            example = f". For example, {self.first_fault[commonest]}" if commonest in self.first_fault else ""
            raise InputError(f"{error}{example}") from None
        if unused := [name for name in self._tables[0] if name not in seen and name not in alignments]:
            skipped["features only"] += unused  # training on a part of the features is usual, so never a stop

    def report(self, skipped: Skipped) -> None:
        for reason, names in skipped.items():
            logger.warning(
                "%d utterances skipped: %s (%s)", len(names), reason, self.first_fault.get(reason, names[0])
            )
        if self._lacking_reference:
            logger.warning(
                "%d lattices lack their reference's words, and are trained on as they are: %s",
                len(self._lacking_reference),
                listing(sorted(self._lacking_reference), 3),
            )

    def _example(self, name: str, stored_lattice: Any) -> Example:
        features, alignments, dim = self._tables
        if name not in features:
            raise UnusableUtterance("no features", f"it is not in {self.sources.features[0]}")
        if name not in alignments:
            raise UnusableUtterance("no alignment", f"it is not in {self.sources.alignments[0]}")
        with np.errstate(all="ignore"):
            frames = np.asarray(features[name], np.float32)
        if not frames.size:
            raise UnusableUtterance("no features", "its matrix is empty")
        check_frames(len(frames), "it")
        if frames.shape[1] != dim:
            detail = f"the features have dimension {frames.shape[1]} and the model {dim}"
            raise UnusableUtterance("wrong feature dimension", detail)
        if not np.isfinite(frames).all():
            detail = f"frame {np.isfinite(frames).all(axis=1).argmin()} is not finite"
            raise UnusableUtterance("NaN or infinite features", detail)
        reference = _of_length(self.system.mark_alignment(alignments[name], frames), len(frames), "alignment")
        if stored_lattice is None:
            return Example(frames, reference, reference, name=name)
        lattice = _of_length(self.system.mark_lattice(stored_lattice, frames), len(frames), "lattice")
        if words := reference.words:
            if oracle_path(lattice, words)[1]:
                self._lacking_reference.add(name)
        elif self.needs_words:
            detail = "this mbr.level needs a transcript that fits the alignment; see --transcripts"
            raise UnusableUtterance("no reference words", detail)
        return Example(frames, lattice, reference, name=name)


def _of_length(lattice: Lattice, num_frames: int, what: str) -> Lattice:
    if lattice.num_frames != num_frames:
        detail = f"the {what} has {lattice.num_frames} frames and the features {num_frames}"
        raise UnusableUtterance("frame counts differ", detail)
    return lattice
