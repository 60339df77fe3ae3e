"""Train the frame classifier on state labels, with optax; and decorrelate its bottleneck."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from mbrjax.arrays import offsets_of, ranges
from mbrjax.features.network import Classifier, Network, Parameters, trap_basis, windows_of
from mbrjax.settings.bottleneck import BottleneckSettings

NEW_EPOCHS, RETRAINING_EPOCHS = 4, 1
WARM_UP = 0.04  # of the steps
WEIGHT_DECAY = 0.05
SAMPLE_FRAMES = 20_000  # that the inputs are standardised on
MIN_DEVIATION = 1e-3


@dataclass(frozen=True, eq=False)
class Learning:
    """All that training remembers, after the epochs that `accuracy` lists."""

    classifier: Classifier
    optimiser: tuple[np.ndarray, ...]  # the leaves of its state
    accuracy: tuple[float, ...] = ()  # on the training frames, as they went by


def cross_entropy(
    classifier: Classifier, windows: Float[Array, "frames bands window"], labels: Int[Array, " frames"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the mean cross-entropy, and the share of frames that are classified rightly."""
    logits = classifier.logits(windows)
    right = logits[np.arange(len(labels)), labels] >= logits.max(1)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), right.mean()


class ClassifierTrainer:
    """Adam on shuffled frames. A `foreign` network keeps all but its output layer, and goes on learning."""

    def __init__(
        self,
        utterances: Iterable[tuple[Float[np.ndarray, "frames bands"], Int[np.ndarray, " frames"]]],
        num_classes: int,
        settings: BottleneckSettings,
        foreign: Classifier | None = None,
    ) -> None:
        self.settings, self.num_classes, self.foreign = settings, num_classes, foreign
        self.epochs = settings.epochs or (RETRAINING_EPOCHS if foreign else NEW_EPOCHS)
        context = len(foreign.basis) // 2 if foreign else settings.context
        bands, labels = zip(*utterances, strict=True)
        padded = [np.pad(own, ((context, context), (0, 0)), "edge") for own in bands]
        self._windows = windows_of(np.concatenate(padded), 2 * context + 1)
        lengths = np.array([len(own) for own in bands])
        self._rows = ranges(offsets_of(lengths + 2 * context)[:-1] + context, lengths)
        self._labels = np.concatenate(labels, dtype=np.int32)
        self._steps = -(-len(self._rows) // settings.batch)
        total = self.epochs * self._steps + 1
        rate = optax.warmup_cosine_decay_schedule(0, settings.learning_rate, int(WARM_UP * total), total)
        self._optimiser = optax.adamw(rate, b2=0.99, weight_decay=WEIGHT_DECAY)
        self._step = jax.jit(self._update, donate_argnums=(0, 1))

    def start(self) -> Learning:
        settings, foreign = self.settings, self.foreign
        counts = np.bincount(self._labels, minlength=self.num_classes) + 1
        log_prior = np.log(counts / counts.sum(), dtype=np.float32)
        if foreign:
            blank, network = foreign, foreign.network.clone(classes=self.num_classes)
        else:
            basis = trap_basis(2 * settings.context + 1, settings.coefficients)
            trap = self._windows[self._rows[:: 1 + len(self._rows) // SAMPLE_FRAMES]] @ basis
            blank = Classifier(basis, trap.mean(0), np.maximum(trap.std(0), MIN_DEVIATION), log_prior, {})
            network = Network(settings.layers, settings.width, settings.dim, self.num_classes)
        inputs = np.zeros((1, blank.mean.size), np.float32)
        fresh = jax.jit(network.init)(jax.random.key(settings.seed), inputs)["params"]
        parameters = fresh | blank.parameters | {"output": fresh["output"] | {"bias": log_prior}}
        state = jax.jit(self._optimiser.init)(parameters)
        return Learning(
            replace(blank, log_prior=log_prior, parameters=parameters), tuple(jax.tree.leaves(state))
        )

    def epoch(self, learning: Learning) -> Learning:
        """Pass once over the frames, in an order that depends only on the seed and the epoch."""
        classifier, batch = jax.device_put(learning.classifier), self.settings.batch
        structure = jax.tree.structure(jax.eval_shape(self._optimiser.init, classifier.parameters))
        parameters, leaves = jax.tree.map(np.array, (classifier.parameters, learning.optimiser))
        state, total = jax.tree.unflatten(structure, leaves), 0.0
        order = np.random.default_rng([self.settings.seed, len(learning.accuracy)]).permutation(
            len(self._rows)
        )
        for frames in np.resize(order, (self._steps, batch)):
            windows, labels = self._windows[self._rows[frames]], self._labels[frames]
            parameters, state, right = self._step(parameters, state, classifier, windows, labels)
            total += float(right)
        trained, state = jax.device_get((replace(classifier, parameters=parameters), state))
        return Learning(trained, tuple(jax.tree.leaves(state)), (*learning.accuracy, total / self._steps))

    def _update(
        self, parameters: Parameters, state: Any, classifier: Classifier, windows: Array, labels: Array
    ) -> tuple[Any, Any, Array]:
        def loss(parameters: Parameters) -> tuple[Array, Array]:
            return cross_entropy(replace(classifier, parameters=parameters), windows, labels)

        gradient, right = jax.grad(loss, has_aux=True)(parameters)
        updates, state = self._optimiser.update(gradient, state, parameters)
        return optax.apply_updates(parameters, updates), state, right


def principal_components(sample: Float[np.ndarray, "frames dim"]) -> Float[np.ndarray, "dim dim+1"]:
    """Return `[A b]`, which gives the sample zero mean and unit covariance, the widest direction first."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T, bias=True)))
    matrix = (axes / np.sqrt(np.maximum(variances, MIN_DEVIATION**2))).T[::-1]
    return np.column_stack([matrix, -matrix @ sample.mean(0, dtype=np.float64)]).astype(np.float32)
