"""What must hold of each stored type beyond its annotations. Compiled loops follow indices unchecked.

The types go by name, since most of them belong to later layers.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from mbrjax.acoustic.phones import Position
from mbrjax.arrays import LOG_ZERO
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START, find_unknown
from mbrjax.limits import MAX_LATTICE_ARCS, MAX_NGRAM_ORDER

Claims = Iterator[tuple[Any, str]]  # what must be true, and what to say if it is not


def _within(values: np.ndarray, low: int, end: int) -> bool:
    return not values.size or (low <= values.min() and values.max() < end)


def _are_offsets(offsets: np.ndarray, total: int) -> bool:
    return offsets[0] == 0 and offsets[-1] == total and bool((offsets[1:] >= offsets[:-1]).all())


def _spellings(*groups: Iterable[str]) -> Claims:
    """JSON can spell half of a surrogate pair, which no text file can hold."""
    yield (
        not any(re.search("[\ud800-\udfff]", "".join(group)) for group in groups),
        "a name is not Unicode text",
    )


def _are_parameters(owner: Any, inputs: np.ndarray) -> bool:
    """Compare a network's stored parameters with those that it would be given, computing nothing."""
    import jax

    wanted = jax.eval_shape(lambda: owner.network.init(jax.random.key(0), inputs))["params"]
    layouts = [jax.tree.map(lambda one: (one.shape, one.dtype.kind), p) for p in (wanted, owner.parameters)]
    return layouts[0] == layouts[1]


def settings_claims(settings: Any) -> Claims:
    from pydantic import ValidationError

    kind: type = type(settings)
    values = asdict(settings)
    yield (
        all(math.isfinite(one) for one in values.values() if isinstance(one, float)),
        "a setting is not finite",
    )
    try:
        _validator(kind)(values)
    except ValidationError as error:
        yield False, f"its setting {error.errors()[0]['loc'][0]} is out of range"


@cache
def _validator(kind: type) -> Callable[[Any], Any]:
    from pydantic import TypeAdapter

    return TypeAdapter(kind).validate_python


def _marks(marks: Any) -> Claims:
    phones, runs = len(marks.phone), len(marks.step)
    is_ordered = _are_offsets(marks.phone_offsets, phones) and _are_offsets(marks.run_offsets, runs)
    yield is_ordered, "its marks' offsets are out of order"
    numbers = marks.phone, marks.hmm, marks.step, marks.state, marks.length
    yield all(each.min(initial=0) >= 0 for each in numbers), "its marks have a negative number"


def _lattice(lattice: Any) -> Claims:
    src, dst, nodes = lattice.src, lattice.dst, lattice.num_nodes
    yield len(src) <= MAX_LATTICE_ARCS, f"the lattice has over {MAX_LATTICE_ARCS:,} arcs"
    yield _within(src, 0, nodes) and _within(dst, 0, nodes), "an arc has a node that the lattice lacks"
    lattice.check_graph("the lattice")
    frames = lattice.node_frame[dst].astype(np.int64) - lattice.node_frame[src]
    yield lattice.node_frame[0] >= 0 and frames.min() >= 0, "an arc ends before it starts"
    yield lattice.word.min() >= -1, "a word has a negative number"
    if marks := lattice.marks:
        yield len(marks.phone_offsets) == len(src) + 1, "its marks are not those of its arcs"
        elapsed = np.append(0, np.cumsum(marks.length, dtype=np.int64))
        is_filled = np.diff(elapsed[marks.run_offsets[marks.phone_offsets]]) == frames
        yield is_filled.all(), "an arc's marks do not fill its frames"


def _gmm(gmm: Any) -> Claims:
    yield min(gmm.sizes, default=0) > 0 and sum(gmm.sizes) == len(gmm.mean), "the mixtures' sizes are wrong"
    yield gmm.log_weight.max() < math.log(1e6), "a mixture weight is far above 1"
    is_scorable = np.square(gmm.mean) < 1e18 * gmm.variance.astype(float)
    yield is_scorable.all(), "a variance is far too small for its mean"


def _phones(phones: Any) -> Claims:
    yield from _spellings(phones.names, phones.base_names)
    yield len(phones.names) == len(phones.base), "the phones' names and numbers disagree"
    yield _within(phones.base, 0, len(phones.base_names)), "a phone has no base phone"
    yield _within(phones.position, 0, len(Position)), "a phone has no position in a word"


