"""The same answers as Kaldi's own programs gave."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from mbrjax.acoustic.likelihood import score_frames
from mbrjax.cli.main import main
from mbrjax.formats.kaldi.alignment import word_lattice
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.kaldi.stream import SIZED_INT, Reader
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.kaldi.tables import Table, read_alignment, read_entries
from mbrjax.formats.text import read_table
from mbrjax.lattice.paths import arc_scores, best_path, forward_scores
from mbrjax.recipes.work.config import load_config
from mbrjax.risk.batch import Example, plan_batch
from mbrjax.risk.loss import lattice_risk

CONFIGS = Path(__file__).parents[3] / "configs"


@pytest.fixture(scope="module")
def golden(shared):
    return shared / "kaldi/golden"


@pytest.fixture(scope="module")
def system(golden):
    return KaldiSystem(golden / "final.mdl")


@pytest.fixture(scope="module")
def examples(golden, system):
    features, alignments = system.features([f"{golden}/feats.scp"]), system.alignments([f"{golden}/ali.ark"])
    return [
        Example(features[key], system.mark_lattice(one), system.mark_alignment(alignments[key]), name=key)
        for key, one in system.lattices([f"{golden}/denlats.ark.gz"])
    ]


def accuracy(golden, variant):
    rows = map(str.split, (golden / "criteria.txt").read_text().splitlines())
    return next(float(row[2]) for row in rows if row[:2] == [variant, "ALL"])


def read_posteriors(reader):
    frames = (reader.array(SIZED_INT, 2 * reader.integer())["value"].copy() for _ in range(reader.integer()))
    return [(pairs[::2], pairs[1::2].view("<f4")) for pairs in frames]


def test_train_gives_kaldis_risk_means_variances_and_weights(golden, tmp_path):
    names = {
        "model": "final.mdl",
        "features": "feats.ark",
        "lattices": "denlats.ark.gz",
        "alignments": "ali.ark",
    }
    flags = [f"--{flag}={golden / name}" for flag, name in names.items()]
    assert (
        main(["train", str(CONFIGS / "kaldi-mpe.toml"), *flags, f"--out={tmp_path}", "--mbr.iterations=1"])
        == 0
    )

    risk = json.loads((tmp_path / "results.json").read_text())["risk"]
    assert risk[0] == pytest.approx(1 - accuracy(golden, "mpe"), abs=1e-5)
    log_weight, mean, variance = read_model(tmp_path / "final.mdl").moments()
    their_log_weight, their_mean, their_variance = read_model(golden / "updated.mdl.txt").moments()
    assert (abs(mean - their_mean) / np.sqrt(their_variance)).max() < 1e-4
    np.testing.assert_allclose(variance, their_variance, rtol=1e-3)
    np.testing.assert_allclose(np.exp(log_weight), np.exp(their_log_weight), atol=1e-4)


@pytest.mark.parametrize(
    ("variant", "silence"), [("mpe", None), ("mpe_sil", "wrong"), ("smbr", None), ("smbr_onesil", "merged")]
)
def test_risks_and_posteriors(golden, system, examples, variant, silence):
    settings = load_config(CONFIGS / f"kaldi-{variant.partition('_')[0]}.toml", {}).mbr
    settings = replace(settings, silence=silence or settings.silence)
    scores = score_frames(system.model.gmm, np.concatenate([example.features for example in examples]))
    risk, gradient = jax.value_and_grad(lattice_risk)(
        scores, plan_batch(system.model, examples, settings), settings
    )

    transitions, theirs = system.stored.transitions, np.zeros(scores.shape)
    entries = read_entries(golden / f"post_{variant}.ark", read_posteriors)
    for row, (ids, weights) in zip(theirs, (frame for _, frames in entries for frame in frames), strict=True):
        np.add.at(row, transitions.tuples[transitions.state_of[ids], 2], weights)
    assert risk / len(scores) == pytest.approx(1 - accuracy(golden, variant), abs=1e-5)
    np.testing.assert_allclose(-gradient / settings.acoustic_scale, theirs, atol=1e-3)


def test_references_have_kaldis_pdfs_phones_and_words(golden, examples):
    pdfs, phones, words = (
        Table(golden / name, read_alignment) for name in ("ali_pdf.txt", "ali_phone.txt", "text.int")
    )
    for example in examples:
        marks = example.reference.marks
        np.testing.assert_array_equal(example.reference.frame_states(), pdfs[example.name])
        np.testing.assert_array_equal(np.repeat(marks.phone + 1, marks.phone_length), phones[example.name])
        assert example.reference.words == words[example.name].tolist()


def test_the_tree_gives_each_aligned_phone_its_pdfs(system, examples):
    hmms = system.model.hmms
    for marks in (example.reference.marks for example in examples):
        context = np.pad(hmms.phones.context[marks.phone], 1)
        hmm = np.repeat(hmms.hmm_of[context[:-2], marks.phone, context[2:]], np.diff(marks.run_offsets))
        np.testing.assert_array_equal(hmms.states[hmm, marks.step], marks.state)


@pytest.mark.parametrize("name", ["rescored.ark.gz", "rescored.txt", "rescored_noncompact.ark"])
def test_best_paths_and_totals_before_and_after_aligning(golden, system, name):
    best, totals = Table(golden / "best_path.int", read_alignment), read_table(golden / "lat_loglike.txt")
    for key, stored in system.lattices([str(golden / name)]):
        for lattice in word_lattice(stored), system.mark_lattice(stored):
            assert best_path(lattice, 0.1).words == best[key].tolist()
            total = forward_scores(lattice, arc_scores(lattice, 0.1), summed=True)[-1]
            assert total == pytest.approx(float(totals[key]), abs=0.02)


def test_raw_features_become_the_models(golden, system):
    ours, theirs = system.features([f"{golden}/mfcc_stored.ark"]), Table(golden / "feats.ark", Reader.matrix)
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-4)


def test_a_monophone_system_gives_the_acoustic_costs_and_words_of_its_own_decoding(shared):
    folder = shared / "formats/matched-kaldi-punjabi"
    system = KaldiSystem(folder / "final.mdl")
    features, hypotheses = system.features([str(folder / "data")]), read_table(folder / "hyp_lmwt12.txt")
    paths = {key: best_path(system.mark_lattice(one), 1 / 12) for key, one in system.lattices([str(folder)])}
    assert len(paths) == 80
    for key, path in paths.items():
        assert path.words == [system.word_ids[word] for word in hypotheses[key].split()]
        scores = score_frames(system.model.gmm, features[key])[
            np.arange(path.num_frames), path.frame_states()
        ]
        assert scores.sum(dtype=float) == pytest.approx(path.acoustic.sum(dtype=float), abs=0.05)
