"""Choose the pairs of words, and train a classifier for each (Venkataramani 2005, chapters 6 and 7)."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np
from scipy.special import logit

from mbrjax.acoustic.phones import PhoneSet
from mbrjax.arrays import evenly, offsets_of
from mbrjax.estimate.score_space import fit_projection, score_vectors
from mbrjax.estimate.svm import train_machine
from mbrjax.estimate.topology import SPEECH_STEPS
from mbrjax.estimate.word_hmm import (
    Segments,
    WordHmm,
    adapt_hmm,
    concatenate,
    discriminate,
    reestimate,
    stretch,
    train_hmm,
)
from mbrjax.language.lexicon import Lexicon
from mbrjax.language.spelling import listing
from mbrjax.lattice.confusions import Pair
from mbrjax.lattice.lattice import NO_WORD
from mbrjax.recipes.training.code_breaker import CodeBreaker, PairClassifier, Pinched
from mbrjax.recipes.work.progress import track
from mbrjax.settings.codebreak import CodeBreakSettings
from mbrjax.settings.mbr import MbrSettings

LEAST_EXAMPLES = 2  # of each word, for a variance
EASY_POSTERIOR = 0.99  # a pair with too many examples drops those that its HMMs are this sure of

Token = tuple[Pinched, int]  # an utterance, and a slot of it

logger = logging.getLogger(__name__)


def choose_pairs(utterances: Iterable[Pinched], lexicon: Lexicon, settings: CodeBreakSettings) -> list[Pair]:
    """Return the commonest pairs, less those that can be pronounced alike."""
    sounds = defaultdict(set)
    for entry in lexicon.pronunciations:
        sounds[lexicon.word_ids[entry.word]].add(entry.phones)
    counts = Counter(confusion.pair for each in utterances for confusion in each.confusions(settings))
    common = (pair for pair, count in counts.most_common() if count >= settings.min_count)
    return [pair for pair in common if not sounds[pair[0]] & sounds[pair[1]]][: settings.max_pairs]


class WordModels:
    """The aligned training words, and their HMMs, each of which is trained when it is first needed.

    A small vocabulary's have a state for every two frames. A large one's start as strings of monophones.
    """

    def __init__(
        self,
        training: Sequence[Pinched],
        features: Mapping[str, np.ndarray],
        phones: PhoneSet,
        settings: CodeBreakSettings,
    ) -> None:
        self.training, self.features, self.phones, self.settings = training, features, phones, settings
        self.tokens: dict[int, list[Token]] = defaultdict(list)
        for utterance in training:
            for slot, word in enumerate(utterance.path.words):
                self.tokens[word].append((utterance, slot))
        self.hmm, self._monophone = cache(self._train_word), cache(self._train_monophone)

    def cut(self, tokens: Iterable[Token]) -> Segments:
        return [each.segment(self.features[each.name], slot, self.settings.margin) for each, slot in tokens]

    def _train_word(self, word: int) -> WordHmm:
        tokens = evenly(self.tokens[word], self.settings.max_examples)
        segments = self.cut(tokens)
        if self.settings.is_large:
            ((spelling, _),) = Counter(map(self._spelling, tokens)).most_common(1)
            return reestimate(concatenate([self._monophone(phone) for phone in spelling]), segments)
        states = max(sum(map(len, segments)) // (2 * len(segments)), 1)
        return train_hmm(segments, states, self.settings.gaussians)

    def _spelling(self, token: Token) -> tuple[int, ...]:
        path, marks = token[0].path, token[0].path.require_marks()
        arc = np.flatnonzero(path.word != NO_WORD)[token[1]]
        return tuple(self.phones.base[marks.phone[slice(*marks.phone_offsets[arc : arc + 2])]].tolist())

    def _train_monophone(self, base: int) -> WordHmm:
        spans = []
        for utterance in self.training:
            marks = utterance.path.require_marks()
            ends, found = (
                offsets_of(marks.phone_length),
                np.flatnonzero(self.phones.base[marks.phone] == base),
            )
            spans += [(utterance.name, ends[at], ends[at + 1]) for at in found]
        spans = evenly(spans, self.settings.max_examples)
        segments = [self.features[name][start:end].copy() for name, start, end in spans]
        return train_hmm(segments, SPEECH_STEPS, self.settings.gaussians)


def train_code_breaker(
    models: WordModels, pairs: Sequence[Pair], lexicon: Lexicon, settings: CodeBreakSettings
) -> CodeBreaker:
    """Train each pair that has examples of both its words. `models` may serve several `settings`."""
    matched: dict[tuple[int, int], list[Token]] = defaultdict(list)
    for utterance in models.training if settings.is_matched else ():
        for confusion in utterance.confusions(settings):
            matched[confusion.word, confusion.rival].append((utterance, confusion.slot))
    classifiers, lacking, indefinite = [], [], []
    for pair in track(pairs, "classifiers", len(pairs)):
        name = "/".join(lexicon.words[word] for word in pair)
        sides = [
            matched[side] if settings.is_matched else models.tokens[side[0]] for side in (pair, pair[::-1])
        ]
        if min(map(len, sides)) < LEAST_EXAMPLES:
            lacking.append(name)
            continue
        classifiers.append(_train_pair(pair, models, [*map(models.cut, sides)], settings))
        if not classifiers[-1].machine.is_convex:
            indefinite.append(name)
    for names, fault in (
        (lacking, "lack examples of a word, and get no classifier"),
        (indefinite, "have a kernel that is not convex at this gain and C, and maybe a local optimum"),
    ):
        if names:
            logger.warning("%d pairs %s: %s", len(names), fault, listing(names))
    return CodeBreaker(settings, tuple(classifiers))


def _train_pair(
    pair: Pair, models: WordModels, sides: Sequence[Segments], settings: CodeBreakSettings
) -> PairClassifier:
    hmms = [models.hmm(word) for word in pair]
    sides = [stretch(side, max(len(hmm.stay) for hmm in hmms)) for side in sides]
    sample = [evenly(side, settings.max_examples) for side in sides]
    if settings.mllr:
        hmms = [adapt_hmm(hmm, side) for hmm, side in zip(hmms, sample, strict=True)]
    for _ in range(2 * settings.is_large if settings.mmi_iterations is None else settings.mmi_iterations):
        hmms = discriminate(hmms, *_labelled(sample))
    if sum(map(len, sides)) > settings.max_examples:
        most = max(settings.max_examples // 2, LEAST_EXAMPLES)
        sides = [_hard_examples(hmms, sides[0], most), _hard_examples(hmms[::-1], sides[1], most)]

    segments, labels = _labelled(sides)
    vectors = score_vectors(hmms, segments, settings.scores)
    share = settings.share or (0.2 if settings.is_large else 0.1)
    projection = fit_projection(vectors, labels, share, squared=settings.selection == "squared")
    machine = train_machine(projection(vectors), labels, settings)
    return PairClassifier(pair, tuple(hmms), projection, machine, len(labels))


def _hard_examples(hmms: Sequence[WordHmm], segments: Segments, most: int) -> Segments:
    """Return up to `most` of the first word's segments that are not easy, and always the hardest few."""
    chunks = (segments[at : at + most] for at in range(0, len(segments), most))
    ratio = np.concatenate([hmms[0].align(chunk)[0] - hmms[1].align(chunk)[0] for chunk in chunks])
    bound = max(logit(EASY_POSTERIOR) / MbrSettings.acoustic_scale, np.sort(ratio)[LEAST_EXAMPLES - 1])
    return evenly([segments[at] for at in np.flatnonzero(ratio <= bound).tolist()], most)


def _labelled(sides: Sequence[Segments]) -> tuple[Segments, np.ndarray]:
    return [*sides[0], *sides[1]], np.repeat([1.0, -1.0], [*map(len, sides)])
