"""Beam search by token passing. It leaves a lattice of phones: a link each time a token leaves an HMM."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numba import njit

from mbrjax.arrays import LOG_ZERO
from mbrjax.search.acoustics import Emissions, HmmTables, score_state
from mbrjax.search.graph import SearchGraph

_DEAD = np.float32(LOG_ZERO)
_FLOOR = np.float32(LOG_ZERO / 10)  # keeps dead tokens out even of an infinite beam
_LINK_BUDGET = 1 << 18  # links between sweeps for those that led nowhere; small enough to stay in cache
_BINS = 64

_NODE = np.dtype([("junction", "i4"), ("frame", "i4"), ("score", "f4"), ("loss", "f4"), ("number", "i4")])
_LINK = np.dtype([("src", "i4"), ("dst", "i4"), ("arc", "i4"), ("score", "f4")])
_INSTANCE = np.dtype([("arc", "i4"), ("hmm", "i4"), ("best", "f4")])
_STATUS = np.dtype(
    [(name, "i8") for name in ("frame", "instances", "nodes", "first_new", "links")]
    + [("best", "f4"), ("beam", "f4")]
)


class PhoneLattice(NamedTuple):
    """Nodes and links in order of time. A loss is how far the best path through it is behind the best."""

    junction: Int[np.ndarray, " nodes"]
    frame: Int[np.ndarray, " nodes"]
    loss: Float[np.ndarray, " nodes"]
    src: Int[np.ndarray, " links"]
    dst: Int[np.ndarray, " links"]
    arc: Int[np.ndarray, " links"]
    slack: Float[np.ndarray, " links"]  # how far behind the best link into its node

    def best_links(self) -> Int[np.ndarray, " path"]:
        """Return the links of the best path, which ends at the last node."""
        into = np.full(len(self.frame), -1)
        into[self.dst[self.slack == 0]] = np.flatnonzero(self.slack == 0)
        links = [into[-1]]
        while (link := into[self.src[links[-1]]]) >= 0:
            links.append(link)
        return np.array(links[::-1])


class _Tokens(NamedTuple):
    """The active HMMs ("instances"), each with a token at every step."""

    instances: np.ndarray
    score: Float[np.ndarray, "instances steps"]
    origin: Int[np.ndarray, "instances steps"]  # the node at which the token entered its HMM
    instance_of: Int[np.ndarray, " arcs"]  # -1 if the arc is not active
    node_of: Int[np.ndarray, " junctions"]  # -1 if the junction was not reached in this frame


def pass_tokens(
    graph: SearchGraph,
    tables: HmmTables,
    emissions: Emissions,
    *,
    acoustic_scale: float,
    beam: float,
    max_active: int,
    lattice_beam: float,
) -> PhoneLattice | None:
    """Search one utterance. Return None if no path reaches the graph's end within the beam."""
    num_frames, num_arcs = len(emissions.scores), len(graph.arc_hmm)
    if num_frames == 0 or graph.final < 0:
        return None
    shape = (num_arcs + 1, tables.states.shape[1])  # the last row is scratch; rows never used cost no memory
    tokens = _Tokens(
        np.empty(num_arcs, _INSTANCE),
        np.empty(shape, np.float32),
        np.empty(shape, np.int32),
        np.full(num_arcs, -1, np.int32),
        np.full(len(graph.context), -1, np.int32),
    )
    budget, num_starts = _LINK_BUDGET, len(graph.start_junction)
    one_frame = len(graph.exit_junction) + num_starts
    nodes, links = np.empty(budget + one_frame, _NODE), np.empty(budget + one_frame, _LINK)
    nodes["junction"][:num_starts], nodes["score"][:num_starts] = graph.start_junction, graph.start_weight
    nodes["frame"][:num_starts] = 0
    beam = beam if beam < -float(_FLOOR) else np.inf  # a wider one may not fit in float32
    status = np.array([(0, 0, num_starts, 0, 0, 0.0, beam)], _STATUS)
    now = status[0]
    width = np.float32(min(lattice_beam, -float(_FLOOR)))
    limits = np.float32(acoustic_scale), np.float32(beam), width, max_active
    while True:
        _advance(graph, tables, emissions, tokens, nodes, links, status, budget, *limits)
        loss = nodes["loss"][: now["nodes"]]
        loss[:] = np.inf
        if now["frame"] == num_frames:
            break
        origins = tokens.origin[: now["instances"]]
        loss[origins] = loss[now["first_new"] :] = 0.0
        _sweep(nodes, links, status, width)
        origins[:] = nodes["number"][origins]
        if 2 * now["nodes"] > budget or 2 * now["links"] > budget:
            budget = 4 * int(max(now["nodes"], now["links"]))
            nodes, links = (_grown(array, budget + one_frame) for array in (nodes, links))
    if tokens.node_of[graph.final] < 0:
        return None
    loss[tokens.node_of[graph.final]] = 0.0
    _sweep(nodes, links, status, width)
    nodes, links = nodes[: now["nodes"]], links[: now["links"]]
    slack = nodes["score"][links["dst"]] - links["score"]
    return PhoneLattice(
        nodes["junction"], nodes["frame"], nodes["loss"], links["src"], links["dst"], links["arc"], slack
    )


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([array, np.empty(max(size - len(array), 0), array.dtype)])


