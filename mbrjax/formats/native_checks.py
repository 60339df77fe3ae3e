"""What must hold of a stored model or lattice. Compiled loops follow its indices without checking them.

A checksum finds damage. These checks find what was already wrong when it was written.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.limits import MAX_LATTICE_ARCS, MAX_NGRAM_ORDER

Claims = Iterator[tuple[Any, str]]  # what must be true, and what to say if it is not


def check_stored(value: Any) -> None:
    """Refuse one of the types that users exchange, if its fields break their annotations or disagree."""
    claims = _CLAIMS.get(type(value).__name__)  # by name, since importing the types would import JAX
    if claims is None:
        return
    _check_fields(value)
    for holds, fault in claims(value):
        if not holds:
            raise InputError(fault)


def _check_fields(value: Any) -> None:
    sizes: dict[str, int] = {}
    for name, hint in _field_hints(type(value)).items():
        if not _fits(getattr(value, name), hint, sizes):
            raise InputError(f"{type(value).__name__}.{name} has the wrong type or shape")


_field_hints: Callable[[type], dict[str, Any]] = cache(typing.get_type_hints)


def _fits(value: Any, hint: Any, sizes: dict[str, int]) -> bool:
    """`sizes` gathers the named axes of the arrays so far."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, option, sizes) for option in arguments)
    if origin is tuple:
        return isinstance(value, tuple) and all(isinstance(item, arguments[0]) for item in value)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and all(_fits(item, arguments[1], {}) for item in value.values())
    if not hasattr(hint, "dim_str"):
        return isinstance(value, int | float if hint is float else hint)
    axes = [axis.partition("+") for axis in hint.dim_str.split()]
    if not (isinstance(value, np.ndarray) and value.ndim == len(axes) and _is_of(value.dtype, hint)):
        return False
    found = [(name, size - int(more or 0)) for (name, _, more), size in zip(axes, value.shape, strict=True)]
    return all(sizes.setdefault(name, size) == size for name, size in found)


@cache
def _is_of(dtype: np.dtype, hint: Any) -> bool:
    return dtype.name in hint.dtypes and dtype.isnative and (dtype.kind != "f" or dtype.itemsize >= 4)


def _within(values: np.ndarray, low: int, end: int) -> bool:
    return not values.size or (low <= values.min() and values.max() < end)


def _are_offsets(offsets: np.ndarray, total: int) -> bool:
    return offsets[0] == 0 and offsets[-1] == total and bool((offsets[1:] >= offsets[:-1]).all())


def _are_scores(*scores: np.ndarray) -> bool:
    return all((each < np.inf).all() for each in scores)


def _marks(marks: Any) -> Claims:
    phones, runs = len(marks.phone), len(marks.step)
    yield len(marks.run_offsets) == phones + 1, "its marks disagree about the number of phones"
    is_ordered = _are_offsets(marks.phone_offsets, phones) and _are_offsets(marks.run_offsets, runs)
    yield is_ordered, "its marks' offsets are out of order"
    numbers = marks.phone, marks.hmm, marks.step, marks.state, marks.length
    yield all(each.min(initial=0) >= 0 for each in numbers), "its marks have a negative number"


def _lattice(lattice: Any) -> Claims:
    src, dst, nodes = lattice.src, lattice.dst, lattice.num_nodes
    yield len(src), "the lattice is empty"
    yield len(src) <= MAX_LATTICE_ARCS, f"the lattice has over {MAX_LATTICE_ARCS:,} arcs"
    yield _within(src, 0, nodes) and _within(dst, 0, nodes), "an arc has a node that the lattice lacks"
    yield (src < dst).all() and (src[1:] >= src[:-1]).all(), "the lattice is cyclic or unsorted"
    is_left, is_entered = (np.bincount(ends, minlength=nodes) for ends in (src, dst))
    yield is_left[:-1].all() and is_entered[1:].all(), "the lattice has a dead end"
    frames = lattice.node_frame[dst].astype(np.int64) - lattice.node_frame[src]
    yield lattice.node_frame[0] >= 0 and frames.min() >= 0, "an arc ends before it starts"
    yield lattice.word.min() >= -1, "a word has a negative number"
    yield _are_scores(lattice.acoustic, lattice.lm, lattice.pronunciation), "a score is NaN or infinite"
    if marks := lattice.marks:
        yield len(marks.phone_offsets) == len(src) + 1, "its marks are not those of its arcs"
        elapsed = np.append(0, np.cumsum(marks.length, dtype=np.int64))[
            marks.run_offsets[marks.phone_offsets]
        ]
        yield (np.diff(elapsed) == frames).all(), "an arc's marks do not fill its frames"


