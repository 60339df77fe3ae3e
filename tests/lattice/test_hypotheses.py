"""Oracle paths, N-best lists and consensus, against enumeration and against Kaldi."""

from itertools import islice

import numpy as np
import pytest
from scipy.special import softmax

from mbrjax.formats.lattices import read_lattices
from mbrjax.formats.text import read_table
from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.consensus import consensus
from mbrjax.lattice.nbest import best_paths
from mbrjax.lattice.oracle import oracle_path
from mbrjax.lattice.paths import arc_scores, best_path
from mbrjax.scoring.wer import count_errors
from tests.support.lattices import assert_well_formed, enumerate_paths, path_words, random_lattice


@pytest.fixture(params=range(15))
def lattice(request):
    return random_lattice(np.random.default_rng(request.param), null_arcs=True)


@pytest.mark.parametrize("reference", [[], [1], [0, 9, 2], [3, 2, 1, 0, 1, 2, 3, 3]])
def test_the_oracle_path_has_the_fewest_errors(lattice, reference):
    sentences = {path_words(lattice, path) for path in enumerate_paths(lattice)}

    path, errors = oracle_path(lattice, reference)

    assert_well_formed(path)
    assert tuple(path.words) in sentences and path.num_frames == lattice.num_frames
    fewest = min(count_errors(reference, words).errors for words in sentences)
    assert errors == count_errors(reference, path.words).errors == fewest


def test_nbest_gives_each_word_sequence_once_in_order(lattice):
    scores, wanted = arc_scores(lattice, 0.1), {}
    for path in sorted(enumerate_paths(lattice), key=lambda path: -scores[path].sum()):
        wanted.setdefault(path_words(lattice, path), path)
    assert [arcs.tolist() for arcs in best_paths(lattice, scores)] == list(wanted.values())


def test_nbest_is_not_lost_among_countless_ties():
    lattice = random_lattice(np.random.default_rng(0), nodes=100, extra_arcs=500, marked=False)
    found = islice(best_paths(lattice, np.zeros(lattice.num_arcs)), 20)
    assert len({path_words(lattice, arcs) for arcs in found}) == 20


def test_consensus_risk_bounds_the_expected_errors(lattice):
    scores, paths = arc_scores(lattice, 0.1), enumerate_paths(lattice)

    result = consensus(lattice, scores)

    errors = [count_errors(path_words(lattice, path), result.words).errors for path in paths]
    assert softmax([scores[path].sum() for path in paths]) @ errors <= result.risk + 1e-9
    np.testing.assert_allclose([sum(word.posterior for word in slot) for slot in result.network], 1)
    times = [0, *(time for word in result.best for time in (word.start, word.end)), lattice.num_frames]
    assert np.all(np.diff(times) >= -1e-9)


def test_consensus_can_choose_words_that_no_path_has():
    # The paths are 1 2 (0.4), 3 4 (0.35) and 3 6 (0.25).
    src, dst = np.array([0, 1, 0, 2, 0, 3]), np.array([1, 4, 2, 4, 3, 4])
    word, lm = np.array([1, 2, 3, 4, 3, 6]), np.log([0.4, 1, 0.35, 1, 0.25, 1])
    lattice = build_lattice(np.array([0, 10, 10, 22, 30]), src, dst, word, 0 * lm, lm, start=0, finals=[4])

    result = consensus(lattice, arc_scores(lattice, 1.0))

    assert result.words == [3, 2]
    assert [word.posterior for word in result.best] == pytest.approx([0.6, 0.4])
    assert result.risk == pytest.approx(1.0)
    assert result.best[0].end == result.best[1].start == pytest.approx(30 * 15 / 35)


def test_best_paths_oracle_errors_and_consensus_are_kaldis(shared):
    golden = shared / "kaldi" / "golden"
    names = "best_path.int", "text.int", "oracle_errors.txt", "mbr.int", "mbr_risk.txt", "mbr_sausages.txt"
    best, text, errors, chosen, risk, sausages = (read_table(golden / name) for name in names)
    ctm = [line.split() for line in (golden / "mbr_conf.ctm").read_text().splitlines()]
    lattices = list(
        read_lattices([golden / "rescored.ark.gz"], {number: str(number) for number in range(999)})
    )
    assert len(lattices) == 30
    for spelt in lattices:
        name, lattice, words = spelt.id, spelt.lattice, [*spelt.words, "0"]
        assert [words[word] for word in best_path(lattice, 0.1).words] == best[name].split()
        reference = [words.index(word) if word in words else -2 for word in text[name].split()]
        assert oracle_path(lattice, reference)[1] == int(errors[name])

        result = consensus(lattice, arc_scores(lattice, 0.1, dtype=np.float32))
        assert [words[word] for word in result.words] == chosen[name].split()
        assert result.risk == pytest.approx(float(risk[name]), abs=1e-3)
        ours = [(word.start / 100, (word.end - word.start) / 100, word.posterior) for word in result.best]
        theirs = [[float(row[field]) for field in (2, 3, 5)] for row in ctm if row[0] == name]
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
        for slot, written in zip(result.network, sausages[name].strip("[ ]").split("] ["), strict=True):
            fields = written.split()
            wanted = dict(zip(fields[::2], map(float, fields[1::2]), strict=True))
            assert {words[word.word]: word.posterior for word in slot} == pytest.approx(wanted, abs=1e-3)
