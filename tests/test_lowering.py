"""Every jitted function lowers for TPUs and GPUs: in float32, at full precision, and with no host callback.

A module has one case here for each `jax.jit` in its source, so a new one fails until it is added.
"""

import re
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import mbrjax
from mbrjax.acoustic import likelihood, pairs
from mbrjax.acoustic.statistics import Statistics
from mbrjax.estimate import cmllr, ebw, fd, interpolation, projection, reduction, warping, word_hmm
from mbrjax.estimate import linear_regression as regression
from mbrjax.estimate.classifier import ClassifierTrainer
from mbrjax.features import network
from mbrjax.features.filterbank import mel_filterbank
from mbrjax.features.statics import compute_statics
from mbrjax.language import neural
from mbrjax.language.kneser_ney import count_ngrams
from mbrjax.lattice.forward_backward import forward_backward
from mbrjax.padding import stack
from mbrjax.recipes.training import mean_adaptation
from mbrjax.risk import analysis, errors, frames, sharded
from mbrjax.risk.accumulate import MbrStatistics, accumulate, utterance_risks
from mbrjax.risk.batch import plan_batch
from mbrjax.risk.criteria import Criterion
from mbrjax.risk.levels import Labeller
from mbrjax.risk.loss import lattice_risk
from mbrjax.settings.bottleneck import BottleneckSettings
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.language import NeuralSettings
from mbrjax.settings.mbr import MbrSettings
from tests.support.examples import random_example, small_model

JIT = jax.jit


def ones(*shape, dtype=np.float32):
    return np.ones(shape, dtype)


def moments(*shape):
    return Statistics(ones(*shape), ones(*shape, DIM), ones(*shape, DIM))


MODEL = small_model()
GMM, DIM, SIZE = MODEL.gmm, MODEL.gmm.dim, MODEL.gmm.num_gaussians
EXAMPLE = random_example(MODEL, 0)
FRAMES, STATES = EXAMPLE.features, EXAMPLE.reference.frame_states()
CRITERIA = [
    MbrSettings(prior="ml"),
    MbrSettings(split="transition", d_rule="kaldi", criterion="bmmi", prior="map", boundaries="held"),
    MbrSettings(boundaries="free", error="levenshtein", prior="mmi"),
]
PLANS = [(plan_batch(MODEL, [EXAMPLE], settings), settings) for settings in CRITERIA]
BATCH = PLANS[0][0]
ALIGNED = pairs.slice_gmm(GMM), pairs.plan_frames(GMM, FRAMES, np.arange(len(STATES)), STATES)
LABELS = Labeller(MODEL, None)(EXAMPLE.reference, "phone").labels
NODES = np.arange(len(LABELS.label))
SUMS, COUNTS = moments(SIZE), ones(SIZE)
STATS = MbrStatistics(SUMS, COUNTS, SUMS, SUMS, COUNTS, ones(), ones(dtype=np.int32), ones(dtype=np.int32))
FREE, TRANSFORMS = ones(DIM, DIM + 1, dtype=bool), ones(2, DIM, DIM + 1)
REGRESSORS = regression.plan_regression(GMM, np.arange(SIZE) % 2)
LEAVES = regression.Classes(np.arange(2), np.eye(2, dtype=bool), FREE)
CLASSES = projection.Classes(ones(4), ones(4, DIM, DIM), ones(DIM, DIM))
MIXTURES = reduction.Gaussians(ones(2, 8), ones(2, 8, DIM), ones(2, 8, DIM))
MESH = sharded.local_mesh()
TOTALS = stack([STATS] * MESH.size)


