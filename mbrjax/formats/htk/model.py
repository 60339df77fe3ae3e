"""An HTK model set as an `AcousticModel`, and a trained GMM put back into the set."""

import copy
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import EDGE_CONTEXT, TRANSPARENT, PhoneSet, Position
from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.formats.htk.contexts import Expansion, ModelNames, Spelling, inside, split_name
from mbrjax.formats.htk.macros import Hmm, ModelSet, Numbers, State

logger = logging.getLogger(__name__)

SILENCES = ("sil", "sp", "silb", "sile", "sils", "pau", "h#")  # in any letter case
_WORD_POSITIONS = (Position.BEGIN, Position.END, Position.INTERNAL, Position.SINGLE)


@dataclass(frozen=True, eq=False)
class HtkModel:
    """`hmms`, `states` and `matrices` are the set's parts in the order that `acoustic` numbers them."""

    names: ModelNames
    acoustic: AcousticModel
    hmms: list[Hmm]
    states: list[State]
    matrices: list[Numbers]

    @cached_property
    def _hmm_ids(self) -> dict[Hmm, int]:
        return {hmm: index for index, hmm in enumerate(self.hmms)}

    @cached_property
    def _hmm_names(self) -> dict[Hmm, str]:
        return {hmm: name for name, hmm in self.names.models.hmms.items()}

    def phone_and_hmm(self, name: str) -> tuple[int, int]:
        """Return the ids of the model that a label or a lattice names."""
        if (hmm := self.names.find(name)) not in self._hmm_ids:
            raise InputError(f"the model has no HMM {name!r}; give its tied list with --model-list")
        return self.acoustic.hmms.phones.find(split_name(name)[1]), self._hmm_ids[hmm]

    def model_name(self, phone: int, hmm: int) -> str:
        """Return the name of a physical model, as HVite writes it, or else of the phone."""
        phones = self.acoustic.hmms.phones
        return self._hmm_names.get(self.hmms[hmm], phones.base_names[phones.base[phone]])

    def updated(self, gmm: Gmm, log_transitions: Float[np.ndarray, "matrices _ _"] | None = None) -> ModelSet:
        """Return a copy of the set with new parameters. Copies of a shared mean or variance are averaged."""
        models, states, matrices = copy.deepcopy((self.names.models, self.states, self.matrices))
        gaussians = [gaussian for state in states for gaussian in state.gaussians]
        rows: dict[Numbers, list[np.ndarray]] = defaultdict(list)
        for gaussian, mean, variance in zip(
            gaussians, *jax.device_get((gmm.mean, gmm.variance)), strict=True
        ):
            rows[gaussian.mean].append(mean)
            rows[gaussian.variance].append(variance)
        for vector, copies in rows.items():
            vector.values = np.mean(copies, axis=0, dtype=np.float64).astype(np.float32)
        if differing := sum(np.ptp(copies, axis=0).any() for copies in rows.values() if len(copies) > 1):
            logger.warning("%d shared means and variances were trained apart, and are averaged", differing)
        for state, log_weight in zip(
            states, np.split(np.asarray(gmm.log_weight), gmm.offsets[1:-1]), strict=True
        ):
            if not np.array_equal(log_weight, _log(state.weights)):
                state.weights = np.exp(log_weight)
        for matrix, log_matrix in zip(
            matrices, () if log_transitions is None else log_transitions, strict=False
        ):
            matrix.values[:-1, 1:] = np.exp(log_matrix[_corner(len(matrix.values) - 2)])
        return models


def _log(probabilities: np.ndarray) -> np.ndarray:
    return np.log(probabilities, out=np.full_like(probabilities, LOG_ZERO), where=probabilities > 0)


def _corner(steps: int) -> tuple[np.ndarray, ...]:
    """Index one of our padded matrices in HTK's order, which has the entry row first."""
    return np.ix_([-1, *range(steps)], [*range(steps), -1])


def distinct_states(hmms: Sequence[Hmm]) -> list[State]:
    return list(dict.fromkeys(state for hmm in hmms for state in hmm.states))