def _phones(phones: Any) -> Claims:
    yield len(phones.names) == len(phones.base), "the phones' names and numbers disagree"
    yield _within(phones.base, 0, len(phones.base_names)), "a phone has no base phone"


def _hmms(hmms: Any) -> Claims:
    contexts, phones, _ = hmms.hmm_of.shape
    yield phones == len(hmms.phones) and _within(hmms.phones.context, -1, contexts), "a phone has no HMMs"
    yield _within(hmms.hmm_of, -1, len(hmms.states)), "a phone has an HMM that the model lacks"
    is_step = hmms.states >= 0
    yield is_step[:, 0].all() and (is_step[:, 1:] <= is_step[:, :-1]).all(), "an HMM lacks a state"
    yield _within(hmms.matrix_of, 0, len(hmms.log_transitions)), "an HMM has no transitions"
    yield _are_scores(hmms.log_transitions), "a transition's score is NaN or infinite"


def _tree(tree: Any) -> Claims:
    links = tree.root, tree.yes, tree.no
    yield all(_within(each, -1, len(tree.asks)) for each in links), "the tree has a node that it lacks"
    yield _within(tree.asks, -1, 3), "the tree asks about more than three phones"


def _model(model: Any) -> Claims:
    gmm = model.gmm
    _check_fields(gmm)  # by itself a GMM may be one of a batch, with more axes
    yield min(gmm.sizes, default=0) > 0 and sum(gmm.sizes) == len(gmm.mean), "the mixtures' sizes are wrong"
    yield _within(model.hmms.states, -1, len(gmm.sizes)), "an HMM has a state that the model lacks"
    is_finite = np.isfinite(gmm.mean).all() and _are_scores(gmm.log_weight, gmm.variance)
    yield is_finite, "a Gaussian is NaN or infinite"
    yield (gmm.variance > 0).all(), "a variance is not positive"


def _ngram_model(model: Any) -> Claims:
    yield 1 <= model.order <= MAX_NGRAM_ORDER, f"its order is not from 1 to {MAX_NGRAM_ORDER}"
    for length, ngrams in enumerate(model.ngrams, 1):
        _check_fields(ngrams)
        is_spelt = ngrams.words.shape[1] == length and _within(ngrams.words, 0, len(model.words))
        yield is_spelt, f"a {length}-gram has a word that the model lacks"
        yield _are_scores(ngrams.log_prob, ngrams.log_backoff), f"a {length}-gram's score is NaN or infinite"


def _lexicon(lexicon: Any) -> Claims:
    entries = lexicon.pronunciations
    texts = {type(text) for entry in entries for text in (entry.word, *entry.phones)}
    is_typed = all(isinstance(e.phones, tuple) and abs(e.log_prob) <= -LOG_ZERO for e in entries)
    yield texts == {str} and is_typed, "it is empty, or a pronunciation is not a word, its phones and a score"
    yield lexicon.unknown is None or lexicon.unknown in lexicon.word_ids, "it lacks its unknown word"


def _front_end(front_end: Any) -> Claims:
    from pydantic import TypeAdapter

    settings = front_end.settings
    checked = TypeAdapter(type(settings)).validate_python(dataclasses.asdict(settings))
    pairs = zip(dataclasses.astuple(settings), dataclasses.astuple(checked), strict=True)
    yield (
        all(_fits(stored, type(wanted), {}) for stored, wanted in pairs),
        "its settings have the wrong types",
    )


def _speaker_transform(transform: Any) -> Claims:
    if transform.means is not None and transform.class_of is not None:
        yield _within(transform.class_of, -1, len(transform.means)), "a Gaussian's class has no transform"


_CLAIMS: dict[str, Callable[[Any], Claims]] = {
    "Marks": _marks,
    "Lattice": _lattice,
    "PhoneSet": _phones,
    "HmmSet": _hmms,
    "DecisionTree": _tree,
    "AcousticModel": _model,
    "NgramModel": _ngram_model,
    "Lexicon": _lexicon,
    "FrontEnd": _front_end,
    "BottleneckFrontEnd": _front_end,
    "SpeakerTransform": _speaker_transform,
}
