from dataclasses import replace

import numpy as np
import pytest

from mbrjax.arrays import LOG_ZERO, offsets_of
from mbrjax.language.grammar import Grammar, transcript_grammar
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.lattice.prune import prune
from mbrjax.lattice.rescore import MAX_HISTORIES, rescore
from tests.support.lattices import (
    assert_well_formed,
    enumerate_paths,
    path_labels,
    path_words,
    random_lattice,
)


def random_grammar(rng, states=6, words=4, complete=False):
    present = rng.random((states, words)) < 0.6
    present[0] |= complete
    word = np.nonzero(present)[1].astype(np.int32)
    return Grammar(
        start=states - 1,
        arc_offsets=offsets_of(present.sum(axis=1)),
        word=word,
        log_prob=-3 * rng.random(len(word), np.float32),
        next_state=rng.integers(0, states, len(word), np.int32),
        backoff_state=np.array([-1, *rng.integers(0, np.arange(1, states))], np.int32),
        log_backoff=-rng.random(states, np.float32),
        log_final=np.where(complete | (rng.random(states) < 0.8), -rng.random(states), LOG_ZERO).astype("f4"),
    )


def sentence_score(grammar, state, words):
    if state < 0:
        return LOG_ZERO
    if not words:
        return float(grammar.log_final[state])
    for arc in range(*grammar.arc_offsets[state : state + 2]):
        if grammar.word[arc] == words[0]:
            return grammar.log_prob[arc] + sentence_score(grammar, grammar.next_state[arc], words[1:])
    return grammar.log_backoff[state] + sentence_score(grammar, grammar.backoff_state[state], words)


def identity(lattice, path):
    return path_labels(lattice, path), tuple(lattice.pronunciation[path])


@pytest.mark.parametrize("seed", range(30))
def test_every_accepted_path_gets_the_grammars_score(seed):
    rng = np.random.default_rng(seed)
    lattice, grammar = random_lattice(rng, null_arcs=True, marked=seed % 3 > 0), random_grammar(rng)
    scored = {
        identity(lattice, path): sentence_score(grammar, grammar.start, path_words(lattice, path))
        for path in enumerate_paths(lattice)
    }
    wanted = {key: score for key, score in scored.items() if score > LOG_ZERO / 2}

    rescored = rescore(lattice, grammar)

    if not wanted:
        assert rescored is None
        return
    assert_well_formed(rescored)
    paths = enumerate_paths(rescored)
    assert len(paths) == len(wanted)
    assert {identity(rescored, p): rescored.lm[p].sum() for p in paths} == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_beam_gives_the_pruned_composition_though_the_old_scores_mislead(seed):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng, nodes=200, extra_arcs=600)
    lattice = replace(lattice, lm=20 * lattice.lm)
    grammar = random_grammar(rng, states=20, complete=True)
    whole = rescore(lattice, grammar)
    wanted = prune(whole, arc_scores(whole, 0.3, 0.5), 3.0)

    rescored = rescore(lattice, grammar, acoustic_scale=0.3, word_penalty=0.5, beam=3.0)

    assert_well_formed(rescored)
    np.testing.assert_array_equal(np.sort(rescored.acoustic), np.sort(wanted.acoustic))


def test_flat_scores_cannot_blow_a_lattice_up():
    rng = np.random.default_rng(0)
    lattice = random_lattice(rng, nodes=30, extra_arcs=300, words=20, marked=False)
    grammar = random_grammar(rng, states=3000, words=20, complete=True)
    assert rescore(lattice, grammar, beam=1e3).num_arcs <= MAX_HISTORIES * lattice.num_arcs


def test_the_only_accepted_path_is_found_far_outside_the_beam():
    lattice = random_lattice(np.random.default_rng(1), words=100)
    worst = best_path(lattice, -100.0).words
    assert (
        best_path(rescore(lattice, transcript_grammar(worst), acoustic_scale=100, beam=1), 1).words == worst
    )
    assert rescore(lattice, transcript_grammar([100]), beam=1.0) is None
