"""Keep only the best of the paths that look alike."""

from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int

from mbrjax.errors import InputError
from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_offsets

DECIMALS = 3  # prefixes share their nodes if their scores differ alike to this precision
MOST_GROWTH = 100

Rivals = tuple[tuple[int, float], ...]  # the nodes that one prefix of symbols reaches, with its scores there


def best_of_alike(
    lattice: Lattice, symbol: Int[np.ndarray, " arcs"], scores: Float[np.ndarray, " arcs"]
) -> Lattice:
    """Return a lattice with one path for each sequence of the arcs' symbols and end frames: the best one.

    Nodes are copied for each set of rivals, as in determinisation, and each keeps its best arc of a kind.
    """
    offsets, last = arc_offsets(lattice).tolist(), lattice.num_nodes - 1
    dst, score = lattice.dst.tolist(), scores.tolist()
    kind = list(zip(symbol.tolist(), lattice.node_frame[lattice.dst].tolist(), strict=True))
    pending: list[Rivals] = [((0, 0.0),)]
    first_copy, copied, arcs = {pending[0]: 0}, [0], []
    while pending:
        rivals = pending.pop()
        best: dict[tuple[int, int], dict[int, tuple[float, int, int]]] = defaultdict(dict)
        for copy, (node, so_far) in enumerate(rivals, first_copy[rivals]):
            for arc in range(offsets[node], offsets[node + 1]):
                entry = so_far + score[arc], arc, copy
                best[kind[arc]][dst[arc]] = max(entry, best[kind[arc]].get(dst[arc], entry))
        for reached in best.values():
            top = max(reached.values())[0]
            following = tuple((node, round(reached[node][0] - top, DECIMALS)) for node in sorted(reached))
            if following not in first_copy:
                first_copy[following] = len(copied)
                copied += sorted(reached)
                pending.append(following)
            arcs += [
                (*reached[node][1:], at) for at, node in enumerate(sorted(reached), first_copy[following])
            ]
        if len(arcs) > MOST_GROWTH * lattice.num_arcs:
            raise InputError(
                f"keeping one path of each kind makes its lattice over {MOST_GROWTH} times larger"
            )
    taken, new_src, new_dst = np.array(arcs).T
    kept = lattice.rewire(taken, new_src, new_dst, lattice.node_frame[copied])
    return build_lattice(
        *(kept.node_frame, kept.src, kept.dst, kept.word, kept.acoustic, kept.lm, kept.pronunciation),
        kept.marks,
        start=0,
        finals=np.flatnonzero(np.array(copied) == last).tolist(),
        transitions_in_lm=lattice.transitions_in_lm,
    )
