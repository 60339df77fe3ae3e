"""A training utterance, checked and made ready to be planned."""

import logging
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.model import AcousticModel
from mbrjax.arrays import offsets_of
from mbrjax.errors import InputError
from mbrjax.lattice.distinct import best_of_alike
from mbrjax.lattice.lattice import Lattice
from mbrjax.lattice.paths import arc_scores
from mbrjax.lattice.pauses import attach_pauses
from mbrjax.lattice.prune import prune
from mbrjax.risk.levels import Labeller
from mbrjax.risk.runs import fingerprints
from mbrjax.settings.mbr import MIXED_LEVELS, MbrSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Example:
    """An utterance with its marked lattices."""

    features: Float[np.ndarray, "frames dim"]
    lattice: Lattice  # the competing hypotheses
    reference: Lattice  # one path
    _: KW_ONLY
    numerator: Lattice | None = None  # the transcript's alignments, for MMI and AMSNFE; else the reference
    confidence: Float[np.ndarray, " frames"] | None = None  # in the reference; weights errors and ML counts
    name: str = ""  # for messages


def count_cells(lattice: Lattice) -> int:
    """Return the size that a batch's memory follows: the frames of all the arcs, and one more an arc."""
    return int((lattice.node_frame[lattice.dst] - lattice.node_frame[lattice.src] + 1).sum(dtype=np.int64))


def prepare(example: Example, model: AcousticModel, settings: MbrSettings) -> Example:
    """Check an example, choose its hypotheses, and prune it if it would not fit in a batch."""
    place = f"utterance {example.name!r}" if example.name else "an utterance"
    try:
        example = _checked(example, model)
        lattice = _choose_hypotheses(example, model, settings)
        if settings.level == "word" or settings.level in MIXED_LEVELS:
            lattice, reference = attach_pauses(lattice), attach_pauses(example.reference)
            numerator = example.numerator and attach_pauses(example.numerator)
            example = replace(example, reference=reference, numerator=numerator)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

    arcs = allowed = lattice.num_arcs
    while (cells := count_cells(lattice)) > settings.batch_cells and lattice.num_arcs <= allowed:
        allowed = int(0.95 * lattice.num_arcs * settings.batch_cells / cells)
        lattice = prune(lattice, _scores(lattice, settings), max_arcs=allowed)
    if lattice.num_arcs < arcs:
        message = "%s: pruned its lattice from %d arcs to %d, to fit mbr.batch_cells = %d"
        logger.warning(message, place, arcs, lattice.num_arcs, settings.batch_cells)
    return replace(example, lattice=lattice)


def _scores(lattice: Lattice, settings: MbrSettings) -> Float[np.ndarray, " arcs"]:
    return arc_scores(lattice, settings.acoustic_scale, lm_scale=settings.lm_scale)


def _choose_hypotheses(example: Example, model: AcousticModel, settings: MbrSettings) -> Lattice:
    """Sample the hypothesis space in the ways of Gibson and Hain 2006, section 3.4.2."""
    lattice = example.lattice
    if settings.hypotheses != "lattice":
        level = "word" if settings.hypotheses == "words" or settings.level in MIXED_LEVELS else settings.level
        label = Labeller(model, example.features, word_positions=settings.word_positions)
        labels, arc, _ = label(lattice, level)
        offsets = offsets_of(np.bincount(arc, minlength=lattice.num_arcs))
        lattice = best_of_alike(
            lattice, fingerprints(offsets, labels.label, labels.end), _scores(lattice, settings)
        )
    if settings.density is not None:
        most = round(settings.density * lattice.num_frames / 100)
        lattice = prune(lattice, _scores(lattice, settings), max_arcs=most)
    return lattice


def _checked(example: Example, model: AcousticModel) -> Example:
    """Reject what the device would misread in silence, and return the rest as NumPy's arrays."""
    features = np.asarray(example.features, model.gmm.mean.dtype)
    if features.ndim != 2:
        raise InputError(f"its features have the shape {features.shape}, not (frames, dim)")
    if not (frames := len(features)):
        raise InputError("it has no frames")
    if not np.isfinite(features).all():
        raise InputError("its features are not all finite")
    for role in ("lattice", "reference", *["numerator"] * (example.numerator is not None)):
        _check_lattice(getattr(example, role), f"its {role}", frames, model)
    if not example.reference.is_one_path:
        raise InputError("its reference has more than one path")
    confidence = None if example.confidence is None else np.asarray(example.confidence)
    if confidence is not None and not (
        confidence.shape == (frames,) and (abs(confidence - 0.5) <= 0.501).all()
    ):
        raise InputError(f"it needs a confidence between 0 and 1 for each of its {frames} frames")
    return replace(example, features=features, confidence=confidence)


def _check_lattice(lattice: Lattice | None, name: str, frames: int, model: AcousticModel) -> None:
    if lattice is None:  # as `decode` and `align` give when they fail
        raise InputError(f"{name} is None")
    lattice.check_graph(name)
    if (marks := lattice.marks) is None:
        raise InputError(f"{name} has no phone and state marks")
    if lattice.num_frames != frames:
        raise InputError(f"it has {frames} frames, but {name} has {lattice.num_frames}")
    if lattice.node_frame[0]:
        raise InputError(f"{name} starts at frame {lattice.node_frame[0]}, not 0")
    if marks.state.max() >= model.gmm.num_states or marks.hmm.max() >= len(model.hmms.states):
        raise InputError(f"{name} has states that the model lacks, so it was made with another model")