def lower(function, *arguments):
    text = jax.export.export(JIT(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    code = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert "f64" not in code and "callback" not in code
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", code))


def case(function, *arguments, **static):
    return lambda: lower(partial(function, **static), *arguments)


def each(*cases):
    """One function, whose branches are chosen while it is traced."""
    return lambda: [one() for one in cases]


def with_every_criterion(function):
    return each(*(case(function, GMM, batch, settings=settings) for batch, settings in PLANS))


def risk_gradient(gmm, batch, settings):
    return jax.grad(lattice_risk)(ones(len(FRAMES), gmm.num_states) * gmm.mean[0, 0], batch, settings)


def statics_of(kind):
    settings = FeatureSettings(sample_rate=16000, kind=kind)
    return case(compute_statics, ones(800), mel_filterbank(settings, 1), settings=settings)


def jitted_within(work, count):
    """Return cases for the functions that `work` jits as it goes. It gets zeros from them."""
    calls = {}

    def record(function, **_):
        def call(*arguments):
            calls.setdefault(call, (function, *arguments))
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments))

        return call

    def lower_one(index):
        if not calls:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(jax, "jit", record)
                work()
        assert len(calls) == count
        lower(*list(calls.values())[index])

    return [partial(lower_one, index) for index in range(count)]


def train_classifier():
    trainer = ClassifierTrainer([(ones(40, 5), np.arange(40) % 3)], 3, BottleneckSettings(width=8))
    trainer.epoch(trainer.start())


def train_language_model():
    counts, settings = count_ngrams([list("abcdefgh")], 3), NeuralSettings(shortlist=3)
    next(neural.train_model(neural.new_model(counts, 3, "abcdefgh", settings), counts, settings))


def score_language_model():
    net, table = neural.Network(20, 3, 4, 4), ones(5, 3, dtype=np.int32)
    lower(partial(neural._score, net), jax.eval_shape(net.init, jax.random.key(0), table)["params"], table)


def classify():
    shapes = jax.eval_shape(network.Network(1, 8, 2, 3).init, jax.random.key(0), ones(1, 10))["params"]
    classifier = network.Classifier(ones(7, 2), ones(5, 2), ones(5, 2), ones(3), shapes)
    lower(partial(network._classify_chunk, network.Classifier.log_likelihoods), classifier, ones(4, 5, 7))


def speakers(*arguments):
    return stack([arguments] * 2)


