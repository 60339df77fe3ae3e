import json

import jax
import pytest

from mbrjax.cli.main import main
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.training.fd import roadmap_pays
from tests.support.kaldi import ToyKaldi


@pytest.fixture
def arguments(tmp_path):
    toy = ToyKaldi(tmp_path / "exp")
    return toy.write(*toy.utterances())


def train(arguments, out, *more):
    status = main(["train", *arguments, f"--out={out}", "--mbr.iterations=2", *more])
    return status or json.loads((out / "results.json").read_text())


def test_train_needs_no_lattices_and_each_setting_has_its_own_checkpoints(arguments, tmp_path, capsys):
    alone, out = arguments[:4] + arguments[6:], tmp_path / "out"
    choices = "denominator=dense", "denominator=roadmap", "state_priors=false", "d_per=gaussian"
    risks = [train(alone, out, "--mbr.criterion=fd", f"--fd.{choice}")["risk"] for choice in choices]
    assert all(risk[0] > risk[1] > risk[2] for risk in risks)
    assert risks[1] == pytest.approx(risks[0], abs=1e-4)
    assert risks[2][0] > max(risks[0][0], 0) and risks[3][1] != risks[0][1]
    assert train(alone, out, "--mbr.criterion=fd")["risk"] == risks[0]
    assert "FD training: resuming after iteration 2" in capsys.readouterr().err


def test_lattices_are_needed_by_all_else_and_unread_by_fd(arguments, tmp_path, capsys):
    assert train(arguments[:4] + arguments[6:], tmp_path / "out") == 1
    assert "needs --lattices" in capsys.readouterr().err
    assert train(arguments, tmp_path / "out", "--mbr.criterion=fd", "--mbr.prior=mmi") == 1
    complaints = capsys.readouterr().err
    assert "is not read" in complaints and "mbr.prior = mmi needs lattices" in complaints


def test_fd_before_mbr_is_the_two_commands_in_turn(arguments, tmp_path):
    train(arguments, tmp_path / "fd", "--mbr.criterion=fd")
    in_turn = train(arguments, tmp_path / "mbr", f"--model={tmp_path / 'fd/final.mdl'}")
    together = train(arguments, tmp_path / "both", "--fd.before=2")
    assert together["risk"] == pytest.approx(in_turn["risk"], abs=1e-5)


def test_the_roadmap_is_taken_only_for_large_models_with_much_speech_on_a_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert roadmap_pays(64_000, 1e6, 350) and roadmap_pays(64_000, 1e6, 1400)
    assert not roadmap_pays(11_000, 1e9, 350) and not roadmap_pays(64_000, 1e4, 350)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not roadmap_pays(64_000, 1e6, 350)


def test_run_tunes_and_trains_without_making_training_lattices(tmp_path):
    write_demo_corpus(tmp_path / "corpus", train_speakers=8, test_speakers=2, utterances_per_speaker=6)
    small = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
    command = ["run", f"--corpus={tmp_path / 'corpus'}", f"--out={tmp_path / 'out'}", *small]
    for flag in "--tuning.max_iterations=1", "--mbr.iterations=1":
        assert main([*command, "--mbr.criterion=fd", flag]) == 0
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["risk"][1] < results["risk"][0] and "FD training" in results["seconds"]
    assert not list((tmp_path / "out/stages").glob("training-lattices-*"))
