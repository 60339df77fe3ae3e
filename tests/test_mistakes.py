"""What a user of the public API may get wrong: each gives a clear error, or the right result."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbrjax
from mbrjax import ERRORS, Example, Gmm, Labels, MbrSettings

MEAN = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [5, 5]], "f4")
GMM = Gmm(np.log([0.5, 0.5, 1, 0.5, 0.5, 1], dtype="f4"), MEAN, np.ones_like(MEAN), (2, 1, 2, 1))
MODEL = mbrjax.make_model(GMM, {"a": [0], "b": [1], "c": [2], "unused": [3]})
ARCS = [(0, 1, "a"), (0, 1, "b"), (0, 1, "c"), (1, 2, "a"), (1, 2, "c")]
LATTICE = mbrjax.make_lattice(MODEL, [(*ends, ord(phone), -1.0, [(phone, [2])]) for *ends, phone in ARCS])
FEATURES = np.random.default_rng(0).normal(size=(4, 2)).astype("f4")
EXAMPLE = Example(FEATURES, LATTICE, LATTICE.take([0, 4]))
SETTINGS = MbrSettings(prior="ml", acoustic_scale=0.5)
BATCH = mbrjax.plan_batch(MODEL, [EXAMPLE], SETTINGS)
GRAPH = mbrjax.pad_lattices(LATTICE)
SMALLER = Gmm(GMM.log_weight[:3], MEAN[:3], GMM.variance[:3], (2, 1))
SAID, HEARD = Labels([0, 1], [0, 4], [4, 8]), Labels([0, 2], [0, 2], [2, 8])
COUNTS = [mbrjax.ErrorCounts(3, 1)]


def stats(gmm=GMM, **changes):
    return mbrjax.accumulate(gmm, BATCH, replace(SETTINGS, **changes))


def plan(settings=SETTINGS, error=None, **changes):
    return mbrjax.plan_batch(MODEL, [replace(EXAMPLE, **changes)], settings, error=error)


def regression(gmm=GMM):
    return mbrjax.MeanRegression.of(gmm, classes=np.arange(gmm.num_gaussians) % 2)


def assert_same(got, want):
    for one, other in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-5)


MISTAKES = {
    r"shape \(4, 4\), but the model needs \(frames, 2\)": lambda: mbrjax.log_likelihoods(
        GMM, np.ones((4, 4))
    ),
    r"shape \(2,\), but the model": lambda: mbrjax.log_likelihoods(GMM, FEATURES[0]),
    "sizes sum to 7": lambda: mbrjax.log_likelihoods(GMM.replace(sizes=(3, 4)), FEATURES),
    "a Gaussian or more for each": lambda: mbrjax.make_model(GMM.replace(sizes=(6, 0)), {"a": [0]}),
    "arrays of floats": lambda: mbrjax.make_model(GMM.replace(mean=MEAN.astype(int)), {"a": [0]}),
    "not AcousticModel": lambda: stats(MODEL),
    r"shape \(4, 1\), but the model": lambda: mbrjax.accumulate(
        GMM, plan(features=FEATURES[:, :1]), SETTINGS
    ),
    "other mixture sizes": lambda: stats(GMM.replace(sizes=(1, 2, 2, 1))),
    "planned for mbr.error = snfe, not fe": lambda: stats(error="fe"),
    "planned for mbr.criterion = mbr, not mmi": lambda: stats(criterion="mmi"),
    "as prior, needs batches that were planned for it": lambda: stats(prior="mmi"),
    "planned for mbr.level": lambda: mbrjax.lattice_risk(np.ones((4, 4)), BATCH, MbrSettings(level="word")),
    r"but the batch needs \(4, 4\)": lambda: mbrjax.lattice_risk(np.ones((4, 2)), BATCH, SETTINGS),
    "not 'mpe'": lambda: MbrSettings(criterion="mpe"),
    "tau should be at least 0": lambda: mbrjax.ebw_update(GMM, stats(), tau=-1),
    "beam should be above 0": lambda: mbrjax.SearchSettings(beam=0),
    "no examples": lambda: mbrjax.plan_batch(MODEL, [], SETTINGS),
    "devices must be": lambda: list(mbrjax.plan_batches(MODEL, [EXAMPLE], SETTINGS, devices=0)),
    "both 1 and 2 dimensions": lambda: mbrjax.plan_batch(
        MODEL, [EXAMPLE, replace(EXAMPLE, features=FEATURES[:, :1])], SETTINGS
    ),
    r"not \(frames, dim\)": lambda: plan(features=FEATURES[:, 0]),
    "its reference is None": lambda: plan(reference=None),
    "its lattice has no arcs": lambda: plan(lattice=LATTICE.take([])),
    "its reference has arcs that are out of order": lambda: plan(reference=LATTICE.take([4, 0])),
    "its reference starts at frame 2": lambda: plan(reference=LATTICE.take([4])),
    "on no path": lambda: mbrjax.pad_lattices(replace(LATTICE, dst=np.full(5, 2))),
    "a name goes in MbrSettings": lambda: plan(error="fe"),
    "no use for an error": lambda: plan(MbrSettings(criterion="mmi"), ERRORS["fe"]),
    "confidences need": lambda: plan(error=ERRORS["bae"], confidence=[1, 1, 0, 0]),
    "which bae is not": lambda: plan(MbrSettings(level="phone-sensitive"), ERRORS["bae"]),
    "totals disagree": lambda: mbrjax.analyse_lattice(
        MODEL, EXAMPLE, SETTINGS, error=lambda overlap: overlap.frames * np.nan
    ),
    r"shape \(4, 3\), but the model": lambda: mbrjax.analyse_lattice(
        MODEL, replace(EXAMPLE, features=np.ones((4, 3))), SETTINGS
    ),
    "more than one path": lambda: LATTICE.words,
    "`take` the arcs of one": LATTICE.frame_states,
    "an argument of its own": lambda: mbrjax.pad_lattices([LATTICE]),
    "result of pad_lattices": lambda: mbrjax.forward_backward(LATTICE, LATTICE.lm, LATTICE.lm),
    "5 arcs need a score": lambda: mbrjax.forward_backward(GRAPH, np.ones(1), np.ones(5)),
    "a sum over no batches": lambda: mbrjax.ebw_update(GMM, sum([])),
    "or their sum, not list": lambda: mbrjax.ebw_update(GMM, [stats()]),
    r"shape \(6, 2\), not \(3, 2\)": lambda: mbrjax.ebw_update(SMALLER, stats()),
    "takes no 'acoustic_scale'": lambda: mbrjax.ebw_update(GMM, stats(), acoustic_scale=0.1),
    "damping must be": lambda: mbrjax.ebw_update(GMM, stats(), damping=0.5),
    "base needs": lambda: mbrjax.ebw_update(GMM, stats(), prior="map", base=SMALLER),
    "gathered for it": lambda: mbrjax.ebw_update(GMM, stats(), prior="mmi"),
    "`.signed`, not MbrStatistics": lambda: mbrjax.least_d(stats(), GMM.variance),
    r"not \(6, 1\)": lambda: mbrjax.ebw_solve(stats().signed, GMM.variance[:, :1], 1.0),
    r"not \(2, 2, 3\)": lambda: regression().apply(np.eye(2, 3)[None]),
    "statistics are for means": lambda: regression(SMALLER).mllr_update(np.zeros((2, 2, 3)), stats()),
    "whole numbers": lambda: mbrjax.path_error(HEARD.replace(end=[0.02, 0.08]), SAID),
    "of one length": lambda: mbrjax.label_errors(HEARD.replace(label=[0]), SAID),
    "a confidence for each frame": lambda: mbrjax.label_errors(HEARD, SAID, confidence=np.ones(2)),
    r"such as ERRORS\['fe'\]": lambda: mbrjax.label_errors(HEARD, SAID, error="fe"),
    "lists of words": lambda: mbrjax.count_errors("bee two", ["bee"]),
    "have 1 and 2": lambda: mbrjax.paired_interval(COUNTS, 2 * COUNTS),
    "confidence must lie": lambda: mbrjax.paired_interval(COUNTS, COUNTS, confidence=95),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((mbrjax.InputError, TypeError), match=message):
        MISTAKES[message]()


def test_lists_and_other_dtypes_give_the_same_results():
    for features in (FEATURES.tolist(), FEATURES.astype(float), jnp.asarray(FEATURES)):
        assert_same(mbrjax.log_likelihoods(GMM, features), mbrjax.log_likelihoods(GMM, FEATURES))
        assert_same(plan(features=features, confidence=[1] * 4), BATCH)
    loose = jax.tree.map(np.float64, GMM.replace(sizes=[2, 1, 2, 1]))
    assert_same(mbrjax.ebw_update(loose, stats(loose)), mbrjax.ebw_update(GMM, stats()))
    assert_same(*(mbrjax.ebw_solve(stats().signed, GMM.variance, d) for d in (9, np.full(6, 9.0))))
    assert LATTICE.take(np.array([1, 0, 0, 0, 1], bool)).words == EXAMPLE.reference.words
    assert_allclose(mbrjax.forward_backward(GRAPH, [0] * 5, [0, 1, 1, 1, 0]).mean_error, [7 / 6], rtol=1e-6)
    unsigned = [Labels(*np.uint8([each.label, each.start, each.end])) for each in (HEARD, SAID)]
    assert mbrjax.path_error(*unsigned) == mbrjax.path_error(HEARD, SAID) == 1.5
    assert mbrjax.path_error(Labels([], [], []), SAID, error=ERRORS["bae"]) == 2
    assert mbrjax.log_likelihoods(GMM, FEATURES[:0]).shape == (0, 4)


def everything_pure(gmm, batch, tau):
    gathered, adapter = mbrjax.accumulate(gmm, batch, SETTINGS), regression()
    transforms = adapter.mbrlr_update(adapter.identity(), gathered, tau=tau)
    scores = mbrjax.log_likelihoods(gmm, batch.features)
    return (
        mbrjax.ebw_update(gmm, gathered, tau=tau, damping=tau),
        mbrjax.ebw_solve(gathered.signed, gmm.variance, tau + mbrjax.least_d(gathered.signed, gmm.variance)),
        adapter.apply(adapter.mllr_update(transforms, gathered)).mean[:2],
        jax.value_and_grad(mbrjax.lattice_risk)(scores, batch, SETTINGS),
        mbrjax.forward_backward(GRAPH, scores.ravel()[:5], batch.error).weight,
        mbrjax.label_errors(HEARD, SAID, confidence=jnp.ones(8, scores.dtype) / tau),
    )


def test_the_pure_functions_work_under_jit_and_vmap():
    cases = [(GMM, BATCH, 2.0), (GMM.replace(mean=MEAN / 2), plan(features=-FEATURES), 3.0)]
    together = jax.jit(jax.vmap(everything_pure))(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    alone = jax.jit(everything_pure)(*cases[1])
    for got, want in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        assert_allclose(got[1], want, atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "other"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_in_x64_mode_the_gmm_decides_the_precision(dtype, other):
    with jax.enable_x64(True):
        gmm = jax.tree.map(dtype, GMM)
        batch = mbrjax.plan_batch(replace(MODEL, gmm=gmm), [EXAMPLE], SETTINGS)
        assert jax.eval_shape(everything_pure, gmm, batch, 2.0)[0].mean.dtype == dtype
        with pytest.raises(mbrjax.InputError, match="planned for a GMM in float"):
            mbrjax.accumulate(jax.tree.map(other, GMM), batch, SETTINGS)


def test_too_few_confidences_give_nan_under_jit():
    errors = jax.jit(lambda said: mbrjax.label_errors(HEARD, said, confidence=np.ones(2)))(SAID)
    assert np.isnan(errors).all()


def test_an_impossible_reference_state_leaves_its_rivals_apart():
    scores, gradient = np.array(mbrjax.log_likelihoods(GMM, FEATURES)), jax.grad(mbrjax.lattice_risk)
    masked, unlikely = scores.copy(), scores.copy()
    masked[0, 0], unlikely[0, 0] = -np.inf, -60
    assert_same(gradient(masked, BATCH, SETTINGS), gradient(unlikely, BATCH, SETTINGS))
    assert abs(gradient(masked, BATCH, SETTINGS)).max() > 1e-3
    assert np.isnan(mbrjax.lattice_risk(np.full_like(scores, -np.inf), BATCH, SETTINGS))


def test_the_frames_of_a_huge_corpus_do_not_overflow():
    total = stats()
    for _ in range(32):
        total += total
    assert total.frames == 4 * 2.0**32 and total.risk_per_frame == stats().risk_per_frame


@pytest.mark.parametrize("boundaries", ["held", "free"])
def test_one_frame_on_one_arc_changes_nothing(boundaries):
    path, settings = (
        mbrjax.make_lattice(MODEL, [(0, 1, 0, 0.0, [("b", [1])])]),
        MbrSettings(boundaries=boundaries),
    )
    batches = mbrjax.plan_batches(MODEL, [Example(FEATURES[:1], path, path)], settings)
    gathered = sum(mbrjax.accumulate(GMM, batch, settings) for batch in batches)
    assert (gathered.frames, gathered.risk, gathered.failures) == (1, 0, 0)
    assert_same(mbrjax.ebw_update(GMM, gathered), GMM)


def test_identical_frames_leave_variances_positive_and_unseen_states_alone():
    gmm, batch = GMM, plan(features=np.zeros((4, 2)))
    for _ in range(30):
        gmm = mbrjax.ebw_update(gmm, mbrjax.accumulate(gmm, batch, SETTINGS), E=0.0, tau=0.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gmm)) and gmm.variance.min() > 0
    assert_allclose(gmm.mean[-1], MEAN[-1], rtol=0)


def test_a_setting_may_be_traced():
    means = jax.vmap(lambda tau: mbrjax.ebw_update(GMM, stats(), tau=tau).mean)(np.array([0.0, 50.0]))
    np.testing.assert_allclose(means[1], mbrjax.ebw_update(GMM, stats(), tau=50.0).mean, rtol=1e-5)
