"""A feed-forward language model whose output is a tree of softmaxes (Fraga da Silva 2014, section 6.3).

Words are numbered from the commonest. The root predicts those of the shortlist, and classes of the others; a
class predicts its subclasses, and a subclass its words. Each holds words of neighbouring frequency.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from mbrjax.arrays import LOG_ZERO, round_up
from mbrjax.language.counts import Counts
from mbrjax.language.mixture import ABSENT, Table, tabulate
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, UNKNOWN_WORD, find_unknown
from mbrjax.padding import pad_rows
from mbrjax.settings.language import NeuralSettings

SCORING_BATCH = 1024
PRIOR_COUNT = 0.5  # of every word, in the unigram that a new model starts as
NEW_PASSES, ADAPTATION_PASSES = 10, 5

Parameters = dict[str, Any]


class Network(nn.Module):
    """`num_words` are predicted. The input has one more, which is the sentence's start."""

    num_words: int
    shortlist: int
    embedding: int
    hidden: int

    @nn.nowrap
    def levels(self) -> list[Int[np.ndarray, " words"]]:
        """Return each word's unit at the root and, for words past the shortlist, at the two levels below."""
        word, rare = np.arange(self.num_words), np.arange(self.num_words - self.shortlist)
        root = np.concatenate([word[: self.shortlist], self.shortlist + rare // self.branches**2])
        return [root, rare // self.branches, rare] if len(rare) else [root]

    @property
    def branches(self) -> int:
        return int(np.ceil(np.cbrt(self.num_words - self.shortlist))) or 1

    @nn.compact
    def __call__(self, table: Int[Array, "ngrams order"], dropout: float = 0.0) -> Float[Array, " ngrams"]:
        """Return the log-probability of each row's last word."""
        drop = nn.Dropout(dropout, deterministic=False)
        history = jnp.where(table[:, :-1] == ABSENT, self.num_words, table[:, :-1])
        embed = nn.Embed(self.num_words + 1, self.embedding, name="embedding")
        inputs = drop(embed(history).reshape(len(table), -1))
        hidden = drop(jnp.tanh(nn.Dense(self.hidden, precision="highest", name="hidden")(inputs)))

        word = table[:, -1]
        for depth, units in enumerate(self.levels()):
            size = int(units[-1]) + 1
            weight = self.param(f"weight_{depth}", nn.initializers.zeros, (size, self.hidden))
            bias = self.param(f"bias_{depth}", nn.initializers.zeros, (size,))
            if depth == 0:
                logits = jnp.matmul(hidden, weight.T, precision="highest") + bias
                log_prob = -optax.softmax_cross_entropy_with_integer_labels(logits, jnp.asarray(units)[word])
                continue
            parent, child = jnp.divmod(
                jnp.asarray(units)[jnp.maximum(word - self.shortlist, 0)], self.branches
            )
            rivals = parent[:, None] * self.branches + jnp.arange(self.branches)
            listed = jnp.minimum(rivals, size - 1)
            logits = jnp.einsum("nh,nbh->nb", hidden, weight[listed], precision="highest") + bias[listed]
            loss = optax.softmax_cross_entropy_with_integer_labels(
                jnp.where(rivals < size, logits, LOG_ZERO), child
            )
            log_prob -= jnp.where(word < self.shortlist, 0, loss)
        return log_prob


@dataclass(frozen=True, eq=False)
class NeuralModel:
    words: tuple[str, ...]  # the commonest first, with an unknown word among them, and then `<s>`
    order: int
    shortlist: int
    parameters: Parameters

    @property
    def network(self) -> Network:
        inputs, hidden = self.parameters["hidden"]["kernel"].shape
        return Network(len(self.words) - 1, self.shortlist, inputs // (self.order - 1), hidden)

    def log_probs(self, table: Table) -> Float[np.ndarray, " ngrams"]:
        padded = pad_rows(table, round_up(len(table), SCORING_BATCH), 0)
        batches = padded.reshape(-1, SCORING_BATCH, self.order)
        scores = np.ravel([_score(self.network, self.parameters, batch) for batch in batches])[: len(table)]
        return np.where(table[:, -1] == len(self.words) - 1, LOG_ZERO, scores)


@partial(jax.jit, static_argnums=0)
def _score(network: Network, parameters: Parameters, table: Int[Array, "ngrams order"]) -> Any:
    return network.apply({"params": parameters}, table)


def new_model(counts: Counts, order: int, vocabulary: Iterable[str], settings: NeuralSettings) -> NeuralModel:
    """Return an untrained model, which is the counts' unigram whatever the history."""
    frequency = dict.fromkeys([SENTENCE_END, *vocabulary], PRIOR_COUNT)
    frequency.pop(SENTENCE_START, None)
    unknown = find_unknown(frequency) or UNKNOWN_WORD
    frequency.setdefault(unknown, PRIOR_COUNT)
    for ngram, count in counts.items():
        frequency[ngram[-1] if ngram[-1] in frequency else unknown] += count
    words = sorted(frequency, key=lambda word: -frequency[word])
    network = Network(len(words), min(settings.shortlist, len(words)), settings.embedding, settings.hidden)
    key, one_ngram = jax.random.key(settings.seed), np.zeros((1, order), np.int32)
    parameters = jax.jit(network.init)(key, one_ngram)["params"]
    unigram = np.array([frequency[word] for word in words])
    for depth, units in enumerate(network.levels()):
        parameters[f"bias_{depth}"] = np.log(np.bincount(units, unigram[-len(units) :]), dtype=np.float32)
    return NeuralModel((*words, SENTENCE_START), order, network.shortlist, parameters)


def train_model(
    model: NeuralModel, counts: Counts, settings: NeuralSettings, *, adapt: bool = False
) -> Iterator[NeuralModel]:
    """Yield the model after each pass. Adapting leaves the embedding as it is."""
    ids = {word: index for index, word in enumerate(model.words)}
    table = tabulate(list(counts), ids, model.order, ids[find_unknown(model.words) or UNKNOWN_WORD])
    elapsed = np.cumsum(list(counts.values()))
    size = -(-min(round(elapsed[-1]) or 1, settings.pass_words) // settings.batch) * settings.batch

    frozen = {"embedding": model.parameters["embedding"]} if adapt else {}
    trained = {name: value for name, value in model.parameters.items() if name not in frozen}
    optimiser, network = optax.adam(settings.learning_rate), model.network

    @jax.jit
    def step(trained: Any, state: Any, frozen: Parameters, batch: Array, number: Array) -> tuple[Any, Any]:
        def loss(trained: Parameters) -> Array:
            rngs = {"dropout": jax.random.fold_in(jax.random.key(settings.seed), number)}
            scores: Any = network.apply({"params": trained | frozen}, batch, settings.dropout, rngs=rngs)
            return -scores.mean()

        updates, state = optimiser.update(jax.grad(loss)(trained), state)
        return optax.apply_updates(trained, updates), state

    state, rng = jax.jit(optimiser.init)(trained), np.random.default_rng(settings.seed)
    for done in range(settings.passes or (ADAPTATION_PASSES if adapt else NEW_PASSES)):
        # Evenly spaced draws take each n-gram as often as its count says, whole or fractional.
        drawn = np.searchsorted(elapsed, (np.arange(size) + rng.random()) * (elapsed[-1] / size))
        batches = rng.permutation(np.minimum(drawn, len(table) - 1)).reshape(-1, settings.batch)
        for number, rows in enumerate(batches, done * len(batches)):
            trained, state = step(trained, state, frozen, table[rows], number)
        yield replace(model, parameters=trained | frozen)
