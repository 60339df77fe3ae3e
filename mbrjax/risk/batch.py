"""Plan batches: lattices stay fixed through training, so their layout is worked out once, on the host."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flax import struct
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import check_gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.pairs import BLOCK_FRAMES, Tiles, plan_tiles
from mbrjax.arrays import offsets_of
from mbrjax.errors import InputError
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.padded import STEP_ARCS, PaddedLattice, pad_lattices, side_by_side
from mbrjax.padding import Capacity, Planned, pad_rows
from mbrjax.risk.arc_errors import Comparison
from mbrjax.risk.errors import ErrorFunction, bae
from mbrjax.risk.examples import Example, count_cells, prepare
from mbrjax.risk.levels import Labeller
from mbrjax.risk.levenshtein import Sequences, plan_sequences
from mbrjax.risk.pinched import pinched_errors
from mbrjax.risk.runs import Runs
from mbrjax.risk.segments import HeldSegments, Segments, plan_held, transition_scores
from mbrjax.risk.trellis import FreeSegments, plan_free
from mbrjax.settings.mbr import MIXED_LEVELS, PLAN_SETTINGS, MbrSettings

__all__ = ["Batch", "Example", "plan_batch", "plan_batches"]

FIXED_SETTINGS = [name for name in PLAN_SETTINGS if name not in ("prior", "batch_frames", "batch_cells")]


class BatchSummary(NamedTuple):
    """How well a batch suits an accelerator. A waste is the share of the work that is spent on padding."""

    utterances: int
    frames: int
    arcs: int
    pairs: int  # distinct (frame, state)
    lattice_steps: int  # serial steps in one sweep of forward-backward
    trellis_steps: int  # likewise inside the phones, with boundaries free
    lattice_waste: float
    pair_waste: float
    arc_waste: float  # of the arrays that hold a value for each arc


class Batch(struct.PyTreeNode):
    """Utterances end to end, as flat arrays. It serves any GMM with the mixture sizes it was planned for.

    `lattice` holds each utterance's competitors, and after them, if MMI needs them, each one's numerator.
    """

    features: Float[Planned, "frames dim"]
    reference_slot: Int[Planned, " frames"]
    confidence: Float[Planned, " frames"]
    tiles: Tiles
    held: HeldSegments | None
    free: tuple[FreeSegments, ...]
    lattice: PaddedLattice
    utterance: Int[Planned, " lattices"]
    sign: Float[Planned, " lattices"]  # −1 for competitors, +1 for a numerator
    language: Float[Planned, " arcs"]  # to be scaled by λ
    transitions: Float[Planned, " arcs"]  # to be scaled by κ
    error: Float[Planned, " arcs"]
    shared_error: Float[Planned, " lattices"]  # added to all of a lattice's paths
    sequences: Sequences | None  # for the Levenshtein risk, in place of `error`
    has_numerators: bool = struct.field(pytree_node=False)
    sizes: tuple[int, ...] = struct.field(pytree_node=False)  # of the GMM that it was planned for
    settings: MbrSettings | None = struct.field(pytree_node=False)  # likewise

    def serving(self, settings: MbrSettings) -> "Batch":
        """Refuse settings that need another plan. The result forgets its own, so they compile nothing."""
        for name in FIXED_SETTINGS if self.settings else ():
            if (planned := getattr(self.settings, name)) != (wanted := getattr(settings, name)):
                raise InputError(
                    f"the batch was planned for mbr.{name} = {planned}, not {wanted}: plan it again"
                )
        return self.replace(settings=None)

    @property
    def segments(self) -> Sequence[Segments]:
        return self.free if self.held is None else [self.held]

    def summary(self) -> BatchSummary:
        frames, arcs, steps = (
            int((np.asarray(index) >= 0).sum())
            for index in (self.reference_slot, self.lattice.src, self.lattice.step_start)
        )
        used = np.zeros(self.tiles.frame.size + 1, bool)
        for slot in (self.reference_slot, *(segments.slot for segments in self.segments)):
            used[slot] = True
        pairs, blocks = int(used[:-1].sum()), int((self.tiles.rank[: self.tiles.count] == 0).sum())
        return BatchSummary(
            *(int(self.utterance.max()) + 1, frames, arcs, pairs),
            *(steps, sum(len(segments.time) for segments in self.free)),
            *(
                1 - arcs / (steps * STEP_ARCS),
                1 - pairs / (blocks * BLOCK_FRAMES),
                1 - arcs / len(self.error),
            ),
        )


def plan_batches(
    model: AcousticModel,
    examples: Iterable[Example],
    settings: MbrSettings,
    *,
    error: ErrorFunction | None = None,
    devices: int = 1,
) -> Iterator[Batch]:
    """Pack examples, in order, into padded batches of bounded size. `error` replaces `settings.error`.

    Shapes only grow, so `mbrjax.padding.pad_like` can give all the last one's. Batches come in
    rounds of one for each of `devices`, about equally full, however small the corpus.
    """
    if devices < 1:
        raise InputError(f"devices must be 1 or more, not {devices}")
    check_gmm(model.gmm)
    capacity = Capacity()
    for groups, is_last in _rounds((prepare(each, model, settings) for each in examples), settings, devices):
        for group in groups:
            batch = plan_prepared(model, group, settings, error)
            yield capacity.pad(batch, more_to_come=not (is_last and group is groups[-1]))


def _rounds(
    examples: Iterable[Example], settings: MbrSettings, devices: int
) -> Iterator[tuple[list[list[Example]], bool]]:
    """Give each example to the group with the fewest frames, and start anew when it does not fit there."""
    groups: list[list[Example]] = [[] for _ in range(devices)]
    sizes = np.zeros((devices, 2), np.int64)
    for example in examples:
        size, emptiest = (len(example.features), count_cells(example.lattice)), int(sizes[:, 0].argmin())
        if (
            groups[emptiest]
            and (sizes[emptiest] + size > (settings.batch_frames, settings.batch_cells)).any()
        ):
            yield groups, False
            groups, sizes, emptiest = [[] for _ in groups], 0 * sizes, 0
        groups[emptiest].append(example)
        sizes[emptiest] += size
    yield [group for group in groups if group], True


def plan_batch(
    model: AcousticModel,
    examples: Iterable[Example],
    settings: MbrSettings,
    *,
    error: ErrorFunction | None = None,
) -> Batch:
    """Return all the examples as one batch, whose frames are exactly theirs."""
    check_gmm(model.gmm)
    return plan_prepared(model, [prepare(example, model, settings) for example in examples], settings, error)


def plan_prepared(
    model: AcousticModel, examples: list[Example], settings: MbrSettings, error: ErrorFunction | None
) -> Batch:
    """Plan examples that have been through `prepare`."""
    _check_plan(examples, settings, error)
    dtype, count = model.gmm.mean.dtype, len(examples)
    features = np.concatenate([example.features for example in examples], dtype=dtype)
    first_frames = offsets_of(np.array([len(example.features) for example in examples]))
    confidence = _confidence(examples)
    lattices = [example.lattice for example in examples]
    numerators = [example.numerator or example.reference for example in examples]
    joined = side_by_side(lattices, first_frames[:-1])
    reference = side_by_side([example.reference for example in examples], first_frames[:-1])

    label = Labeller(model, features, word_positions=settings.word_positions)
    comparison = Comparison(joined, reference, label, settings, first_frames, confidence)
    arc_error, shared_error, sequences = np.zeros(0), np.zeros(0), None
    if settings.criterion == "mmi":
        pass
    elif error is None and settings.error in ("levenshtein", "pinched"):
        sides = label(joined, settings.level), label(reference, settings.level)
        sequences = plan_sequences(*sides, joined.num_arcs, first_frames)
        if settings.error == "pinched":
            arc_error, sequences = pinched_errors(lattices, sequences), None
    elif error is None and settings.error == "amsnfe":
        arc_error = comparison.least_errors(side_by_side(numerators, first_frames[:-1]))
    else:
        arc_error, shared_error = comparison.errors(error)

    has_numerators = settings.criterion != "mbr" or settings.prior == "mmi"
    utterance = np.tile(np.arange(count, dtype=np.int32), 1 + has_numerators)
    if has_numerators:
        lattices += numerators
        joined = side_by_side(lattices, first_frames[utterance])
    graph = pad_lattices(*lattices)

    # A free segment's score holds its transitions. Kaldi's LM scores hold those of the marks as well.
    is_held = settings.boundaries == "held"
    missing = is_held - np.array([lattice.transitions_in_lm for lattice in lattices], float)[graph.owner]
    transitions = missing * transition_scores(joined, model.hmms) if missing.any() else missing
    tiles, reference_slot, segments = _plan_pairs(model, joined, reference, settings)
    return Batch(
        features=features,
        reference_slot=reference_slot,
        confidence=np.ones(len(features), dtype) if confidence is None else confidence.astype(dtype),
        tiles=tiles,
        held=segments[0] if is_held else None,
        free=() if is_held else tuple(segments),
        lattice=graph,
        utterance=utterance,
        sign=np.where(np.arange(len(lattices)) < count, -1, 1).astype(dtype),
        language=joined.lm.astype(dtype) + joined.pronunciation,
        transitions=transitions.astype(dtype),
        error=pad_rows(arc_error.astype(dtype), joined.num_arcs),
        shared_error=pad_rows(shared_error.astype(dtype), len(lattices)),
        sequences=sequences,
        has_numerators=has_numerators,
        sizes=model.gmm.sizes,
        settings=settings,
    )


def _check_plan(examples: list[Example], settings: MbrSettings, error: ErrorFunction | None) -> None:
    if not examples:
        raise InputError("there are no examples to plan")
    if len(dims := {example.features.shape[1] for example in examples}) > 1:
        raise InputError(f"the examples' features have both {min(dims)} and {max(dims)} dimensions")
    if error is not None and not callable(error):
        raise TypeError(f"error takes a function, not {error!r}; a name goes in MbrSettings")
    if error is not None and settings.criterion == "mmi":
        raise InputError("mbr.criterion = mmi has no use for an error function")
    is_a_sum = error is not bae if error else settings.error in ("snfe", "fe", "rnfe", "hnfe")  # of terms
    if settings.level in MIXED_LEVELS and not is_a_sum:
        raise InputError(f"mbr.level = {settings.level} needs an error that is a sum, which bae is not")
    is_weighted = any(example.confidence is not None for example in examples)
    if is_weighted and not (is_a_sum and settings.criterion == "mbr"):
        raise InputError("confidences need mbr.criterion = mbr, and mbr.error = snfe, fe, rnfe or hnfe")


def _confidence(examples: list[Example]) -> Float[np.ndarray, " frames"] | None:
    if all(example.confidence is None for example in examples):
        return None
    parts = [np.ones(len(each.features)) if each.confidence is None else each.confidence for each in examples]
    return np.concatenate(parts)


def _plan_pairs(
    model: AcousticModel, lattice: Lattice, reference: Lattice, settings: MbrSettings
) -> tuple[Tiles, Int[np.ndarray, " frames"], list]:
    """Find the distinct segments, then their distinct pairs, and point every cell at its pair's slot."""
    plans: Sequence[tuple[Segments, Runs]]
    if settings.boundaries == "held":
        plans = [plan_held(lattice, transitions=settings.split == "transition")]
    else:
        plans = plan_free(lattice, model.hmms)
    parts = [Runs.of(reference), *(runs for _, runs in plans)]
    frame, state, pair = Runs(*map(np.concatenate, zip(*parts, strict=True))).pairs()
    tiles, slot = plan_tiles(model.gmm, frame, state)
    reference_slot, *slots = np.split(slot[pair], np.cumsum([runs.length.sum() for runs in parts[:-1]]))
    segments = [
        segments.replace(slot=np.append(own, np.int32(-1))[segments.slot])
        for (segments, _), own in zip(plans, slots, strict=True)
    ]
    return tiles, reference_slot, segments