def _hmms(hmms: Any) -> Claims:
    contexts, phones, _ = hmms.hmm_of.shape
    yield phones == len(hmms.phones) and _within(hmms.phones.context, -1, contexts), "a phone has no HMMs"
    yield _within(hmms.hmm_of, -1, len(hmms.states)), "a phone has an HMM that the model lacks"
    is_step = hmms.states >= 0
    yield is_step[:, 0].all() and (is_step[:, 1:] <= is_step[:, :-1]).all(), "an HMM lacks a state"
    yield _within(hmms.matrix_of, 0, len(hmms.log_transitions)), "an HMM has no transitions"


def _tree(tree: Any) -> Claims:
    yield _within(tree.asks, -1, 3), "the tree asks about more than three phones"
    (asking,) = np.nonzero(tree.asks >= 0)
    answers, nodes = np.stack([tree.yes[asking], tree.no[asking]], axis=1), len(tree.asks)
    yield _within(tree.root, -1, nodes) and _within(answers, 0, nodes), "the tree has a node that it lacks"
    try:
        TopologicalSorter(dict(zip(asking.tolist(), answers.tolist(), strict=True))).prepare()
    except CycleError:
        yield False, "the tree has a cycle"


def _model(model: Any) -> Claims:
    states = model.gmm.num_states
    yield _within(model.hmms.states, -1, states), "an HMM has a state that the model lacks"
    if tree := model.tree:
        is_ours = len(tree.root) == len(model.hmms.phones) and _within(tree.state, -1, states)
        yield is_ours, "the tree is of other phones or states"


def _ngram_model(model: Any) -> Claims:
    yield from _spellings(model.words)
    yield 1 <= model.order <= MAX_NGRAM_ORDER, f"its order is not from 1 to {MAX_NGRAM_ORDER}"
    for length, ngrams in enumerate(model.ngrams, 1):
        is_spelt = ngrams.words.shape[1] == length and _within(ngrams.words, 0, len(model.words))
        yield is_spelt, f"a {length}-gram has a word that the model lacks"


def _neural_model(model: Any) -> Claims:
    yield from _spellings(model.words)
    yield 2 <= model.order <= MAX_NGRAM_ORDER, f"its order is not from 2 to {MAX_NGRAM_ORDER}"
    has_marks = model.words[-1] == SENTENCE_START and SENTENCE_END in model.words
    yield has_marks and find_unknown(model.words), "it lacks a sentence mark or an unknown word"
    yield 0 < model.shortlist < len(model.words), "its shortlist is not within its words"
    yield _are_parameters(model, np.zeros((1, model.order), np.int32)), "its layers do not fit together"


def _lexicon(lexicon: Any) -> Claims:
    entries = lexicon.pronunciations
    yield from _spellings(lexicon.words, lexicon.phones, lexicon.outputs.values())
    yield entries and all(entry.phones for entry in entries), "it is empty, or a word has no phones"
    yield all(LOG_ZERO <= entry.log_prob <= 0 for entry in entries), "a pronunciation's score is out of range"
    yield lexicon.unknown is None or lexicon.unknown in lexicon.word_ids, "it lacks its unknown word"


def _moments(moments: Any) -> Claims:
    yield moments.count == 0 or moments.count >= 1, "a count of frames is below 1"


def _hearing(front_end: Any, dim: int, *others: Any) -> Claims:
    """A front end gives `dim` features, and `others` take frames just where it does."""
    from mbrjax.features.filterbank import framing_of

    parts = (*getattr(front_end, "parts", [front_end]), *others)
    for part in parts:
        part.statics(np.zeros(0, np.float32))  # which refuses settings that give no filterbank
        yield (
            not part.prior or len(part.prior.first) == part.settings.num_statics,
            "its prior is of other features",
        )
    framings = {(framing_of(part.settings)[:3], part.settings.snip_edges) for part in parts}
    yield len(framings) == 1, "its front ends take different frames"
    yield front_end.dim == dim, f"its front end gives dimension {front_end.dim}, and its Gaussians have {dim}"


def _bottleneck(bottleneck: Any) -> Claims:
    classifier, bands = bottleneck.classifier, bottleneck.bands
    inputs = np.zeros((1, classifier.mean.size), np.float32)
    yield len(classifier.basis) % 2 and _are_parameters(classifier, inputs), "its layers do not fit together"
    is_fed = len(classifier.mean) == bands.num_statics and not (bands.splice_left or bands.splice_right)
    yield is_fed and not (bands.deltas or bands.drop_last_static), "its network takes other features"
    yield classifier.network.bottleneck == len(bottleneck.rotation), "its rotation is of another network"


def _first_pass(first: Any) -> Claims:
    yield all(0.5 <= warp <= 2 for warp in first.warps.values()), "a speaker's warp is out of range"
    if warping := first.warping:
        shape = len(warping.model.hmms.phones.base_names), warping.model.gmm.dim
        yield warping.gaussians.mean.shape == shape, "the Gaussians that choose a warp are of another model"


