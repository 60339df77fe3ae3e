"""Small models and lattices that are written out in full, for teaching and for tests."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mbrjax.acoustic.gmm import Gmm, check_gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import LOG_ZERO, offsets_of, ranges
from mbrjax.errors import InputError
from mbrjax.lattice.lattice import Lattice, Marks

# The first node, the last node, the word id, its log probability, and each phone with its states' frames.
Arc = tuple[int, int, int, float, Sequence[tuple[str, Sequence[int]]]]


def make_model(
    gmm: Gmm, phones: Mapping[str, Sequence[int]], *, silence: Collection[str] = (), stay: float = 0.5
) -> AcousticModel:
    """Give each phone a left-to-right HMM through these states. `stay` is the self-loops' probability."""
    check_gmm(gmm)
    names, lengths = tuple(phones), np.array([len(states) for states in phones.values()])
    if not (names and lengths.all() and 0 < stay < 1 and set(silence) <= set(names)):
        raise InputError("a model needs phones that have states, silences among them, and 0 < stay < 1")
    count, width = len(names), lengths.max()
    states = np.full((count, width), -1, np.int32)
    transitions = np.full((count, width + 1, width + 1), LOG_ZERO, gmm.mean.dtype)
    for phone, (name, own) in enumerate(phones.items()):
        if min(own) < 0 or max(own) >= gmm.num_states:
            raise InputError(f"the phone {name!r} has a state that is not among the GMM's {gmm.num_states}")
        steps = np.arange(len(own))
        states[phone, steps], transitions[phone, -1, 0] = own, 0
        transitions[phone, steps, steps] = np.log(stay)
        transitions[phone, steps, [*steps[1:], -1]] = np.log1p(-stay)
    number = np.arange(count, dtype=np.int32)
    phone_set = PhoneSet(names, names, number, 0 * number, 0 * number, np.isin(names, list(silence)))
    return AcousticModel(gmm, HmmSet(phone_set, number[None, :, None], states, number, transitions))


def make_lattice(model: AcousticModel, arcs: Sequence[Arc]) -> Lattice:
    """Return a marked lattice of a `make_model`. Arcs come sorted by their first node, and stay so."""
    hmms, node_frame = model.hmms, {0: 0}
    for index, (src, dst, _, _, phones) in enumerate(arcs):
        if src not in node_frame or not (arcs[index - 1][0] if index else 0) <= src < dst:
            raise InputError(f"arc {index}: arcs must be sorted, and lead from a reached node to a later one")
        for name, frames in phones:
            if len(frames) != hmms.lengths[hmms.phones.find(name)] or min(frames) < 1:
                raise InputError(f"arc {index}: the phone {name!r} needs a frame or more for each state")
        end = node_frame[src] + sum(sum(frames) for _, frames in phones)
        if node_frame.setdefault(dst, end) != end:
            raise InputError(f"arc {index}: it ends at frame {end}, but node {dst} is at {node_frame[dst]}")
    if not arcs or {arc[0] for arc in arcs} != set(range(max(node_frame))):
        raise InputError("a lattice needs an arc out of every node but the last")

    spoken = [entry for *_, phones in arcs for entry in phones]
    phone = np.array([hmms.phones.find(name) for name, _ in spoken], np.int32)
    runs = hmms.lengths[phone]
    step = ranges(0 * runs, runs)
    length = np.array([count for _, frames in spoken for count in frames], np.int32)
    phone_offsets = offsets_of(np.array([len(phones) for *_, phones in arcs]))
    state = hmms.states[phone.repeat(runs), step]
    sources, targets, words = np.array([arc[:3] for arc in arcs], np.int32).T
    lm = np.array([arc[3] for arc in arcs], model.gmm.mean.dtype)
    times = np.array([node_frame[node] for node in sorted(node_frame)], np.int32)
    marks = Marks(phone_offsets, phone, phone, offsets_of(runs), step, state, length)
    return Lattice(times, sources, targets, words, np.zeros_like(lm), lm, np.zeros_like(lm), marks)
