"""The lattice risk as a loss: for a hybrid network, and for the GMM with optax in place of EBW.

The network learns the GMM's alignments, and then the risk on the GMM's lattices. It never sees the held-out
speakers, who choose its search weights.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import Experiment, compare, make_parser, open_experiment
from _network import TUNING_BEAM, Setting
from jaxtyping import Array

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.pairs import BLOCK_FRAMES
from mbrjax.features.network import Classifier, Parameters, classify, windows_of
from mbrjax.formats.native import Archive, read_value, write_archive, write_value
from mbrjax.lattice.lattice import Lattice
from mbrjax.padding import pad_rows, stack
from mbrjax.parallel import thread_map
from mbrjax.recipes.models.decoding import make_decoder
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.recogniser import Recogniser
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.run.bottleneck import band_energies
from mbrjax.recipes.run.pipeline import Speech
from mbrjax.recipes.training.plans import Plans
from mbrjax.recipes.work.progress import track
from mbrjax.recipes.work.stages import Skipped, Stage
from mbrjax.risk.accumulate import accumulate
from mbrjax.risk.batch import Batch, Example, plan_batch
from mbrjax.risk.loss import lattice_risk
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.mbr import MbrSettings

NETWORK_LM_WEIGHT = 7.0  # the centre of the search for it
FLATTENING = 0.5  # of the posteriors in sequence training, against those of decoding
SEQUENCE_RATE, SEQUENCE_FRAMES = 1.5e-4, 6000
GMM_RATE = 0.005  # in standard deviations, and in log variance
GMM_PASSES = 4  # unless mbr.iterations is given

Model = TypeVar("Model")
Errors = dict[str, list[ErrorCounts]]

logger = logging.getLogger("mbrjax.experiments")


def cached(experiment: Experiment, name: str, inputs: object, make: Callable[[], Model], kind: Any) -> Model:
    def build(folder: Path, skipped: Skipped) -> None:
        write_value(folder / "model.mbrjax", "model", make())

    return read_value(
        experiment.pipeline.stages.run(name, inputs, build).folder / "model.mbrjax", "model", kind
    )


def decode(
    experiment: Experiment, recogniser: Recogniser, network: Classifier, bands: Speech
) -> Archive[Lattice]:
    """Decode with the network's scaled likelihoods in place of the GMM's."""

    def build(folder: Path, skipped: Skipped) -> None:
        decoder, on_device = make_decoder(recogniser), jax.device_put(network)

        def lattice_of(name: str) -> tuple[str, Lattice | None]:
            return name, decoder.decode(classify(Classifier.log_likelihoods, on_device, bands.features[name]))

        decoded = track(thread_map(lattice_of, bands.ids), "decoding", len(bands.ids))
        write_archive(folder / "lattices.mbrjax", "lattices", (entry for entry in decoded if entry[1]))

    inputs = network, recogniser.lm, recogniser.search, bands.features_key, bands.ids
    stage = experiment.pipeline.stages.run("hybrid decoding", inputs, build)
    return Archive(stage.folder / "lattices.mbrjax", "lattices", Lattice)


def minibatches(bands: Speech, names: list[str]) -> Iterator[list[str]]:
    """Shuffle the utterances into groups of up to `SEQUENCE_FRAMES`."""
    group: list[str] = []
    size = 0
    for name in np.random.default_rng(0).permutation(names).tolist():
        frames = len(bands.features[name])
        if group and size + frames > SEQUENCE_FRAMES:
            yield group
            group, size = [], 0
        group.append(name)
        size += frames
    yield group


def train_sequences(
    setting: Setting, network: Classifier, lattices: Stage, settings: MbrSettings, smoothing: float
) -> Classifier:
    """Do one epoch of Adam on the lattice risk plus a little cross-entropy.

    The risk cannot see a state at a frame where no arc has it, so by itself it lets such scores drift.
    """
    archive = Archive(lattices.folder / "lattices.mbrjax", "training-lattices", TrainingLattices)
    bands, features = setting.bands, setting.experiment.train.features

    def example(name: str) -> Example:
        made = archive[name]
        return Example(features[name], made.lattice, made.reference, numerator=made.numerator, name=name)

    groups = list(minibatches(bands, [each.id for each in setting.kept if each.id in archive]))
    batches = stack(
        [plan_batch(setting.ml.model, map(example, own), settings) for own in track(groups, "planning")]
    )
    optimiser = optax.adam(
        optax.warmup_cosine_decay_schedule(0, SEQUENCE_RATE, len(groups) // 20, len(groups) + 1)
    )

    @jax.jit
    def step(parameters: Parameters, state: Any, windows: Array, batch: Batch) -> tuple[Any, Any]:
        labels, is_real = batch.tiles.state[batch.reference_slot // BLOCK_FRAMES], batch.reference_slot >= 0

        def loss(parameters: Parameters) -> Array:
            logits = replace(network, parameters=parameters).logits(windows)
            entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).sum(where=is_real)
            return lattice_risk(logits - network.log_prior, batch, settings) + smoothing * entropy

        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(parameters, updates), state), value

    parameters, state = network.parameters, optimiser.init(network.parameters)
    for index, group in enumerate(track(groups, "sequence training")):
        batch = jax.tree.map(lambda leaf: leaf[index], batches)  # noqa: B023
        windows = np.concatenate([windows_of(bands.features[name], len(network.basis)) for name in group])
        updated, value = step(parameters, state, pad_rows(windows, len(batch.features)), batch)
        if np.isfinite(value):
            parameters, state = updated
        else:
            logger.warning("forward-backward failed, so these utterances are left out: %s", " ".join(group))
    return replace(network, parameters=parameters)


def hybrids(experiment: Experiment, lattices: Stage, smoothing: float) -> tuple[Errors, dict[str, Any]]:
    setting, search = Setting(experiment), experiment.config.search
    errors: Errors = {}
    details: dict[str, Any] = {"held_out_speakers": sorted({each.speaker for each in setting.held})}
    test = band_energies(experiment.pipeline, experiment.test, setting.inputs)

    def evaluate(name: str, network: Classifier, lm_weight: float) -> float:
        narrow = replace(search, lm_weight=lm_weight, beam=TUNING_BEAM)
        trial_system = replace(experiment.ml, lm=setting.held_out_lm, search=narrow)
        held = decode(experiment, trial_system, network, setting.bands.only(setting.held))
        trial = setting.tune(held, held.path.parent.name, narrow)
        logger.info("%s: held-out WER %.2f with %s", name, trial.counts.wer, trial.search)
        system = replace(experiment.ml, search=replace(trial.search, beam=search.beam))
        errors[name] = experiment.errors(system, test, decode(experiment, system, network, test))
        details[name] = {
            "held_out": trial.counts.as_dict(),
            "frame_accuracy": setting.accuracy(network),
            "search": asdict(system.search),
        }
        return system.search.lm_weight

    network = setting.true_network().classifier
    details["parameters"] = sum(leaf.size for leaf in jax.tree.leaves(network.parameters))
    lm_weight = evaluate("network", network, NETWORK_LM_WEIGHT)
    settings = MbrSettings(acoustic_scale=FLATTENING / lm_weight, lm_scale=FLATTENING)
    inputs = network, lattices.key, settings, smoothing, SEQUENCE_RATE, SEQUENCE_FRAMES
    trained: Classifier = cached(
        experiment,
        "sequence training",
        inputs,
        lambda: train_sequences(setting, network, lattices, settings, smoothing),
        Classifier,
    )
    evaluate("network, MBR", trained, lm_weight)
    return errors, details


def moved(gmm: Gmm, offsets: tuple[Array, Array]) -> Gmm:
    """Shift the means in standard deviations, and the variances in logs."""
    return gmm.replace(
        mean=gmm.mean + offsets[0] * jnp.sqrt(gmm.variance), variance=gmm.variance * jnp.exp(offsets[1])
    )


def risk_gradient(
    gmm: Gmm, offsets: tuple[Array, Array], batch: Batch, settings: MbrSettings
) -> tuple[Array, Array]:
    """Return the gradient from EBW's own statistics, which need none of the dense matrix of likelihoods."""
    current = moved(gmm, offsets)
    stats, scale = accumulate(current, batch, settings).signed, -settings.acoustic_scale
    by_mean = scale * stats.first / current.variance * jnp.sqrt(gmm.variance)
    return by_mean, scale / 2 * (stats.second / current.variance - stats.count[:, None])