def _recogniser(recogniser: Any) -> Claims:
    front_end, lexicon, gmm = recogniser.front_end, recogniser.lexicon, recogniser.model.gmm
    phones = recogniser.model.hmms.phones
    named = {phones.base_names[base] for base in phones.base}
    lacking = {*lexicon.phones, lexicon.silence} - {*named, None}
    yield not lacking, f"its lexicon has the phone {min(lacking, default='')!r}, which its HMMs lack"
    if (phones.position != Position.ANY).any():
        for entry in lexicon.pronunciations:
            phones.spell(entry.phones)  # which refuses a phone that has no form for its place in the word
    yield from _hearing(front_end, gmm.dim)
    if first := recogniser.first_pass:
        for warp in set(first.warps.values()):
            front_end.statics(np.zeros(0, np.float32), warp)
        if first.warping:
            cepstral = getattr(front_end, "parts", [front_end])[0]
            plain = replace(cepstral, settings=first.warping.features, transform=None)
            yield from _hearing(plain, first.warping.model.gmm.dim, cepstral)
        gmms = (first.adaptive.independent, first.adaptive.target) if first.adaptive else ()
        fits = all(matrix.shape == (gmm.dim, gmm.dim + 1) for matrix in first.matrices.values())
        yield fits and have_same_states(gmm, *gmms), "its first pass is that of another model"


def have_same_states(*gmms: Any) -> bool:
    return len({(gmm.num_states, gmm.dim) for gmm in gmms}) == 1


def _speaker_transform(transform: Any) -> Claims:
    if transform.means is not None and transform.class_of is not None:
        yield _within(transform.class_of, -1, len(transform.means)), "a Gaussian's class has no transform"


def _components(components: Any) -> Claims:
    count = len(components.names)
    is_counted = len(components.gmms) == count and len(components.backgrounds) in (0, count)
    yield is_counted and have_same_states(*components.gmms), "its models and their names do not go together"
    yield len({gmm.dim for gmm in components.gmms + components.backgrounds}) == 1, "its dimensions differ"


def _word_hmm(hmm: Any) -> Claims:
    is_chance = (hmm.stay > 0) & (hmm.stay < 1)
    yield len(hmm.stay) == hmm.gmm.num_states and is_chance.all(), "a word's HMM has the wrong transitions"
    yield (np.square(hmm.gmm.mean) < 1e12 * hmm.gmm.variance).all(), "a word's variance is far too small"


def _code_breaker(stored: Any) -> Claims:
    dim = stored.front_end.dim
    for each in stored.breaker.classifiers:
        yield 0 <= each.pair[0] < each.pair[1] < len(stored.words), "a pair has a word that the lexicon lacks"
        yield [hmm.gmm.dim for hmm in each.hmms] == [dim, dim], "a pair's HMMs are of other features"
        means, kept = sum(hmm.gmm.mean.size for hmm in each.hmms), each.projection.dimensions
        scores = {"means": means, "variances": 2 * means, "transform": 2 * dim * (dim + 1)}
        fits = _within(kept, 0, 1 + scores[stored.breaker.settings.scores])
        yield fits and each.machine.support.shape[1] == len(kept), "a pair's classifier is of other HMMs"


# Each of these is checked wherever it is read, and those with None by their annotations alone.
CLAIMS_OF_WHOLES: dict[str, Callable[[Any], Claims] | None] = {
    "Lattice": _lattice,
    "TrainingLattices": None,
    "AcousticModel": _model,
    "NgramModel": _ngram_model,
    "NeuralModel": _neural_model,
    "Lexicon": _lexicon,
    "FrontEnd": None,
    "BottleneckFrontEnd": None,
    "FirstPass": _first_pass,
    "Recogniser": _recogniser,
    "SpeakerTransform": _speaker_transform,
    "Adaptation": None,
    "Components": _components,
    "_Stored": _code_breaker,
    **dict.fromkeys(("MlState", "MbrState", "Learning", "Retraining"), None),
    **dict.fromkeys(("Manifest", "Receipt", "Compiled"), None),
}
# These only within one of the above: by itself a GMM may be one of a batch, with more axes.
CLAIMS_OF_PARTS: dict[str, Callable[[Any], Claims]] = {
    "Marks": _marks,
    "Gmm": _gmm,
    "PhoneSet": _phones,
    "HmmSet": _hmms,
    "DecisionTree": _tree,
    "Moments": _moments,
    "Bottleneck": _bottleneck,
    "WordHmm": _word_hmm,
}