@njit(cache=True, nogil=True)
def _advance(
    graph: SearchGraph,
    tables: HmmTables,
    emissions: Emissions,
    tokens: _Tokens,
    nodes: np.ndarray,
    links: np.ndarray,
    status: np.ndarray,
    budget: int,
    scale: np.float32,
    full_beam: np.float32,
    lattice_beam: np.float32,
    max_active: int,
) -> None:
    """Consume frames until they end or the links fill their budget."""
    now, num_frames = status[0], len(emissions.scores)
    counts = np.empty(_BINS, np.int64)
    while now.frame < num_frames and max(now.links, now.nodes) < budget:
        best = _step_within_hmms(tables, emissions, tokens, now, scale)
        now.best = _enter_hmms(graph, tables, emissions, tokens, nodes, now, scale, best)
        now.beam = full_beam
        if now.instances > max_active:
            now.beam = _narrowed_beam(tokens.instances, now, max_active, counts)
        now.frame += 1
        threshold = max(now.best - now.beam, _FLOOR) if now.frame < num_frames else _FLOOR
        _leave_hmms(graph, tables, tokens, nodes, links, now, scale, threshold, lattice_beam)
        now.beam = min(now.beam + np.float32(0.5), full_beam)


@njit(cache=True, nogil=True)
def _step_within_hmms(
    tables: HmmTables, emissions: Emissions, tokens: _Tokens, now: np.record, scale: np.float32
) -> np.float32:
    """Move each token on by one frame inside its HMM, and return the best score.

    The last frame's best score is subtracted from all, which keeps float32 exact enough at any length.
    """
    states, lengths, matrix_of, transitions, is_plain = tables
    instances, score, origin, _, _ = tokens
    frame, shift, row, scratch = now.frame, now.best, emissions.scores[now.frame], len(score) - 1
    overall = _DEAD
    for i in range(now.instances):
        hmm = np.uint32(instances[i].hmm)
        matrix, best = np.uint32(matrix_of[hmm]), _DEAD
        if is_plain[hmm]:
            for step in (2, 1, 0):
                value = score[i, step] + scale * transitions[matrix, step, step]
                if step > 0:
                    moved = score[i, step - 1] + scale * transitions[matrix, step - 1, step]
                    origin[i, step] = origin[i, step - (moved > value)]
                    value = max(value, moved)
                state = np.uint32(states[hmm, step])
                emission = row[state]
                if np.isnan(emission):
                    emission = score_state(emissions, frame, np.int64(state)) if value > _FLOOR else shift
                score[i, step] = value = value + (scale * emission - shift)
                best = max(best, value)
        else:
            for step in range(lengths[hmm]):
                score[scratch, step], origin[scratch, step] = score[i, step], origin[i, step]
            for step in range(lengths[hmm]):
                value = _DEAD
                for before in range(lengths[hmm]):
                    moved = score[scratch, before] + scale * transitions[matrix, before, step]
                    if moved > value and transitions[matrix, before, step] > _FLOOR:
                        value, origin[i, step] = moved, origin[scratch, before]
                if value > _FLOOR:
                    emission = row[states[hmm, step]]
                    if np.isnan(emission):
                        emission = score_state(emissions, frame, np.int64(states[hmm, step]))
                    value += scale * emission - shift
                score[i, step] = value
                best = max(best, value)
        instances[i].best = best
        overall = max(overall, best)
    return overall


@njit(cache=True, nogil=True)
def _enter_hmms(
    graph: SearchGraph,
    tables: HmmTables,
    emissions: Emissions,
    tokens: _Tokens,
    nodes: np.ndarray,
    now: np.record,
    scale: np.float32,
    best: np.float32,
) -> np.float32:
    """Send tokens from the last frame's nodes into the HMMs that follow, and return the best score."""
    states, lengths, matrix_of, transitions, is_plain = tables
    instances, score, origin, instance_of, node_of = tokens
    arc_offsets, arc_hmm, arc_weight = graph.arc_offsets, graph.arc_hmm, graph.arc_weight
    frame, shift, beam, row, count = now.frame, now.best, now.beam, emissions.scores[now.frame], now.instances
    entry = transitions.shape[1] - 1
    for node in range(now.first_new, now.nodes):
        junction = np.uint32(nodes[node].junction)
        node_of[junction] = -1
        for arc in range(np.uint32(arc_offsets[junction]), np.uint32(arc_offsets[junction + 1])):
            arrived = nodes[node].score + arc_weight[arc] - shift
            if arrived < -beam and frame > 0:
                break
            hmm = np.uint32(arc_hmm[arc])
            for step in range(1 if is_plain[hmm] else lengths[hmm]):
                transition = transitions[np.uint32(matrix_of[hmm]), entry, step]
                if transition < _FLOOR:
                    continue
                state = np.uint32(states[hmm, step])
                emission = row[state]
                if np.isnan(emission):
                    emission = score_state(emissions, frame, np.int64(state))
                value = arrived + scale * (transition + emission)
                if value < best - beam:
                    continue
                if instance_of[arc] < 0:
                    instance_of[arc] = count
                    instances[count].arc, instances[count].hmm, instances[count].best = arc, hmm, _DEAD
                    for blank in range(score.shape[1]):
                        score[count, blank], origin[count, blank] = _DEAD, node
                    count += 1
                i = np.uint32(instance_of[arc])
                if value > score[i, step]:
                    score[i, step], origin[i, step] = value, node
                    instances[i].best = max(instances[i].best, value)
                    best = max(best, value)
    now.instances = count
    return best