CASES = {
    "acoustic/likelihood.py": [
        case(likelihood._prepare, GMM),
        case(likelihood._score_chunk, jax.eval_shape(likelihood._prepare, GMM), FRAMES),
        case(likelihood.log_likelihoods, GMM, FRAMES),
    ],
    "acoustic/pairs.py": [case(pairs._accumulate_slices, *ALIGNED)],
    "estimate/classifier.py": jitted_within(train_classifier, 3),
    "estimate/cmllr.py": [
        case(cmllr.accumulate_cmllr, GMM, FRAMES, STATES, ones(len(FRAMES)), ones(DIM)),
        case(
            cmllr.cmllr_update,
            cmllr.CmllrStatistics(ones(), ones(DIM, DIM + 1, DIM + 1), ones(DIM, DIM + 1)),
            *(ones(DIM), FREE),
        ),
    ],
    "estimate/ebw.py": [each(*(case(ebw.ebw_step, GMM, STATS, settings=one) for one in CRITERIA))],
    "estimate/fd.py": [
        case(fd.phone_d, GMM, STATS, np.zeros(GMM.num_states, np.int32), 4.0),
        each(*(case(fd.growth_log_weights, GMM, STATS, rule=rule) for rule in ("plain", "merialdo"))),
    ],
    "estimate/interpolation.py": [case(interpolation._score, *ALIGNED)],
    "estimate/linear_regression.py": [
        case(regression.mllr_update, REGRESSORS, LEAVES, TRANSFORMS, SUMS),
        case(regression.mbrlr_update, REGRESSORS, LEAVES, TRANSFORMS, SUMS, COUNTS, SUMS),
        case(regression.map_update, GMM.mean, SUMS, 1.0),
    ],
    "estimate/projection.py": [
        case(projection.lda, CLASSES),
        case(projection.hlda, CLASSES, dim=DIM - 1),
        case(projection.lda_mllt, CLASSES, dim=DIM - 1),
        case(projection.smoothed_hlda, CLASSES, dim=DIM - 1, smoothing=0.5),
    ],
    "estimate/reduction.py": [
        each(
            *(
                case(reduction._start_states, MIXTURES, np.arange(2), width=4, start=s)
                for s in reduction.STARTS
            )
        ),
        case(reduction._cluster_states, MIXTURES, MIXTURES, np.arange(2), 3, 1.0, True),
    ],
    "estimate/warping.py": [
        case(warping.warp_log_likelihoods, warping.PhoneGaussians(ones(4, DIM), ones(4, DIM)), moments(3, 4)),
        case(warping.fit_phone_gaussians, moments(2, 3, 4)),
    ],
    "estimate/word_hmm.py": [case(word_hmm._ebw, SUMS, GMM.variance, COUNTS)],
    "features/network.py": [classify],
    "features/statics.py": [each(statics_of("mfcc"), statics_of("plp"))],
    "language/neural.py": [score_language_model, *jitted_within(train_language_model, 3)],
    "lattice/forward_backward.py": [case(forward_backward, BATCH.lattice, BATCH.language, BATCH.error)],
    "recipes/training/mean_adaptation.py": [
        case(mean_adaptation._mllr, REGRESSORS, *speakers(LEAVES, TRANSFORMS, SUMS)),
        case(mean_adaptation._map, *speakers(GMM.mean, SUMS), 1.0),
        case(
            mean_adaptation._mbrlr,
            REGRESSORS,
            *speakers(LEAVES, TRANSFORMS, STATS, ones()),
            GMM.variance,
            2.0,
            1.0,
        ),
    ],
    "risk/accumulate.py": [with_every_criterion(accumulate), with_every_criterion(utterance_risks)],
    "risk/analysis.py": [case(analysis._sweep, GMM, BATCH, Criterion.of(CRITERIA[0]))],
    "risk/errors.py": [
        each(
            case(errors.label_errors, LABELS, LABELS, error=errors.bae),
            case(errors.path_error, LABELS, LABELS),
        ),
        case(errors.msnfe, LABELS, stack([LABELS])),
        case(errors.amsnfe, LABELS, LABELS, NODES, NODES + 1),
    ],
    "risk/frames.py": [
        case(frames.accumulate_fd, GMM, BATCH, ones(GMM.num_states)),
        case(frames.dense_statistics, GMM, FRAMES, ones(len(FRAMES), dtype=bool)),
        case(frames._against_reference, GMM, BATCH, SUMS, 1.0),
    ],
    "risk/levels.py": [case(likelihood.quadratic_form, GMM.log_weight, GMM.mean, GMM.variance)],
    "risk/loss.py": [with_every_criterion(risk_gradient)],
    "risk/sharded.py": [
        each(*(case(sharded.round_step(MESH, s), GMM, next(sharded.deal_batches([b]))) for b, s in PLANS)),
        case(sharded.reduction(MESH), TOTALS),
        case(sharded._add, TOTALS, TOTALS),
    ],
}


def test_every_jit_has_its_case():
    package = Path(mbrjax.__file__).parent
    found = Counter(
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        for _ in re.findall(
            r"\b(?:jax|nn|nnx)\.(?:jit|pmap)\b|from jax import .*\bjit\b", path.read_text("utf-8")
        )
    )
    assert found == Counter({module: len(cases) for module, cases in CASES.items()})


@pytest.mark.parametrize("module", CASES)
def test_it_lowers_for_accelerators(module):
    for one in CASES[module]:
        one()


def test_the_check_notices_what_an_accelerator_would_suffer_from():
    with pytest.raises(AssertionError):
        lower(lambda matrix: matrix @ matrix, ones(2, 2))
    with pytest.raises(AssertionError), jax.enable_x64(True):
        lower(lambda values: values + 1, np.ones(2))
