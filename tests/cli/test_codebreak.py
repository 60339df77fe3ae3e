import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from mbrjax.cli.main import main
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.recogniser import load_recogniser, save_recogniser
from mbrjax.recipes.training.code_breaker import FILE

SMALL = ["--ml.monophone_iterations=4", "--ml.trees=0", "--ml.gaussians=60", "--mbr.iterations=0"]
SEARCH = ["--search.lm_weight=10", "--search.word_penalty=0"]


def codebreak(action, model, corpus, *flags):
    return main(["codebreak", action, "--model", str(model), "--corpus", str(corpus), *map(str, flags)])


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A corpus, and a poor model with its classifiers."""
    root = tmp_path_factory.mktemp("code breaking")
    write_demo_corpus(root / "corpus", train_speakers=8, test_speakers=2, utterances_per_speaker=6)
    assert main(["run", "--corpus", str(root / "corpus"), "--out", str(root), *SMALL, *SEARCH]) == 0
    assert codebreak("train", root / "ml", root / "corpus") == 0
    return root


def test_the_output_is_scored_but_never_depends_on_the_transcripts(root, tmp_path, capsys):
    def words(corpus, *flags):
        capsys.readouterr()
        assert codebreak("apply", root / "ml", corpus / "test", *flags) == 0
        return capsys.readouterr().out

    revised = words(root / "corpus", "--report", tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["MAPCOR"] and report["oracle_wer"]["pinched"] <= report["oracle_wer"]["first pass"]
    unclassified = words(root / "corpus", "--codebreak.weight=1")
    assert len(revised.splitlines()) == 12 and revised != unclassified

    text = shutil.copytree(root / "corpus", tmp_path / "other") / "test" / "text"
    text.write_text("".join(f"{line.split()[0]} moon\n" for line in text.read_text().splitlines()))
    assert words(tmp_path / "other") == revised


def test_pinched_mmi_and_the_large_procedure_write_a_new_model(root, tmp_path, capsys):
    flags = ["--codebreak.procedure=large", "--codebreak.min_count=1", "--codebreak.pinched_mmi=1"]
    target = ["--target", root / "corpus" / "test", "--out", tmp_path / "new"]
    assert codebreak("train", root / "ml", root / "corpus", *flags, *target) == 0
    assert "support vectors" in capsys.readouterr().out
    old, new = (load_recogniser(folder).model.gmm for folder in (root / "ml", tmp_path / "new"))
    assert old.sizes == new.sizes and not np.allclose(old.mean, new.mean)
    assert codebreak("apply", tmp_path / "new", root / "corpus" / "audio" / "test00-000.wav") == 0
    assert capsys.readouterr().out.startswith("test00-000 ")


@pytest.mark.parametrize(
    ("action", "flags", "message"),
    [
        ("train", ["--codebreak.pinched_mmi=1"], "needs --out"),
        ("train", ["--out", "."], "already there"),
        ("train", ["--codebreak.min_count=9999"], "no pair"),
        ("apply", ["--codebreak.gain=2"], "--codebreak.gain does not apply"),
    ],
)
def test_mistakes_leave_the_classifiers_alone(root, action, flags, message, capsys):
    stored = (root / "ml" / FILE).read_bytes()
    assert codebreak(action, root / "ml", root / "corpus" / "test", *flags) == 1
    assert message in capsys.readouterr().err and (root / "ml" / FILE).read_bytes() == stored


def test_classifiers_that_are_missing_newer_or_stale_are_refused(root, tmp_path, capsys):
    model, stored = shutil.copytree(root / "ml", tmp_path / "ml"), (root / "ml" / FILE).read_bytes()

    def complaint():
        assert codebreak("apply", model, root / "corpus" / "test") == 1
        return capsys.readouterr().err

    recogniser = load_recogniser(model)
    save_recogniser(model, replace(recogniser, front_end=replace(recogniser.front_end, prior=None)))
    assert "train it again" in complaint()
    (model / FILE).write_bytes(stored.replace(b"code-breaker 1\n", b"code-breaker 9\n"))
    assert "format version 9" in complaint()
    (model / FILE).unlink()
    assert "has no classifiers" in complaint()
