"""Weight each level's errors so that one τ suits them all (Gibson 2008, Table 7.4)."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from mbrjax.acoustic.model import AcousticModel
from mbrjax.risk.accumulate import utterance_risks
from mbrjax.risk.batch import plan_batches
from mbrjax.risk.examples import Example
from mbrjax.settings.mbr import MIXED_LEVELS, MbrSettings

logger = logging.getLogger(__name__)


def total_risk(model: AcousticModel, examples: Iterable[Example], settings: MbrSettings) -> float:
    """Return the risk summed over the examples, before any weighting of levels."""
    batches = plan_batches(model, examples, settings)
    return sum(float(utterance_risks(model.gmm, batch, settings).sum()) for batch in batches)


def weigh_levels(model: AcousticModel, examples: Iterable[Example], settings: MbrSettings) -> MbrSettings:
    """Fill in `word_weight` and `error_scale`, where unset, as the phone level's risk over the other's.

    The examples are read up to three times, so they must not be an iterator. A sample of them will do.
    """
    needs_word_weight = settings.level in MIXED_LEVELS and settings.word_weight is None
    needs_scale = settings.level != "phone" and settings.criterion == "mbr" and settings.error_scale is None
    if settings.criterion == "mmi" or not (needs_word_weight or needs_scale):
        return settings
    if iter(examples) is examples:
        raise TypeError("weigh_levels reads its examples more than once, so it cannot take an iterator")
    phone_risk = total_risk(model, examples, replace(settings, criterion="mbr", level="phone"))

    def ratio(other: MbrSettings) -> float:
        risk = total_risk(model, examples, replace(other, criterion="mbr"))
        if min(risk, phone_risk) > 0:
            return phone_risk / risk
        logger.warning(
            "the lattices hold no errors to weigh the %s level by, so its weight is 1", other.level
        )
        return 1.0

    if needs_word_weight:
        settings = replace(settings, word_weight=ratio(replace(settings, level="word")))
    return replace(settings, error_scale=ratio(settings)) if needs_scale else settings
