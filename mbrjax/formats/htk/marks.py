"""State marks from HTK's phone labels. Their times are kept, and the states within them are aligned."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import LOG_ZERO, offsets_of, row_of_items
from mbrjax.errors import InputError
from mbrjax.formats.htk.mlf import Label
from mbrjax.formats.htk.model import HtkModel
from mbrjax.formats.htk.word_graph import Link, WordGraph
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.lattice.lattice import NO_WORD, Lattice
from mbrjax.search.acoustics import Emissions, hmm_tables
from mbrjax.search.aligner import Aligner
from mbrjax.search.segments import Segments, align_segments

TimedPhone = tuple[str, float]  # a model's name, and its seconds
_STATE_OF_MODEL = re.compile(r"(.+)\[([0-9]{1,4})\]")
_BARE_STATE = re.compile(r"s[0-9]+")


def without_states(parts: Sequence[TimedPhone], model: HtkModel) -> list[TimedPhone]:
    """HVite -f labels states as `name[2]`, or with -m as `s2` after their model. Leave only the models."""
    phones: list[TimedPhone] = []
    previous = None
    for name, seconds in parts:
        if name in model.names.listed or not (_BARE_STATE.fullmatch(name) or _STATE_OF_MODEL.fullmatch(name)):
            phones.append((name, seconds))
            previous = None
        elif state := _STATE_OF_MODEL.fullmatch(name):
            continues = previous and previous[1] == state[1] and int(previous[2]) < int(state[2])
            phones.append((state[1], seconds + (phones.pop()[1] if continues else 0.0)))
            previous = state
    return phones


def phones_of_links(graph: WordGraph, model: HtkModel) -> list[list[TimedPhone]] | None:
    """Read each link's d= field. Return None unless they give a time for every phone."""
    result = []
    for link in graph.links:
        parts = [part.split(",") for part in link.division.split(":") if part]
        if any(len(part) < 2 for part in parts) or (
            not parts and graph.times[link.dst] > graph.times[link.src]
        ):
            return None
        try:
            timed = [(part[0], float(part[1])) for part in parts]
        except ValueError:
            timed = [("", -1.0)]
        if not all(0 <= seconds <= graph.times[link.dst] + 1 for _, seconds in timed):
            raise InputError(f"{graph.where} has a bad duration in d={link.division[:60]}")
        result.append(without_states(timed, model))
    return result


def graph_of_labels(phones: Sequence[Label], words: Sequence[Label], where: str) -> WordGraph:
    """Return timed labels as a path of links with d= fields. With no words, each phone is a link."""
    if any(abs((a.end or 0.0) - (b.start or 0.0)) > 1e-6 for a, b in pairwise([Label(""), *phones])):
        raise InputError(f"{where}: the phone labels have gaps or overlaps in time")
    word_at = {word.start: word.name for word in words}
    times, links = [0.0], list[Link]()
    for phone in phones:
        start, end = phone.start or 0.0, phone.end or 0.0
        is_new = start in word_at if words else "[" not in phone.name  # states stay together
        if not links or (is_new and end > start):
            links.append(Link(len(links), len(links) + 1, word_at.get(start), division=":"))
            times.append(end)
        links[-1] = links[-1]._replace(division=f"{links[-1].division}{phone.name},{end - start}:")
        times[-1] = end
    return WordGraph(where, "", len(times), len(links), times, links, 0, [len(links)], 1.0, 0.0)


def mark_phones(
    graph: WordGraph,
    phones: Sequence[Sequence[TimedPhone]],
    model: HtkModel,
    word_ids: Mapping[str, int],
    emissions: Emissions,
    period: float,
) -> Lattice:
    """Return the lattice with each link's phones at their given times, and this model's acoustic scores."""
    hmms, frames = model.acoustic.hmms, graph.frames(period).tolist()
    if max(frames) > len(emissions.scores):
        raise InputError(f"{graph.where} has {max(frames)} frames, and the features {len(emissions.scores)}")
    ids = {name: model.phone_and_hmm(name) for name in {name for link in phones for name, _ in link}}
    rows, counts, log_tee = list[tuple[int, int, int, int]](), [], np.zeros(len(phones))
    for index, (link, timed) in enumerate(zip(graph.links, phones, strict=True)):
        start, end, before = frames[link.src], frames[link.dst], len(rows)
        times = accumulate((seconds for _, seconds in timed), initial=graph.times[link.src])
        edges = [round(time / period) for time in times]
        if (edges[0], edges[-1]) != (start, end):
            raise InputError(
                f"{graph.where}: the phones of {link.word!r} end at frame {edges[-1]}, not {end}"
            )
        for (name, _), (first, last) in zip(timed, pairwise(edges), strict=True):
            if first < last:
                rows.append((*ids[name], first, last))
            else:
                log_tee[index] += hmms.log_transitions[hmms.matrix_of[ids[name][1]], -1, -1]
        counts.append(len(rows) - before)
    if not rows:
        raise InputError(f"{graph.where} takes no time")

    distinct, which = np.unique(np.array(rows, np.int32), axis=0, return_inverse=True)
    phone, hmm, starts, ends = distinct.T
    segments = Segments(starts, ends, np.arange(len(hmm) + 1), hmm)
    scores, marks = align_segments(segments, phone, hmm_tables(hmms), emissions)
    offsets = offsets_of(np.array(counts))
    acoustic = log_tee + np.bincount(row_of_items(offsets), scores[which], len(counts))
    if acoustic.min() < LOG_ZERO / 2:
        link = graph.links[acoustic.argmin()]
        raise InputError(f"{graph.where}: a phone is shorter than its HMM allows, in {link.division[:80]}")
    links = [link._replace(acoustic=score) for link, score in zip(graph.links, acoustic, strict=True)]
    return replace(graph, links=links).lattice(
        word_ids, replace(marks.take(which), phone_offsets=offsets), period
    )


def align_phones(
    names: Sequence[str], model: HtkModel, features: Float[np.ndarray, "frames dim"]
) -> Lattice | None:
    """Align a string of models that has no times. Its arcs have no words."""
    distinct = tuple(dict.fromkeys(names))
    phone, hmm = np.array([model.phone_and_hmm(name) for name in distinct], np.int32).T
    # Each model is its own phone, and a word is one that takes time together with the tee models beside it.
    zeros = np.zeros(len(distinct), np.int32)
    phones = PhoneSet(distinct, distinct, np.arange(len(distinct)), zeros, zeros, zeros.astype(bool))
    hmms: HmmSet = replace(model.acoustic.hmms, phones=phones, hmm_of=hmm[None, :, None])
    solid = [at for at, name in enumerate(names) if not model.hmms[hmm[distinct.index(name)]].is_tee]
    groups = [tuple(names[first:last]) for first, last in pairwise([0, *solid[1:], len(names)])]
    lexicon = Lexicon(tuple(Pronunciation(" ".join(group), group) for group in dict.fromkeys(groups)))
    words = [lexicon.word_ids[" ".join(group)] for group in groups]
    if (path := Aligner(hmms, lexicon).align(model.acoustic.gmm, features, words)) is None:
        return None
    marks = path.require_marks()
    return replace(
        path, word=np.full_like(path.word, NO_WORD), marks=replace(marks, phone=phone[marks.phone])
    )