def train_gmm(gmm: Gmm, plans: Plans, settings: MbrSettings, passes: int) -> Gmm:
    """Take a step of Adam on each of EBW's batches."""
    batches = list(plans.batches())
    optimiser = optax.adam(optax.cosine_decay_schedule(GMM_RATE, passes * len(batches)))

    @jax.jit
    def step(gmm: Gmm, offsets: Any, state: Any, batch: Batch) -> tuple[Any, Any]:
        updates, state = optimiser.update(risk_gradient(gmm, offsets, batch, settings), state)
        return optax.apply_updates(offsets, updates), state

    offsets = jnp.zeros_like(gmm.mean), jnp.zeros_like(gmm.mean)
    state, rng = optimiser.init(offsets), np.random.default_rng(0)
    for _ in track(range(passes), "passes"):
        for index in rng.permutation(len(batches)):
            offsets, state = jax.block_until_ready(step(gmm, offsets, state, batches[index]))
    return moved(gmm, offsets)


def mixtures(experiment: Experiment, lattices: Stage) -> tuple[Errors, dict[str, Any]]:
    """EBW's model is decoded as `run` would. The two optimisers are compared on the ML model's lattices."""
    pipeline, config, ml, test = experiment.pipeline, experiment.config, experiment.ml, experiment.test
    training = pipeline.mbr(
        pipeline.ml(experiment.train, config.ml), experiment.train, [lattices], config.mbr
    )
    passes, settings = config.mbr.iterations or GMM_PASSES, training.settings
    ebw, plans = training.train(passes), Plans(training.planning.folder, pipeline.hosts)
    inputs = training.planning.key, settings, passes, GMM_RATE
    adam: Gmm = cached(
        experiment, "GMM by Adam", inputs, lambda: train_gmm(ml.model.gmm, plans, settings, passes), Gmm
    )
    first = pipeline.decode(ml, test, "test decoding")
    mbr = replace(ml, model=replace(ml.model, gmm=ebw.gmm))
    rescorer = Rescorer(first, test.features, ml.model.gmm)
    decoded: dict[str, Mapping[str, Lattice]] = {
        "GMM": first,
        "GMM, MBR": pipeline.decode(mbr, test, "test decoding"),
        "GMM, MBR by EBW, rescored": rescorer.rescore(ebw.gmm),
        "GMM, MBR by Adam, rescored": rescorer.rescore(adam),
    }
    risks = {"ebw": list(ebw.risk), "adam": float(plans.statistics(adam, settings).risk_per_frame)}
    return {name: experiment.errors(ml, test, own) for name, own in decoded.items()}, {"risk": risks}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--smoothing", type=float, default=0.01, help="the weight of the cross-entropy")
    args = parser.parse_args()
    with open_experiment(args) as experiment:
        pipeline, config, train = experiment.pipeline, experiment.config, experiment.train
        lattices = pipeline.lattices(pipeline.ml(train, config.ml), train, config.lattices)
        neural, details = hybrids(experiment, lattices, args.smoothing)
        errors, risks = mixtures(experiment, lattices)
        errors |= neural
        pairs = (
            ("GMM, MBR", "network"),
            ("network", "network, MBR"),
            ("GMM, MBR by EBW, rescored", "GMM, MBR by Adam, rescored"),
        )
        experiment.report(
            {name: compare(errors["GMM"], own) for name, own in errors.items()},
            "The lattice risk as a loss, against the ML GMM",
            pairs={f"{new} against {old}": compare(errors[old], errors[new]) for old, new in pairs},
            **details,
            **risks,
        )


if __name__ == "__main__":
    main()
