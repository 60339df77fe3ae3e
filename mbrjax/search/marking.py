"""Phone and state marks for a word lattice that came without them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import EDGE_CONTEXT, TRANSPARENT
from mbrjax.arrays import LOG_ZERO, best_of_each, offsets_of
from mbrjax.errors import InputError
from mbrjax.language.lexicon import Lexicon
from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.search.acoustics import given_emissions, hmm_tables
from mbrjax.search.segments import Segments, align_segments
from mbrjax.search.spellings import spell_lexicon

Junction = tuple[int, int, int]  # a node, with the contexts before and after it
_START, _END = (0, -1, -1), (-1, -1, -1)


class _Reading(NamedTuple):
    """One way to say an arc's word."""

    phones: tuple[int, ...]
    first_context: int
    last_context: int
    log_tee: float
    log_prob: float


class Marker:
    """Aligns each word arc between its own nodes, once for each context that its neighbours give it."""

    def __init__(self, hmms: HmmSet, lexicon: Lexicon) -> None:
        self._hmms, self._tables = hmms, hmm_tables(hmms)
        self._context = hmms.phones.context.tolist()
        spellings = spell_lexicon(lexicon, hmms)
        silence = spellings.phones[-1] if spellings.has_silence else ()
        crosses_words = any(self._looks_outside(phones) for phones in spellings.phones)
        self._readings: dict[int, list[_Reading]] = {}
        for index, word in enumerate(spellings.word.tolist()):
            spelt = spellings.phones[index]
            log_tee, log_prob = spellings.log_tee[index], spellings.log_prob[index]
            # Other toolkits count a pause as part of the word before it.
            for phones in (spelt, spelt + silence) if silence and word != NO_WORD else (spelt,):
                seen = [self._context[p] for p in phones if self._context[p] != TRANSPARENT]
                first, last = (seen[0], seen[-1]) if seen and crosses_words else (EDGE_CONTEXT, EDGE_CONTEXT)
                self._readings.setdefault(word, []).append(_Reading(phones, first, last, log_tee, log_prob))

    def mark(self, lattice: Lattice, log_likelihoods: Float[np.ndarray, "frames states"]) -> Lattice:
        """Return the lattice with marks and new acoustic scores, less the arcs too short for their words."""
        if lattice.num_frames > len(log_likelihoods):
            raise InputError(
                f"the lattice has {lattice.num_frames} frames, the features {len(log_likelihoods)}"
            )
        rows = list(self._arcs_in_context(lattice))
        if not rows:
            raise InputError("no path through the lattice can be spelt with this lexicon and model")
        arcs, sources, targets, readings, chains = zip(*rows, strict=True)
        number = {junction: index for index, junction in enumerate({_START, _END, *sources, *targets})}
        arc, src, dst = np.array(arcs), *(np.array([number[j] for j in side]) for side in (sources, targets))
        frame = lattice.node_frame[[node for node, _, _ in number]]
        offsets = offsets_of(np.array([len(chain) for chain in chains]))
        segments = Segments(frame[src], frame[dst], offsets, np.array([h for chain in chains for h in chain]))
        phones = np.array([phone for reading in readings for phone in reading.phones])
        emissions = given_emissions(log_likelihoods, self._tables)
        acoustic, marks = align_segments(segments, phones, self._tables, emissions)
        acoustic += np.array([reading.log_tee for reading in readings], np.float32)

        choice = acoustic + np.array([reading.log_prob for reading in readings])
        kept = best_of_each((arc * len(number) + src) * len(number) + dst, choice)
        kept = kept[acoustic[kept] > LOG_ZERO / 2]
        arc = arc[kept]
        marked = build_lattice(
            frame,
            src[kept],
            dst[kept],
            lattice.word[arc],
            acoustic[kept],
            lattice.lm[arc],
            lattice.pronunciation[arc],
            marks.take(kept),
            start=number[_START],
            finals=[number[_END]],
            name="the lattice, once its arcs are aligned",
        )
        return replace(marked, transitions_in_lm=lattice.transitions_in_lm)

    def _arcs_in_context(
        self, lattice: Lattice
    ) -> Iterator[tuple[int, Junction, Junction, _Reading, list[int]]]:
        """Yield (arc, where it starts, where it ends, its reading, its HMMs)."""
        last = lattice.num_nodes - 1
        is_null = (lattice.word == NO_WORD) & (
            lattice.node_frame[lattice.src] == lattice.node_frame[lattice.dst]
        )
        arcs = [
            (src, dst, None if null else self._readings.get(word, []))
            for src, dst, word, null in zip(
                lattice.src.tolist(), lattice.dst.tolist(), lattice.word.tolist(), is_null, strict=True
            )
        ]
        before: list[set[int]] = [{EDGE_CONTEXT} if node == 0 else set() for node in range(last + 1)]
        after: list[set[int]] = [{EDGE_CONTEXT} if node == last else set() for node in range(last + 1)]
        for src, dst, readings in arcs:
            before[dst] |= before[src] if readings is None else {each.last_context for each in readings}
        for src, dst, readings in reversed(arcs):
            after[src] |= after[dst] if readings is None else {each.first_context for each in readings}

        def junction(node: int, left: int, right: int) -> Junction:
            return _START if node == 0 else _END if node == last else (node, left, right)

        nothing = _Reading((), EDGE_CONTEXT, EDGE_CONTEXT, 0.0, 0.0)
        for arc, (src, dst, readings) in enumerate(arcs):
            for left, right in ((left, right) for left in before[src] for right in after[dst]):
                if readings is None:
                    yield arc, junction(src, left, right), junction(dst, left, right), nothing, []
                for reading in readings or ():
                    chain = self._chain(reading.phones, left, right)
                    if min(chain) >= 0:
                        ends = (
                            junction(src, left, reading.first_context),
                            junction(dst, reading.last_context, right),
                        )
                        yield arc, *ends, reading, chain

    def _chain(self, phones: tuple[int, ...], left: int, right: int) -> list[int]:
        seen = [left, *(self._context[p] for p in phones if self._context[p] != TRANSPARENT), right]
        chain, place = [], 0
        for phone in phones:
            if self._context[phone] == TRANSPARENT:
                chain.append(int(self._hmms.hmm_of[:, phone].max()))
            else:
                chain.append(int(self._hmms.hmm_of[seen[place], phone, seen[place + 2]]))
                place += 1
        return chain

    def _looks_outside(self, phones: tuple[int, ...]) -> bool:
        """Return whether a word's HMMs depend on the words beside it."""
        spoken = [phone for phone in phones if self._context[phone] != TRANSPARENT] or phones
        first, last = self._hmms.hmm_of[:, spoken[0]], self._hmms.hmm_of[:, spoken[-1]]
        return bool((first != first[:1]).any() or (last != last[:, :1]).any())
