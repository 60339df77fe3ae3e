"""Acoustic models of several sources of speech, and their mixtures (Fraga da Silva 2014, chapter 7)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.pairs import FrameBatch, Slices, plan_frames, plan_tiles, score_pairs, slice_gmm
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import LOG_ZERO, power_of_two
from mbrjax.errors import InputError
from mbrjax.estimate.linear_regression import map_update
from mbrjax.estimate.ml import (
    TINY_COUNT,
    AlignedFrames,
    accumulate_alignments,
    frame_batches,
    make_gmm,
    ml_update,
)
from mbrjax.mixture_weights import check_weights, estimate_weights
from mbrjax.settings.interpolation import ComponentSettings
from mbrjax.settings.ml import MlSettings

Weights = Sequence[float] | np.ndarray


def check_shared_states(models: Sequence[AcousticModel], names: Sequence[str]) -> None:
    """Refuse models in which a state's number does not mean the same thing."""

    def tying(model: AcousticModel) -> tuple:
        hmms = model.hmms
        return hmms.phones.names, hmms.hmm_of, hmms.states, hmms.matrix_of, hmms.log_transitions.shape

    for model, name in zip(models[1:], names[1:], strict=True):
        if model.gmm.dim != models[0].gmm.dim or not all(map(np.array_equal, tying(model), tying(models[0]))):
            raise InputError(
                f"{name}: its phones, tree or dimension differ from those of {names[0]}. "
                "Only models that were made from one pooled model can be interpolated."
            )


def interpolate_gmms(gmms: Sequence[Gmm], weights: Weights) -> Gmm:
    """Give each state all the models' Gaussians (eq. 7.15). The sizes do not depend on the weights."""
    parts = [
        (
            np.maximum(np.asarray(gmm.log_weight) + (np.log(weight) if weight else LOG_ZERO), LOG_ZERO),
            gmm.mean,
            gmm.variance,
            gmm.state_of,
        )
        for gmm, weight in zip(gmms, check_weights(weights, len(gmms)), strict=True)
    ]
    return make_gmm(*map(np.concatenate, zip(*parts, strict=True)))


def interpolate_models(models: Sequence[AcousticModel], weights: Weights) -> AcousticModel:
    """Interpolate the transitions too, and leave out models with no weight."""
    check_shared_states(models, [f"model {number}" for number in range(1, len(models) + 1)])
    weights = check_weights(weights, len(models))
    models, weights = (
        [model for model, weight in zip(models, weights, strict=True) if weight],
        weights[weights > 0],
    )
    transitions = np.stack([model.hmms.log_transitions for model in models], axis=-1)
    mixed = np.logaddexp.reduce(transitions + np.log(weights), axis=-1).astype(transitions.dtype)
    gmm = interpolate_gmms([model.gmm for model in models], weights)
    return replace(models[0], gmm=gmm, hmms=replace(models[0].hmms, log_transitions=mixed))


def pair_log_likelihoods(
    gmm: Gmm,
    features: Float[np.ndarray, "frames dim"],
    frame: Int[np.ndarray, " pairs"],
    state: Int[np.ndarray, " pairs"],
) -> Float[np.ndarray, " pairs"]:
    """Return log p(frame | state) for each pair."""
    capacity = power_of_two(gmm.num_gaussians // 8 + gmm.num_states)  # a slice holds 8 Gaussians or more
    scores = _score(slice_gmm(jax.device_get(gmm), capacity), plan_frames(gmm, features, frame, state))
    return np.asarray(scores)[plan_tiles(gmm, frame, state)[1]]


@jax.jit
def _score(slices: Slices, batch: FrameBatch) -> Float[Array, " slots"]:
    return score_pairs(slices, batch.features, batch.tiles).log_likelihood


def aligned_scores(
    gmms: Sequence[Gmm], speech: Iterable[AlignedFrames]
) -> Float[np.ndarray, "frames models"]:
    """Return each frame's log-likelihood in its state, under each model."""
    scores = [np.zeros((0, len(gmms)), np.float32)]
    for batch in frame_batches(speech):
        features, states = map(np.concatenate, zip(*batch, strict=True))
        frames = np.arange(len(states))
        scores.append(np.stack([pair_log_likelihoods(gmm, features, frames, states) for gmm in gmms], axis=1))
    return np.concatenate(scores)


def fit_weights(gmms: Sequence[Gmm], speech: Iterable[AlignedFrames]) -> Float[np.ndarray, " models"]:
    """Return the weights that make aligned speech likeliest. With none they are equal."""
    return estimate_weights(aligned_scores(gmms, speech))


def select_model(backgrounds: Sequence[Gmm], utterances: Iterable[Float[np.ndarray, "_frames dim"]]) -> int:
    """Return which of the one-state models finds the speech likeliest."""
    speech = ((features, np.zeros(len(features), np.int32)) for features in utterances)
    return int(aligned_scores(backgrounds, speech).sum(axis=0, dtype=np.float64).argmax())


def map_adapt(prior: Gmm, stats: Statistics, tau: float, *, means_only: bool = False) -> Gmm:
    """Return the MAP estimate: the ML one, had each Gaussian also seen `tau` frames of its prior."""
    prior, stats, tau = jax.device_get(prior), jax.device_get(stats), max(tau, TINY_COUNT)
    shift = np.asarray(map_update(np.zeros_like(prior.mean), stats, tau))
    if means_only:
        return prior.replace(mean=prior.mean + shift)
    variance = (tau * prior.variance + stats.second) / (tau + stats.count[:, None]) - shift**2
    variance = np.maximum(variance, MlSettings.variance_floor * prior.variance)
    mass = tau * np.exp(prior.log_weight, dtype=np.float64) + stats.count + np.finfo(float).tiny
    log_weight = np.log(mass / np.bincount(prior.state_of, mass)[prior.state_of])
    return make_gmm(log_weight, np.asarray(prior.mean) + shift, variance, prior.state_of)


def train_weighted(
    gmm: Gmm, sources: Sequence[Iterable[AlignedFrames]], weights: Weights, passes: int
) -> Gmm:
    """Retrain with each source's frames counting as its weight says (eq. 7.22). Only the ratios matter.

    A source is read once in each pass. The heaviest one's frames count as whole frames.
    """
    relative, ml = np.asarray(weights, float) / np.max(weights), MlSettings()
    for _ in range(passes):
        parts = (
            accumulate_alignments(gmm, source)[0].scaled(float(weight))
            for source, weight in zip(sources, relative, strict=True)
            if weight
        )
        gmm = ml_update(
            gmm,
            sum(parts, next(parts)),
            variance_floor=ml.variance_floor,
            variance_smoothing=ml.variance_smoothing,
        )
    return gmm


def train_component(
    pooled: Gmm, source: Iterable[AlignedFrames], settings: ComponentSettings
) -> tuple[Gmm, Float[np.ndarray, " states"]]:
    """Return one source's model, and its frames in each state."""
    stats, _ = accumulate_alignments(pooled, source)
    if settings.method == "ml":
        gmm = train_weighted(pooled, [source], [1.0], settings.passes)
    else:
        gmm = map_adapt(pooled, stats, settings.tau, means_only=settings.method == "map-means")
    return gmm, np.bincount(pooled.state_of, stats.count)
