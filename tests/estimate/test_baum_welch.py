import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from mbrjax.estimate.baum_welch import chain_occupancy
from tests.support.toy_search import NUM_STATES, toy_hmms


def paths(hmms, chain, frames, step=-1):
    """Yield each way through the chain, as its transitions and its frames' states."""
    if not len(chain):
        yield from [([], [])] * (frames == 0)
        return
    matrix = hmms.matrix_of[chain[0]]
    for to in (-1, *range(hmms.lengths[chain[0]] * (frames > 0))):
        if hmms.log_transitions[matrix, step, to] > -1e9:
            rest = paths(hmms, chain[1:], frames) if to < 0 else paths(hmms, chain, frames - 1, to)
            for moves, states in rest:
                yield [(matrix, step, to), *moves], [hmms.states[chain[0], to]] * (to >= 0) + states


@pytest.mark.parametrize("chain", [[0, 1, 2], [1, 3, 1, 1], [0]])
def test_occupancies_match_enumeration_with_skips_loops_and_tees(chain):
    rng = np.random.default_rng(0)
    hmms, scores = toy_hmms(rng), rng.normal(size=(6, NUM_STATES))
    ways = list(paths(hmms, chain, 6))
    totals = [
        sum(float(hmms.log_transitions[m]) for m in moves) + scores[range(6), at].sum() for moves, at in ways
    ]
    states, counts = np.zeros_like(scores), np.zeros(hmms.log_transitions.shape)
    for (moves, at), posterior in zip(ways, softmax(totals), strict=True):
        states[range(6), at] += posterior
        np.add.at(counts, tuple(np.array(moves).T), posterior)

    got = chain_occupancy(hmms, np.array(chain), scores)
    assert got.log_likelihood == pytest.approx(logsumexp(totals))
    np.testing.assert_allclose(got.states, states, atol=1e-12)
    np.testing.assert_allclose(got.transitions, counts, atol=1e-12)
    assert chain_occupancy(hmms, np.array(chain * 9), scores) is None
