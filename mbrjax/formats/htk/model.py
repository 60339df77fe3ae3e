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
from mbrjax.arrays import LOG_ZERO, safe_log
from mbrjax.errors import InputError
from mbrjax.formats.htk.contexts import Expansion, ModelNames, Spelling, split_name
from mbrjax.formats.htk.macros import Hmm, ModelSet, Numbers, State
from mbrjax.language.spelling import listing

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
    def hmm_names(self) -> list[str]:
        """The physical models' names, which are what HVite writes."""
        name_of = {hmm: name for name, hmm in self.names.models.hmms.items()} | self.names.built
        return [name_of[hmm] for hmm in self.hmms]

    def phone_and_hmm(self, name: str) -> tuple[int, int]:
        """Return the ids of the model that a label or a lattice names."""
        if (hmm := self.names.find(name)) not in self._hmm_ids:
            raise InputError(f"the model has no HMM {name!r}; give its tied list with --model-list")
        return self.acoustic.hmms.phones.find(split_name(name)[1]), self._hmm_ids[hmm]

    def updated(
        self,
        gmm: Gmm,
        log_transitions: Float[np.ndarray, "matrices rows rows"] | None = None,
        counts: Float[np.ndarray, " gaussians"] | None = None,
    ) -> ModelSet:
        """Return a copy of the set with new parameters.

        A GMM has a copy of each shared mean or variance (~m, ~u, ~v). They are averaged by `counts`.
        """
        models, states, matrices = copy.deepcopy((self.names.models, self.states, self.matrices))
        gaussians = [gaussian for state in states for gaussian in state.gaussians]
        counts = np.ones(len(gaussians)) if counts is None else counts.astype(np.float64)
        differing = 0
        for part in ("mean", "variance"):
            values, copies = np.asarray(getattr(gmm, part)), defaultdict(list)
            for row, gaussian in enumerate(gaussians):
                copies[getattr(gaussian, part)].append(row)
            for vector, rows in copies.items():
                vector.values = values[rows[0]]
                if len(rows) > 1 and np.ptp(values[rows], axis=0).any():
                    vector.values = np.average(values[rows], axis=0, weights=counts[rows]).astype(np.float32)
                    differing += 1
        if differing:
            logger.warning(
                "%d shared means and variances were trained as copies, and are averaged", differing
            )
        for state, log_weight in zip(
            states, np.split(np.asarray(gmm.log_weight), gmm.offsets[1:-1]), strict=True
        ):
            if not np.array_equal(log_weight, safe_log(state.weights)):
                state.weights = np.exp(log_weight)
        for matrix, log_matrix in zip(
            matrices, () if log_transitions is None else log_transitions, strict=False
        ):
            matrix.values[:-1, 1:] = np.exp(log_matrix[corner(len(matrix.values) - 2)])
        return models


def corner(steps: int) -> tuple[np.ndarray, ...]:
    """Index one of our padded matrices in HTK's order, which has the entry row first."""
    return np.ix_([-1, *range(steps)], [*range(steps), -1])


def convert_model(
    names: ModelNames, spellings: Sequence[Spelling], expansion: Expansion, silences: Sequence[str] = SILENCES
) -> HtkModel:
    """Build the model for a dictionary's pronunciations. Contexts that they cannot give have no HMM."""
    spelt = {phone for spelling in spellings for phone in spelling}
    context_of = (
        {} if expansion == "none" else {name: at for at, name in enumerate(sorted(names.contexts), 1)}
    )
    phones = _phone_set(names, sorted({*names.phones, *spelt}), context_of, expansion, silences)
    hmm_ids = {hmm: index for index, hmm in enumerate(names.models.hmms.values())}
    table = np.full((len(context_of) + 1, len(phones.base_names), len(context_of) + 1), -1, np.int32)
    base_of = {name: base for base, name in enumerate(phones.base_names)}

    missing = []
    for left, centre, right in sorted(names.needed(spellings, expansion)):
        if (hmm := names.find_in_context(left, centre, right, expansion)) is None:
            missing.append(names.name(left, centre, right))
            continue
        at = context_of.get(left, EDGE_CONTEXT), base_of[centre], context_of.get(right, EDGE_CONTEXT)
        table[at] = hmm_ids.setdefault(hmm, len(hmm_ids))
    if missing:
        logger.warning(
            "the dictionary needs models that are not listed (give --model-list or --tree): %s",
            listing(missing),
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
    """Word-internal models need word positions, so that a word's edge can hide what is beyond."""
    rows = []
    for base, name in enumerate(bases):
        is_marked = expansion == "word-internal" and name in names.dependent
        is_transparent = expansion != "none" and names.is_pause(name)
        context = TRANSPARENT if is_transparent else context_of.get(name, EDGE_CONTEXT)
        rows += [(base, position, context) for position in (Position.ANY, *_WORD_POSITIONS * is_marked)]
    base_ids, positions, contexts = np.array(rows, np.int32).T.copy()
    marked = [bases[base] + f"_{position.name[0]}" * bool(position) for base, position, _ in rows]
    is_silence = np.isin([name.lower() for name in bases], [name.lower() for name in silences])
    return PhoneSet(tuple(marked), tuple(bases), base_ids, positions, contexts, is_silence[base_ids])


def _assemble(names: ModelNames, hmms: list[Hmm], phones: PhoneSet, hmm_of: np.ndarray) -> HtkModel:
    used = dict.fromkeys(state for hmm in hmms for state in hmm.states)
    named = [part for part in names.models.macros.values() if isinstance(part, State) and part in used]
    state_ids = {state: index for index, state in enumerate(dict.fromkeys([*named, *used]))}
    matrix_ids = {matrix: at for at, matrix in enumerate(dict.fromkeys(hmm.transitions for hmm in hmms))}
    steps = max(len(hmm.states) for hmm in hmms)
    states = np.full((len(hmms), steps), -1, np.int32)
    for row, hmm in zip(states, hmms, strict=True):
        row[: len(hmm.states)] = [state_ids[state] for state in hmm.states]
    log_transitions = np.full((len(matrix_ids), steps + 1, steps + 1), LOG_ZERO, np.float32)
    for padded, matrix in zip(log_transitions, matrix_ids, strict=True):
        padded[corner(len(matrix.values) - 2)] = safe_log(matrix.values[:-1, 1:])
    matrix_of = np.array([matrix_ids[hmm.transitions] for hmm in hmms], np.int32)

    gaussians = [gaussian for state in state_ids for gaussian in state.gaussians]
    gmm = Gmm(
        log_weight=jax.device_put(safe_log(np.concatenate([state.weights for state in state_ids]))),
        mean=jax.device_put(np.stack([gaussian.mean.values for gaussian in gaussians])),
        variance=jax.device_put(np.stack([gaussian.variance.values for gaussian in gaussians])),
        sizes=tuple(len(state.gaussians) for state in state_ids),
    )
    acoustic = AcousticModel(gmm, HmmSet(phones, hmm_of, states, matrix_of, log_transitions))
    return HtkModel(names, acoustic, hmms, list(state_ids), list(matrix_ids))
