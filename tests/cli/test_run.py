"""Whole runs on one tiny synthetic corpus. They share one finished output folder, changing copies of it."""

import errno
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from mbrjax.cli.main import main
from mbrjax.formats import files
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models import tuning
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.recipes.training import mbr
from mbrjax.recipes.work.checkpoint import Checkpoints
from tests.support.audio import damage_middle

SMALL = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
FIXED = ["--mbr.iterations=2", "--search.lm_weight=10", "--search.word_penalty=0"]


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a corpus")
    write_demo_corpus(folder, train_speakers=8, test_speakers=2, utterances_per_speaker=6)
    return folder


def command(corpus, out, *flags):
    return ["run", "--corpus", str(corpus), "--out", str(out), *SMALL, *flags]


@pytest.fixture(scope="session")
def finished(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert main(command(corpus, out, *FIXED)) == 0
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def results_of(out):
    return json.loads((out / "results.json").read_text())


def stages_of(out):
    return {path.name for path in (out / "stages").iterdir()}


def assert_same_model(out, other):
    assert (out / "mbr/acoustic.mbrjax").read_bytes() == (other / "mbr/acoustic.mbrjax").read_bytes()
    assert results_of(out)["risk"] == results_of(other)["risk"]


def test_results_agree_with_the_hypotheses_and_the_risk_falls(corpus, finished, capsys):
    results = results_of(finished)
    assert list(results["systems"]) == ["ml", "mbr"]
    assert results["risk"][0] > results["risk"][1] > results["risk"][2]
    assert "held_out" not in results
    assert {"features", "ML training", "MBR training"} <= results["seconds"].keys()
    for system in results["systems"].values():
        assert main(["score", str(corpus / "test/text"), str(finished / system["hypotheses"]), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["errors"] == system["errors"]
        assert system["wer"] < 60


def test_decode_takes_the_model_folder_and_goes_on_past_a_bad_file(corpus, finished, capsys):
    audio = dict(line.split(maxsplit=1) for line in (corpus / "test/wav.scp").read_text().splitlines())
    name, *words = (finished / "mbr/hyp.txt").read_text().splitlines()[0].split()
    path = str(corpus / audio[name])
    assert main(["decode", "--model", str(finished / "mbr"), "absent.wav", path]) == 1
    printed = capsys.readouterr()
    assert "absent.wav" in printed.err
    assert printed.out.startswith(f"{path}\t")  # a tab, since the path has a space
    assert set(printed.out.removeprefix(path).split()) & set(words)


def test_audio_that_is_damaged_in_the_middle_gives_the_result_without_it(corpus, tmp_path, capsys):
    copy = shutil.copytree(corpus, tmp_path / "corpus")
    lost, *damaged = (next(copy.rglob(f"{key}.wav")) for key in ("train01-000", "train00-001", "test00-001"))
    lost.unlink()
    for path in damaged:
        damage_middle(path)
    assert main(command(copy, tmp_path / "damaged", *FIXED)) == 0
    said = capsys.readouterr().err
    assert all(f"{path}: the audio holds" in said for path in damaged)

    assert main(command(copy, tmp_path / "damaged", *FIXED, "--data.max_skipped=0.06")) == 1
    said = capsys.readouterr().err
    assert "train00-001" in said and "1 of 12 utterances were skipped (unreadable audio: 1)" in said

    for path in damaged:
        path.unlink()
    assert main(command(copy, tmp_path / "absent", *FIXED)) == 0
    assert_same_model(tmp_path / "damaged", tmp_path / "absent")
    got, want = results_of(tmp_path / "damaged"), results_of(tmp_path / "absent")
    assert got["systems"] == want["systems"]
    assert got["skipped"] == want["skipped"] == {"unreadable audio": 3}


def test_a_newer_or_misnamed_model_folder_is_refused(out, capsys):
    manifest = out / "mbr/recogniser.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 7'))
    for folder, message in ((out / "mbr", "format version 7"), (out, "did you mean")):
        assert main(["decode", "--model", str(folder), "a.wav"]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "redone"),
    [
        ("--mbr.iterations=2", set()),
        ("--mbr.iterations=3", {"test-decoding"}),
        ("--search.beam=12", {"test-decoding"}),
        ("--mbr.tau=10", {"MBR-training", "test-decoding"}),
        ("--lattices.arcs_per_second=20", {"training-lattices", "planning", "MBR-training", "test-decoding"}),
    ],
)
def test_a_changed_setting_redoes_only_what_depends_on_it(corpus, finished, out, flag, redone):
    (out / "mbr/notes.txt").write_text("mine")
    assert main(command(corpus, out, *FIXED, flag)) == 0
    assert {name.rpartition("-")[0] for name in stages_of(out) - stages_of(finished)} == redone
    assert (out / "mbr/notes.txt").read_text() == "mine"


def test_a_system_that_an_earlier_run_left_is_kept_and_named(corpus, out):
    assert main(command(corpus, out, *FIXED, "--mbr.iterations=0")) == 0
    notes = json.loads((out / "results.json").read_text())["notes"]
    assert (out / "mbr/acoustic.mbrjax").is_file() and any("mbr/ is an earlier" in note for note in notes)


def test_align_refuses_transcripts_that_are_mostly_unknown_words(corpus, finished, tmp_path, capsys):
    ids = [line.split()[0] for line in (corpus / "test/text").read_text().splitlines()]
    (tmp_path / "text").write_text("".join(f"{name} zyzzyva quux\n" for name in ids))
    (tmp_path / "lexicon").write_text((corpus / "lexicon.txt").read_text() + "<unk> SIL\n")
    flags = {"model": finished / "ml", "corpus": corpus, "out": tmp_path / "out"}
    flags |= {"text": tmp_path / "text", "lexicon": tmp_path / "lexicon"}
    assert main(["align", *(f"--{name}={value}" for name, value in flags.items())]) == 1
    assert "words are not in the model's lexicon" in capsys.readouterr().err
    assert not (tmp_path / "out/words.ctm").exists()


def test_interrupted_after_every_checkpoint_it_reaches_the_same_model(
    corpus, finished, tmp_path, monkeypatch
):
    save, saved = Checkpoints.save, []

    def save_and_stop(self, step, state):
        save(self, step, state)
        saved.append((self.folder, step))
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", save_and_stop)
    statuses = [main(command(corpus, tmp_path, *FIXED)) for _ in range(12)]
    assert statuses == [130] * 11 + [0]  # 8 ML iterations, the first MBR pass and 2 updates
    assert len(set(saved)) == len(saved)
    assert_same_model(tmp_path, finished)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_signalled_process_leaves_a_folder_that_resumes(corpus, finished, tmp_path, number, status):
    arguments = [sys.executable, "-m", "mbrjax", *command(corpus, tmp_path, *FIXED)]
    # A background job inherits SIG_IGN, and would pass it on.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, inherited)
        next(line for line in process.stderr if line.startswith("ML training"))
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    assert main(command(corpus, tmp_path, *FIXED)) == 0
    assert_same_model(tmp_path, finished)


def test_a_truncated_checkpoint_is_redone_with_a_warning(corpus, finished, out, capsys):
    for path in out.glob("stages/MBR-training-*/2/float32/0"):
        path.write_bytes(path.read_bytes()[:-9])
    assert main(command(corpus, out, *FIXED)) == 0
    assert "damaged" in capsys.readouterr().err
    assert_same_model(out, finished)


def test_a_full_disk_takes_one_line_and_spares_earlier_results(corpus, finished, out, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files.os, "fsync", full)
    assert main(command(corpus, out, *FIXED, "--mbr.iterations=1", "--quiet")) == 1
    assert capsys.readouterr().err.splitlines()[-1].endswith("No space left on device")
    assert_same_model(out, finished)


@pytest.mark.parametrize("safeguard", [True, False])
def test_an_update_that_raises_the_risk_is_said_and_redone(corpus, out, monkeypatch, capsys, safeguard):
    step = mbr.ebw_step

    def harmful_at_first(gmm, stats, settings, damping):
        new, report = step(gmm, stats, settings, damping=damping)
        return gmm.replace(mean=gmm.mean - 3 * (new.mean - gmm.mean)) if damping == 1 else new, report

    monkeypatch.setattr(mbr, "ebw_step", harmful_at_first)
    flags = "--mbr.iterations=1", "--mbr.tau=49", f"--mbr.safeguard={safeguard}"
    assert main(command(corpus, out, *FIXED, *flags)) == 0
    assert "raised the risk" in capsys.readouterr().err
    before, after = results_of(out)["risk"]
    assert (after < before) == safeguard


def test_a_model_with_nans_is_never_written(corpus, out, monkeypatch, capsys):
    monkeypatch.setattr(
        mbr, "ebw_step", lambda gmm, *_, damping: (replace(gmm, mean=gmm.mean * np.nan), None)
    )
    assert main(command(corpus, out, *FIXED, "--mbr.iterations=1", "--mbr.tau=49")) == 0
    assert "leaves the model as it was" in capsys.readouterr().err
    assert np.isfinite(load_recogniser(out / "mbr").model.gmm.mean).all()


def test_tuning_holds_out_training_speakers_and_folds_them_back_in(corpus, out, monkeypatch):
    monkeypatch.setattr(tuning, "best_iteration", lambda trials: len(trials) - 1)
    for better in (True, False):
        monkeypatch.setattr(tuning, "is_better", lambda ml, mbr, verdict=better: verdict)
        assert main(command(corpus, out, "--tuning.max_iterations=1")) == 0
        results = results_of(out)
        assert results["held_out"]["speakers"]
        assert not set(results["held_out"]["speakers"]) & results["speakers"].keys()
        assert (results["iterations"], len(results["held_out"]["wer"])) == (int(better), 2)
        ml, trained = ((out / name / "acoustic.mbrjax").read_bytes() for name in ("ml", "mbr"))
        assert (ml != trained) == better
        assert any("no gain" in note for note in results["notes"]) != better
    assert "Held-out WER by iteration" in (out / "report.html").read_text()


def test_no_iterations_means_no_mbr_system(corpus, out):
    assert main(command(corpus, out, *FIXED, "--mbr.iterations=0")) == 0
    assert (list(results_of(out)["systems"]), results_of(out)["risk"]) == (["ml"], [])
