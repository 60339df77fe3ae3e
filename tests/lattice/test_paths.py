import numpy as np
import pytest
from scipy.special import softmax

from mbrjax.lattice.paths import arc_posteriors, arc_scores, best_path
from mbrjax.lattice.prune import prune
from tests.support.lattices import (
    assert_well_formed,
    enumerate_paths,
    path_labels,
    path_words,
    random_lattice,
)


@pytest.fixture(params=range(10))
def lattice(request):
    return random_lattice(np.random.default_rng(request.param), null_arcs=True)


def test_best_path_and_posteriors_match_enumeration(lattice):
    paths = enumerate_paths(lattice)
    parts = 0.2 * lattice.acoustic + 0.5 * (lattice.lm + lattice.pronunciation)
    totals = [parts[path].sum() - 0.7 * len(path_words(lattice, path)) for path in paths]
    on_path = np.array([np.isin(np.arange(lattice.num_arcs), path) for path in paths])

    best = best_path(lattice, 0.2, 0.7, 0.5)

    assert_well_formed(best)
    assert path_labels(best, range(best.num_arcs)) == path_labels(lattice, paths[np.argmax(totals)])
    posteriors = arc_posteriors(lattice, arc_scores(lattice, 0.2, 0.7, 0.5))
    np.testing.assert_allclose(posteriors, softmax(totals) @ on_path, atol=1e-5)


@pytest.mark.parametrize("beam", [0.0, 2.0, np.inf])
def test_a_beam_keeps_the_arcs_of_the_paths_within_it(lattice, beam):
    scores, paths = arc_scores(lattice, 0.1), enumerate_paths(lattice)
    best = max(scores[path].sum() for path in paths)
    wanted = sorted({arc for path in paths if scores[path].sum() >= best - beam for arc in path})

    pruned = prune(lattice, scores, beam)

    assert_well_formed(pruned)
    np.testing.assert_array_equal(pruned.lm, lattice.lm[wanted])


@pytest.mark.parametrize("max_arcs", [0, 6, 9])
@pytest.mark.parametrize("tied", [False, True])
def test_a_density_keeps_the_best_path_and_leaves_no_dead_ends(lattice, max_arcs, tied):
    scores = np.zeros(lattice.num_arcs) if tied else arc_scores(lattice, 0.1)
    best = max(enumerate_paths(lattice), key=lambda path: scores[path].sum())

    pruned = prune(lattice, scores, max_arcs=max_arcs)

    assert_well_formed(pruned)
    assert pruned.num_arcs <= max(max_arcs, len(best))
    assert path_labels(lattice, best) in [path_labels(pruned, path) for path in enumerate_paths(pruned)]
