"""Tiny random recognisers, and search by exhaustion to check ours against."""

import itertools

import numpy as np

from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.phones import TRANSPARENT, PhoneSet
from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.language.grammar import Grammar
from mbrjax.language.lexicon import Lexicon, Pronunciation

NUM_STATES = 20
SIL, PAUSE = 0, 4


def toy_hmms(rng):
    """Cross-word triphones of two and three steps, a silence with a loop, and a transparent tee pause."""
    names = ("sil", "a", "b", "c", "sp")
    context = np.array([0, 1, 2, 3, TRANSPARENT])
    phones = PhoneSet(names, names, np.arange(5), np.zeros(5, int), context, context <= 0)
    allowed = np.zeros((4, 4, 4), bool)
    allowed[0, [-1, -1, 0, 0, 1, 1, 1, 2, 2], [0, 1, 0, 2, 0, 2, -1, 2, -1]] = True
    allowed[1, [-1, 0, 0, 1, 1, 2, 2], [0, 0, 1, 1, 2, 2, -1]] = True
    allowed[2, [-1, 0, 0, 1, 1], [0, 0, 1, 1, -1]] = True
    allowed[3, [-1, -1, 0, 0], [0, -1, 0, -1]] = True
    transitions = np.where(allowed, np.log(rng.uniform(0.2, 0.8, allowed.shape)), LOG_ZERO)
    matrix_of = np.array([0, 3, *rng.integers(1, 3, 10)])
    states = rng.integers(NUM_STATES, size=(12, 3))
    states[np.arange(3) >= np.array([3, 3, 2, 1])[matrix_of, None]] = -1
    hmm_of = rng.integers(2, 12, (4, 5, 4))
    hmm_of[:, SIL], hmm_of[:, PAUSE] = 0, 1
    return HmmSet(phones, hmm_of, states, matrix_of, transitions.astype(np.float32))


def toy_lexicon(pauses=False):
    """A prefix of another word, two homophones, and a word with two pronunciations."""
    entries = [("A", "a", 0), ("AB", "a b", 0), ("ABBE", "a b", 0), ("CB", "c b", -0.4), ("CB", "a c b", -1)]
    tail = ("sp",) if pauses else ()
    spelt = (Pronunciation(word, (*phones.split(), *tail), score) for word, phones, score in entries)
    return Lexicon(tuple(spelt), silence=None if pauses else "sil")


def toy_bigram(rng, num_words=4):
    """State 0 is the unigram. Listed bigrams beat their back-off, as in an interpolated model."""
    rows = [np.arange(num_words)] + [np.flatnonzero(rng.random(num_words) < 0.4) for _ in range(num_words)]
    word = np.concatenate(rows).astype(np.int32)
    log_prob = -rng.uniform(0, 1, len(word)).astype(np.float32)
    log_prob[:num_words] -= 1
    return Grammar(
        start=1,
        arc_offsets=offsets_of(np.array([len(row) for row in rows])),
        word=word,
        log_prob=log_prob,
        next_state=word + 1,
        backoff_state=np.array([-1] + [0] * num_words, np.int32),
        log_backoff=-rng.uniform(0, 1, num_words + 1).astype(np.float32),
        log_final=np.array([-3, *-rng.uniform(0, 2, num_words)], np.float32),
    )


def grammar_score(grammar, words):
    state, total = grammar.start, 0.0
    for word in words:
        while word not in (listed := list(grammar.word[slice(*grammar.arc_offsets[state : state + 2])])):
            state, total = grammar.backoff_state[state], total + grammar.log_backoff[state]
        arc = grammar.arc_offsets[state] + listed.index(word)
        state, total = grammar.next_state[arc], total + grammar.log_prob[arc]
    return total + grammar.log_final[state]


def hmms_in_context(hmms, phones):
    context = [hmms.phones.context[phone] for phone in phones]

    def nearest(side):
        return next((value for value in side if value != TRANSPARENT), 0)

    return [
        hmms.hmm_of[nearest(context[:i][::-1]), p, nearest(context[i + 1 :])] for i, p in enumerate(phones)
    ]


def viterbi(hmms, phones, scores):
    """The best acoustic score of a phone string, one HMM at a time over all frames."""
    reached = np.array([0.0] + [-np.inf] * len(scores))
    for hmm in hmms_in_context(hmms, phones):
        size, matrix = hmms.lengths[hmm], hmms.log_transitions[hmms.matrix_of[hmm]].astype(float)
        inside, left = np.full(size, -np.inf), reached + matrix[-1, -1]
        for t, row in enumerate(scores):
            inside = np.maximum(
                (inside[:, None] + matrix[:size, :size]).max(0), reached[t] + matrix[-1, :size]
            )
            inside = inside + row[hmms.states[hmm, :size]]
            left[t + 1] = max(left[t + 1], (inside + matrix[:size, -1]).max())
        reached = left
    return reached[-1]


def best_score(hmms, lexicon, words, scores, acoustic_scale):
    """The best score of these words over all pronunciations and placings of silence."""
    choices = [[p for p in lexicon.pronunciations if p.word == lexicon.words[word]] for word in words]
    gaps = [(), (SIL,)] if lexicon.silence else [()]
    best = -np.inf
    for spoken, silences in itertools.product(
        itertools.product(*choices), itertools.product(gaps, repeat=len(words) + 1)
    ):
        phones = [*silences[0]]
        for entry, silence in zip(spoken, silences[1:], strict=True):
            phones += [*map(hmms.phones.names.index, entry.phones), *silence]
        if sum({SIL: 1, PAUSE: 0}.get(phone, 2) for phone in phones) <= len(scores):
            score = acoustic_scale * viterbi(hmms, phones, scores) + sum(entry.log_prob for entry in spoken)
            best = max(best, score)
    return best


def score_of_marks(hmms, lattice, scores):
    """Each arc's acoustic score, recomputed from its marks (tee transitions left out)."""
    marks, starts, total = lattice.marks, lattice.run_starts(), np.zeros(lattice.num_arcs)
    for arc in range(lattice.num_arcs):
        for phone in range(*marks.phone_offsets[arc : arc + 2]):
            runs = slice(*marks.run_offsets[phone : phone + 2])
            steps = np.repeat(marks.step[runs], marks.length[runs])
            frames = starts[runs][0] + np.arange(len(steps))
            total[arc] += scores[frames, np.repeat(marks.state[runs], marks.length[runs])].sum()
            total[arc] += hmms.log_transitions[
                hmms.matrix_of[marks.hmm[phone]], [-1, *steps], [*steps, -1]
            ].sum()
    return total


def random_path(lattice, rng):
    arcs, node = [], 0
    while node != lattice.num_nodes - 1:
        arcs.append(rng.choice(np.flatnonzero(lattice.src == node)))
        node = lattice.dst[arcs[-1]]
    return lattice.take(np.array(arcs))
