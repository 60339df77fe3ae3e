"""Maximum-likelihood training on soft labels: a tree and mixtures of the size that their weight supports."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.pairs import accumulate_frames, plan_frames
from mbrjax.acoustic.statistics import Statistics
from mbrjax.errors import InputError
from mbrjax.estimate.labels import Labels
from mbrjax.estimate.ml import add_batches, frame_batches
from mbrjax.estimate.topology import allowed_transitions, estimate_transitions
from mbrjax.estimate.units import Units
from mbrjax.parallel import thread_map
from mbrjax.recipes.training.ml import Features, grow_mixtures, tied_model
from mbrjax.recipes.training.ml_schedule import final_size, growth_shares
from mbrjax.settings.ml import MlSettings


def soft_statistics(
    gmm: Gmm, features: Features, labels: Mapping[str, Labels], hmms: HmmSet, units: Units
) -> tuple[Statistics, float]:
    """Return the E step's statistics and weighted log-likelihood."""

    def of_batch(batch: list[tuple[tuple[str, Labels], np.ndarray]]) -> tuple[Statistics, float]:
        frames, pairs, elapsed = [], [], 0
        for (name, own), _ in batch:
            frames.append(features[name])
            pairs.append((own.frame + elapsed, units.states(hmms, own.unit), own.weight))
            elapsed += len(frames[-1])
        frame, state, weight = map(np.concatenate, zip(*pairs, strict=True))
        stats, total = accumulate_frames(gmm, plan_frames(gmm, np.concatenate(frames), frame, state, weight))
        return stats, float(total)

    sized = (((name, own), max(own.unit, own.best, key=len)) for name, own in labels.items())
    return add_batches(thread_map(of_batch, frame_batches(sized)))


def train_on_labels(
    features: Features, labels: Mapping[str, Labels], units: Units, settings: MlSettings, passes: int
) -> AcousticModel:
    """Grow a tree, and then mixtures over some passes of EM. Every count is a sum of the labels' weights."""
    counts = sum(own.transitions.astype(np.float64) for own in labels.values())
    if not np.any(counts):
        raise InputError("no frame is left to train on; lower unsupervised.threshold")

    def weighted_frames() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for name, own in labels.items():
            frames = features[name][own.frame].astype(np.float64)
            yield own.unit, own.weight[:, None] * np.column_stack([np.ones(len(frames)), frames, frames**2])

    moments, phones = units.pool_moments(weighted_frames()), units.phones
    count = moments.moments[:, 0]
    triphones = np.column_stack([moments.left, phones.base[moments.phone], moments.right])[count >= 1]
    variety = len(phones.base_names), len(np.unique(triphones, axis=0))
    states, gaussians = final_size(settings, round(count.sum()), *variety)

    transitions = estimate_transitions(
        np.asarray(counts), allowed_transitions(phones, settings.silence_steps)
    )
    model = tied_model(moments, units, transitions, states if settings.trees else 0, settings)
    state = model.hmms.states[model.hmms.hmm_of[moments.left, moments.phone, moments.right], moments.step]
    gmm = grow_mixtures(
        model,
        np.bincount(state, count, model.gmm.num_states),
        partial(soft_statistics, features=features, labels=labels, hmms=model.hmms, units=units),
        gaussians,
        growth_shares(passes),
        settings,
        np.random.default_rng(0),
    )
    return AcousticModel(gmm, model.hmms, model.tree)
