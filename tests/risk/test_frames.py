from itertools import product

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.links import build_links
from mbrjax.acoustic.statistics import Statistics
from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.estimate.fd import fd_step
from mbrjax.risk import frames
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import Example
from mbrjax.risk.frames import accumulate_fd, accumulate_roadmap, dense_statistics, references_alone
from mbrjax.settings.fd import FdSettings
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import random_example, roomy_batch, small_model, written_lattice
from tests.support.mixtures import assert_moments, moments, state_scores
from tests.support.selection import statistics_of

MODEL = small_model()
GMM = MODEL.gmm
PRIORS = np.log([np.ones(13), np.random.default_rng(0).dirichlet(np.ones(13))]).astype(np.float32)
EXAMPLES = [random_example(MODEL, seed) for seed in range(3)]
BATCH = roomy_batch(MODEL, list(references_alone(EXAMPLES)), MbrSettings())


@pytest.mark.parametrize("log_prior", PRIORS)
def test_the_criterion_and_both_sides_match_all_state_paths(log_prior):
    features = np.random.default_rng(1).normal(size=(6, 3)).astype(np.float32)
    path = written_lattice(MODEL, [(0, 1, 0, [(2, 6)])])
    batch = roomy_batch(MODEL, [Example(features, path, path)], MbrSettings(boundaries="free"))
    scores, matrix = state_scores(GMM, features), MODEL.hmms.log_transitions[2].astype(float)
    steps = np.array(list(product(range(3), repeat=6)))
    states, ends = MODEL.hmms.states[2, steps], np.pad(steps, ((0, 0), (1, 1)), constant_values=-1)
    totals = scores[np.arange(6), states].sum(1) + matrix[ends[:, :-1], ends[:, 1:]].sum(1)
    numerator = np.einsum("p,pts->ts", softmax(totals), np.eye(13)[states])
    denominator = softmax(scores + log_prior, axis=1)

    stats = accumulate_fd(GMM, batch, log_prior)
    assert stats.risk == pytest.approx(logsumexp(scores + log_prior, 1).sum() - logsumexp(totals), abs=1e-4)
    assert_moments(stats.ml, moments(GMM, features, numerator))
    assert_moments(stats.signed, moments(GMM, features, numerator - denominator))
    assert (stats.denominator.sum(), stats.frames) == pytest.approx((6, 6))


@pytest.mark.parametrize("log_prior", PRIORS)
def test_the_statistics_are_the_gradients_of_the_criterion(log_prior):
    features = np.concatenate([each.features for each in EXAMPLES])
    marks = [each.reference.marks for each in EXAMPLES]
    state = np.concatenate([np.repeat(own.state, own.length) for own in marks])

    def criterion(gmm):
        densities = jax.scipy.stats.norm.logpdf(features[:, None], gmm.mean, gmm.variance**0.5).sum(-1)
        scores = densities + gmm.log_weight
        own = jax.nn.logsumexp(scores, 1, where=GMM.state_of == state[:, None])
        return (own - jax.nn.logsumexp(scores + log_prior[GMM.state_of], 1)).sum()

    def by_definition(gmm):
        scores = state_scores(gmm, features)
        return (scores[np.arange(len(state)), state] - logsumexp(scores + log_prior, 1)).sum()

    signed, variance = jax.device_get(accumulate_fd(GMM, BATCH, log_prior).signed), GMM.variance
    by_variance = (signed.second - signed.count[:, None] * variance) / (2 * variance**2)
    got = Gmm(signed.count, signed.first / variance, by_variance, GMM.sizes)
    for ours, want in zip(*map(jax.tree.leaves, (got, jax.jit(jax.grad(criterion))(GMM))), strict=True):
        np.testing.assert_allclose(ours, want, atol=2e-4)
    for field in "log_weight", "mean", "variance":
        step = 1e-5 * np.random.default_rng(2).normal(size=getattr(GMM, field).shape)
        up, down = (by_definition(GMM.replace(**{field: getattr(GMM, field) + s})) for s in (step, -step))
        assert (getattr(got, field) * step).sum() == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("factor", "mean", "variance", "after"),
    [
        (2, (-0.585945, 1.310525), (0.134288, 0.407819), -0.272596),
        (4, (-0.542683, 1.280464), (0.194381, 0.485560), -0.393809),
    ],
)
def test_a_worked_example_of_two_states(factor, mean, variance, after):
    gmm = Gmm(np.zeros(2, np.float32), np.float32([[-0.5], [1.25]]), np.float32([[0.25], [0.5625]]), (1, 1))
    features, aligned = np.float32([[-1], [0], [0.5], [2]]), np.eye(2)[[0, 0, 1, 1]]

    def criterion(gmm):
        denominator, total = jax.device_get(dense_statistics(gmm, features, np.ones(4, bool)))
        return (state_scores(gmm, features) * aligned).sum() - total, denominator

    before, denominator = criterion(gmm)
    stats = statistics_of(Statistics(*moments(gmm, features, aligned)), denominator)
    new, _ = fd_step(gmm, stats, np.zeros(2, np.int32), MbrSettings(), FdSettings(d_factor=factor))
    assert (before, criterion(new)[0]) == pytest.approx((-0.543069, after), abs=2e-5)
    np.testing.assert_allclose([new.mean[:, 0], new.variance[:, 0]], [mean, variance], atol=2e-5)


def test_padding_and_the_chunk_size_change_nothing(monkeypatch):
    features = np.random.default_rng(3).normal(size=(150, 3)).astype(np.float32)
    want = moments(GMM, features, softmax(state_scores(GMM, features), axis=1))
    assert_moments(dense_statistics(GMM, features, np.ones(150, bool))[0], want)

    monkeypatch.setattr(frames, "CHUNK_FRAMES", 7)
    junk = np.insert(features, [0, 9, 150, 150], np.nan, axis=0)
    grown = jax.tree.map(lambda leaf: np.append(leaf, leaf[:1], axis=0), GMM).replace(sizes=(*GMM.sizes, 1))
    grown.log_weight[-1] = LOG_ZERO
    stats, _ = jax.device_get(dense_statistics(grown, junk, ~np.isnan(junk[:, 0])))
    assert_moments(jax.tree.map(lambda leaf: leaf[:-1], stats), want)
    assert stats.count[-1] == 0


def test_the_roadmap_with_a_whole_budget_gives_the_dense_statistics():
    got = accumulate_roadmap(GMM, BATCH, PRIORS[1], build_links(GMM), GMM.num_gaussians)
    for ours, want in zip(*map(jax.tree.leaves, (got, accumulate_fd(GMM, BATCH, PRIORS[1]))), strict=True):
        np.testing.assert_allclose(ours, want, atol=2e-4)


def test_a_lattice_pass_refuses_the_criterion():
    with pytest.raises(InputError, match="accumulate_fd"):
        accumulate(GMM, BATCH, MbrSettings(criterion="fd"))