@njit(cache=True, nogil=True)
def _narrowed_beam(instances: np.ndarray, now: np.record, max_active: int, counts: np.ndarray) -> float:
    """Return the beam that leaves about `max_active` HMMs, from a histogram of their scores."""
    widest = min(now.beam, 1e3)
    counts[:] = 0
    for i in range(now.instances):
        counts[int(min((now.best - instances[i].best) * (_BINS / widest), _BINS - 1))] += 1
    total = 0
    for bin_ in range(_BINS):
        total += counts[bin_]
        if total >= max_active:
            break
    return (bin_ + 1) * widest / _BINS


@njit(cache=True, nogil=True)
def _leave_hmms(
    graph: SearchGraph,
    tables: HmmTables,
    tokens: _Tokens,
    nodes: np.ndarray,
    links: np.ndarray,
    now: np.record,
    scale: np.float32,
    threshold: np.float32,
    lattice_beam: np.float32,
) -> None:
    """Drop the HMMs below the threshold, and record a link for each token that leaves one of the rest."""
    _, lengths, matrix_of, transitions, is_plain = tables
    instances, score, origin, instance_of, node_of = tokens
    exit_offsets, exit_junction, exit_weight = graph.exit_offsets, graph.exit_junction, graph.exit_weight
    count, num_nodes, num_links, frame, out = now.instances, now.nodes, now.links, now.frame, score.shape[1]
    now.first_new = num_nodes
    for i in range(count - 1, -1, -1):
        arc = np.uint32(instances[i].arc)
        if instances[i].best < threshold:
            count -= 1
            instances[i] = instances[count]
            for step in range(score.shape[1]):
                score[i, step], origin[i, step] = score[count, step], origin[count, step]
            instance_of[np.uint32(instances[i].arc)] = i
            instance_of[arc] = -1
            continue
        hmm = np.uint32(instances[i].hmm)
        leaving, src = _DEAD, np.int32(0)
        for step in range(2 if is_plain[hmm] else 0, lengths[hmm]):
            transition = transitions[np.uint32(matrix_of[hmm]), step, out]
            if transition > _FLOOR and score[i, step] + scale * transition > leaving:
                leaving, src = score[i, step] + scale * transition, origin[i, step]
        if leaving < threshold:
            continue
        for exit_ in range(np.uint32(exit_offsets[arc]), np.uint32(exit_offsets[arc + 1])):
            value = leaving + exit_weight[exit_]
            if value < threshold:
                break
            junction = np.uint32(exit_junction[exit_])
            if node_of[junction] < 0:
                node_of[junction] = num_nodes
                new = nodes[num_nodes]
                new.junction, new.frame, new.score = junction, frame, value
                num_nodes += 1
            dst = np.uint32(node_of[junction])
            if value >= nodes[dst].score - lattice_beam:
                nodes[dst].score = max(nodes[dst].score, value)
                link = links[num_links]
                link.src, link.dst, link.arc, link.score = src, dst, arc, value
                num_links += 1
    now.instances, now.nodes, now.links = count, num_nodes, num_links


@njit(cache=True, nogil=True)
def _sweep(nodes: np.ndarray, links: np.ndarray, status: np.ndarray, lattice_beam: np.float32) -> None:
    """Keep what leads, within the beam, to a node whose loss is set. `number` maps old nodes to new."""
    now = status[0]
    first_kept = now.links
    for index in range(now.links - 1, -1, -1):
        link = links[index]
        dst = nodes[np.uint32(link.dst)]
        loss = dst.loss + (dst.score - link.score)
        if loss <= lattice_beam:
            nodes[link.src].loss = min(nodes[link.src].loss, loss)
            first_kept -= 1
            links[first_kept] = link
    count, num_new = 0, now.nodes - now.first_new
    for index in range(now.nodes):
        node = nodes[index]
        node.number = count
        if node.loss <= lattice_beam:
            new = nodes[count]
            new.junction, new.frame, new.score, new.loss = node.junction, node.frame, node.score, node.loss
            count += 1
    for index in range(now.links - first_kept):
        links[index] = links[first_kept + index]
        links[index].src, links[index].dst = nodes[links[index].src].number, nodes[links[index].dst].number
    now.nodes, now.first_new, now.links = count, count - num_new, now.links - first_kept