def convert_model(
    names: ModelNames, spellings: Sequence[Spelling], expansion: Expansion, silences: Sequence[str] = SILENCES
) -> HtkModel:
    """Build the model for a dictionary's pronunciations. Contexts that they cannot give have no HMM."""
    spelt = {phone for spelling in spellings for phone in spelling}
    if unknown := sorted(spelt - {*names.phones, *names.listed}):
        raise InputError(f"the dictionary has {len(unknown)} phones that the model lacks: {unknown[:8]}")
    context_of = (
        {} if expansion == "none" else {name: at for at, name in enumerate(sorted(names.contexts), 1)}
    )
    phones = _phone_set(names, sorted({*names.phones, *spelt}), context_of, expansion, silences)
    hmm_ids = {hmm: index for index, hmm in enumerate(names.models.hmms.values())}
    table = np.full((len(context_of) + 1, len(phones.base_names), len(context_of) + 1), -1, np.int32)
    base_of = {name: base for base, name in enumerate(phones.base_names)}

    wanted = {("", phone, "") for phone in spelt}
    if expansion != "none":
        wanted = inside(spellings) if expansion == "word-internal" else set(names.across(spellings))
    missing = []
    for left, centre, right in sorted(wanted):
        if (hmm := names.find(name := names.name(left, centre, right))) is not None:
            at = context_of.get(left, EDGE_CONTEXT), base_of[centre], context_of.get(right, EDGE_CONTEXT)
            table[at] = hmm_ids.setdefault(hmm, len(hmm_ids))
        elif expansion != "cross-word" or (left and right):  # a cross-word system starts and ends in silence
            missing.append(name)
    if missing:
        raise InputError(
            f"with {expansion!r} expansion the dictionary needs {len(missing)} models that are not listed, such "
            f"as {missing[0]!r}; give the tied list with --model-list, or HHEd's trees with --tree"
        )
    for base, name in enumerate(phones.base_names):
        if name not in names.dependent and name in names.listed:
            table[:, base] = hmm_ids[names.listed[name]]

    hmm_of = table[:, phones.base]
    first = np.isin(phones.position, (Position.BEGIN, Position.SINGLE))
    last = np.isin(phones.position, (Position.END, Position.SINGLE))
    hmm_of[:, first] = hmm_of[:1, first]
    hmm_of[:, last] = hmm_of[:, last, :1]
    return _assemble(names, list(hmm_ids), phones, hmm_of)


def _phone_set(
    names: ModelNames,
    bases: list[str],
    context_of: dict[str, int],
    expansion: Expansion,
    silences: Sequence[str],
) -> PhoneSet:
    """Word-internal models need word positions, so that a phone at a word's edge can ignore what is beyond."""
    rows = []
    for base, name in enumerate(bases):
        is_marked = expansion == "word-internal" and name in names.dependent
        is_transparent = expansion == "cross-word" and names.is_pause(name)
        context = TRANSPARENT if is_transparent else context_of.get(name, EDGE_CONTEXT)
        rows += [(base, position, context) for position in (Position.ANY, *_WORD_POSITIONS * is_marked)]
    base_ids, positions, contexts = np.array(rows, np.int32).T.copy()
    marked = [bases[base] + f"_{position.name[0]}" * bool(position) for base, position, _ in rows]
    is_silence = np.isin([name.lower() for name in bases], [name.lower() for name in silences])
    return PhoneSet(tuple(marked), tuple(bases), base_ids, positions, contexts, is_silence[base_ids])


def _assemble(names: ModelNames, hmms: list[Hmm], phones: PhoneSet, hmm_of: np.ndarray) -> HtkModel:
    used = dict.fromkeys(distinct_states(hmms))
    named = [part for part in names.models.macros.values() if isinstance(part, State) and part in used]
    state_ids = {state: index for index, state in enumerate(dict.fromkeys([*named, *used]))}
    matrix_ids = {matrix: at for at, matrix in enumerate(dict.fromkeys(hmm.transitions for hmm in hmms))}
    steps = max(len(hmm.states) for hmm in hmms)
    states = np.full((len(hmms), steps), -1, np.int32)
    for row, hmm in zip(states, hmms, strict=True):
        row[: len(hmm.states)] = [state_ids[state] for state in hmm.states]
    log_transitions = np.full((len(matrix_ids), steps + 1, steps + 1), LOG_ZERO, np.float32)
    for padded, matrix in zip(log_transitions, matrix_ids, strict=True):
        padded[_corner(len(matrix.values) - 2)] = _log(matrix.values[:-1, 1:])
    matrix_of = np.array([matrix_ids[hmm.transitions] for hmm in hmms], np.int32)

    gaussians = [gaussian for state in state_ids for gaussian in state.gaussians]
    gmm = Gmm(
        log_weight=jax.device_put(_log(np.concatenate([state.weights for state in state_ids]))),
        mean=jax.device_put(np.stack([gaussian.mean.values for gaussian in gaussians])),
        variance=jax.device_put(np.stack([gaussian.variance.values for gaussian in gaussians])),
        sizes=tuple(len(state.gaussians) for state in state_ids),
    )
    acoustic = AcousticModel(gmm, HmmSet(phones, hmm_of, states, matrix_of, log_transitions))
    return HtkModel(names, acoustic, hmms, list(state_ids), list(matrix_ids))
