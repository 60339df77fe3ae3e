"""Runs with untranscribed speech and bottleneck features, on one tiny synthetic corpus and one cache."""

import json
import shutil

import numpy as np
import pytest
import soundfile

from mbrjax.cli.main import main
from mbrjax.recipes.corpus.corpus import load_corpus
from mbrjax.recipes.corpus.features import extract_features
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.recipes.run import unsupervised
from mbrjax.recipes.run.normalise import normalise
from mbrjax.recipes.run.pipeline import Pipeline
from mbrjax.recipes.run.selection import expected_search
from mbrjax.recipes.work.config import load_config
from mbrjax.recipes.work.stages import Stages
from mbrjax.settings.recipe import DataSettings

SMALL = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
FIXED = ["--search.lm_weight=10", "--search.word_penalty=0", "--unsupervised.passes=3"]
NETWORK = ["--bottleneck.width=48", "--bottleneck.layers=1", "--bottleneck.dim=6", "--bottleneck.batch=64"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """The pool has one long recording for each of its speakers."""
    root = tmp_path_factory.mktemp("low resource")
    write_demo_corpus(root / "corpus", train_speakers=3, test_speakers=3, utterances_per_speaker=6)
    write_demo_corpus(root / "more", 1, train_speakers=8, test_speakers=1, utterances_per_speaker=5)
    (root / "pool").mkdir()
    for speaker in range(8):
        takes = [soundfile.read(path) for path in sorted(root.glob(f"more/audio/train{speaker:02}-*"))]
        soundfile.write(root / f"pool/{speaker}.flac", np.concatenate([own for own, _ in takes]), takes[0][1])
    return root


def run(root, out, *flags, pool=True):
    more = ["--untranscribed", str(root / "pool"), "--unsupervised.max_seconds=8"] if pool else []
    return main(["run", "--corpus", str(root / "corpus"), "--out", str(out), *SMALL, *FIXED, *more, *flags])


def results_of(out):
    return json.loads((out / "results.json").read_text())


@pytest.fixture(scope="module")
def finished(root):
    assert run(root, root / "out") == 0
    return root / "out"


@pytest.fixture(scope="module")
def tandem(root, finished):
    out = shutil.copytree(finished, root / "tandem")
    assert run(root, out, "--bottleneck.enabled=true", *NETWORK) == 0
    return out


def test_the_model_grows_and_beats_its_seed(finished):
    results = results_of(finished)
    assert [each["quarters"] for each in results["rounds"]] == ["A", "B", "CD", "ABCD", "ABCD"]
    assert all(0.8 * each["hours"] < each["weighted_hours"] <= each["hours"] for each in results["rounds"])
    assert results["models"]["ml"]["gaussians"] > 2 * results["models"]["seed"]["gaussians"]
    assert results["systems"]["ml"]["wer"] < results["systems"]["seed"]["wer"]


def test_a_run_resumes_at_the_round_that_was_lost_and_reads_no_transcript(
    root, finished, tmp_path, monkeypatch
):
    out = shutil.copytree(finished, tmp_path / "out")
    shutil.rmtree(max(out.glob("stages/unsupervised-training-*"), key=lambda path: path.stat().st_mtime_ns))
    for path in root.glob("pool/*.flac"):
        path.with_suffix(".txt").write_text("scrambled words")
    calls, train = [], unsupervised.train_on_labels
    monkeypatch.setattr(unsupervised, "train_on_labels", lambda *parts: calls.append(1) or train(*parts))
    assert run(root, out) == 0
    assert len(calls) == 1
    assert (out / "ml/acoustic.mbrjax").read_bytes() == (finished / "ml/acoustic.mbrjax").read_bytes()


def test_mbr_training_follows_when_asked_for(root, finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    assert run(root, out, "--mbr.iterations=1") == 0
    before, after = results_of(out)["risk"]
    assert after < before


def test_the_stored_front_end_gives_the_features_of_training(root, tandem):
    corpus, recogniser = load_corpus(root / "corpus"), load_recogniser(tandem / "ml")
    pipeline = Pipeline(Stages(tandem / "stages"), corpus.lexicon, DataSettings())
    staged = normalise(pipeline, recogniser, pipeline.features(corpus.test, recogniser.front_end.parts[0]))
    assert recogniser.front_end.dim == recogniser.model.gmm.dim == 45
    for name, frames in extract_features(recogniser.front_end, corpus.test):
        np.testing.assert_allclose(frames, staged.features[name], atol=1e-3)
    assert load_recogniser(tandem / "seed").front_end.dim == 39
    systems = results_of(tandem)["systems"]
    assert systems["ml"]["wer"] < systems["seed"]["wer"]


def test_decode_needs_only_the_model_folder_and_export_is_refused(root, tandem, tmp_path, capsys):
    model = shutil.copytree(tandem / "ml", tmp_path / "model")
    name, *words = (model / "hyp.txt").read_text().splitlines()[0].split()
    assert main(["decode", "--model", str(model), str(root / f"corpus/audio/{name}.wav")]) == 0
    assert len(set(capsys.readouterr().out.split()) & set(words)) > len(set(words)) / 2
    assert main(["convert", str(model), str(tmp_path / "kaldi"), "--to", "kaldi"]) != 0
    assert "bottleneck network" in capsys.readouterr().err


@pytest.mark.parametrize("retrain", [False, True])
def test_a_foreign_network_is_reused_or_retrained(root, tandem, tmp_path, retrain):
    out = shutil.copytree(tandem, tmp_path / "out")
    flags = f"--bottleneck.network={tandem / 'ml'}", f"--bottleneck.retrain={retrain}", "--mbr.iterations=0"
    assert run(root, out, *flags, pool=False) == 0
    old, new = (load_recogniser(folder / "ml").front_end.bottleneck.classifier for folder in (tandem, out))
    assert np.array_equal(*(own.parameters["hidden_0"]["kernel"] for own in (old, new))) != retrain
    assert (len(old.log_prior) == len(new.log_prior)) != retrain


def test_the_lm_weight_grows_with_the_features_unless_it_is_given():
    for given, wanted in ({}, 30), ({"search.lm_weight": 9}, 9):
        config = load_config(None, {"bottleneck.enabled": True, **given})
        assert expected_search(config.search, config).lm_weight == wanted


def test_settings_that_cannot_work_stop_the_run_before_any_training(root, tandem, tmp_path, capsys):
    for flags, cause in (
        (["--transforms.vtln=true"], "does not work with"),
        ([f"--bottleneck.network={tandem / 'seed'}"], "has no network"),
        ([f"--bottleneck.network={tandem / 'ml'}", "--features.frame_shift_ms=12"], "frame_shift_ms = 10"),
        (["--mbr.criterion=fd"], "frame discrimination"),
        (["--bottleneck.context=2"], "coefficients is more"),
    ):
        assert run(root, tmp_path, *flags) != 0
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "stages").exists()
