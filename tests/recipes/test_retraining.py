"""Whole runs with learnt transforms, on a tiny synthetic corpus."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from mbrjax.cli.main import main
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.text import read_table
from mbrjax.recipes.corpus.corpus import load_utterances
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.recogniser import load_recogniser
from mbrjax.recipes.run import normalise
from mbrjax.recipes.run.adaptive import Retraining
from mbrjax.recipes.work.checkpoint import Checkpoints

SMALL = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
FIXED = ["--mbr.iterations=0", "--search.lm_weight=10", "--search.word_penalty=0"]
EVERYTHING = [
    *("--transforms.vtln=true", "--transforms.warp_seconds=6", "--transforms.max_warp=0.14"),
    *("--transforms.projection=lda", "--transforms.dim=16", "--transforms.sat=true", "--transforms.passes=1"),
]
ADAPTED = [*FIXED, *EVERYTHING, "--adapt.method=cmllr", "--adapt.passes=1", "--adapt.min_frames=500"]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    write_demo_corpus(folder, train_speakers=8, test_speakers=2, utterances_per_speaker=8, snr_db=12)
    return folder


def run(corpus, out, *flags):
    return main(["run", "--corpus", str(corpus), "--out", str(out), *SMALL, *flags])


@pytest.fixture(scope="module")
def finished(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert run(corpus, out, *ADAPTED) == 0
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


@pytest.fixture
def spoken(corpus):
    """One test speaker's utterances."""
    utterances = load_utterances(corpus / "test")
    return [each for each in utterances if each.speaker == utterances[0].speaker]


def results_of(out):
    return json.loads((out / "results.json").read_text())


def decoded(capsys, model, paths, *flags):
    capsys.readouterr()
    assert main(["decode", "--model", str(model), *flags, *map(str, paths)]) == 0
    return [line.partition(" ")[2] for line in capsys.readouterr().out.splitlines()]


def test_the_folder_holds_all_that_was_learnt(finished):
    recogniser = load_recogniser(finished / "ml")
    first = recogniser.first_pass
    assert recogniser.front_end.transform.shape == (16, 7 * 13)
    assert (first.warping.model.gmm.dim, first.adaptive.independent.dim) == (39, 16)
    assert results_of(finished)["systems"]["ml"]["wer"] < 20


def test_decode_does_the_passes_by_itself(finished, spoken, capsys):
    lines = decoded(capsys, finished / "ml", [each.audio.path for each in spoken], "--same-speaker")
    wanted = read_table(finished / "ml/hyp.txt")
    # Only the deployed model's normalisation has a prior.
    assert sum(line == wanted[each.id] for line, each in zip(lines, spoken, strict=True)) >= len(spoken) - 1


def test_a_known_speaker_needs_no_passes(finished, spoken, capsys, monkeypatch):
    monkeypatch.delattr(normalise, "normalise")
    lines = decoded(capsys, finished / "adapted", [spoken[0].audio.path])
    assert lines == [read_table(finished / "adapted/hyp.txt")[spoken[0].id]]


def test_a_planted_warp_is_undone(finished, corpus, spoken, tmp_path):
    """Audio that is played 8% faster has formants 8% higher."""
    speakers = {"slow": 7700, "fast": 8316}
    for speaker, rate in speakers.items():
        (tmp_path / speaker).mkdir()
        for each in spoken:
            soundfile.write(tmp_path / speaker / f"{each.id}.wav", soundfile.read(each.audio.path)[0], rate)
    utterances = [
        replace(
            each,
            id=speaker + each.id,
            speaker=speaker,
            audio=AudioSource(tmp_path / speaker / f"{each.id}.wav"),
        )
        for speaker in speakers
        for each in spoken
    ]
    features = normalise.normalised_features(load_recogniser(finished / "ml"), utterances, {})
    with pytest.raises(StopIteration) as stop:
        while True:
            next(features)
    warps = stop.value.value.first_pass.warps
    assert warps["slow"] / warps["fast"] == pytest.approx(1.08, abs=0.03)


def test_silence_and_empty_audio_are_decoded_with_a_warning(finished, tmp_path, capsys):
    paths = [tmp_path / "silent.wav", tmp_path / "empty.wav"]
    for path, length in zip(paths, (4000, 10), strict=True):
        soundfile.write(path, np.zeros(length), 8000)
    assert main(["decode", "--model", str(finished / "ml"), *map(str, paths)]) == 0
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 2
    assert "too little to be warped" in printed.err
    assert "fell back to no" in printed.err


def test_a_lost_first_pass_is_an_error(out, spoken, capsys):
    (out / "ml/first_pass.mbrjax").unlink()
    assert main(["decode", "--model", str(out / "ml"), str(spoken[0].audio.path)]) != 0
    assert "first_pass.mbrjax" in capsys.readouterr().err


def test_adaptive_training_resumes_to_the_same_model(corpus, finished, out):
    (stage,) = out.glob("stages/adaptive-training-*")
    checkpoints = Checkpoints(stage / "checkpoints", Retraining)
    assert len(checkpoints.restore(1).matrices) == 8
    shutil.rmtree(stage / "checkpoints/2")
    (stage / "done.json").unlink()
    assert run(corpus, out, *ADAPTED) == 0
    for name in "acoustic", "first_pass":
        assert (out / f"ml/{name}.mbrjax").read_bytes() == (finished / f"ml/{name}.mbrjax").read_bytes()


def test_tuning_learns_the_transforms_without_the_held_out_speakers(corpus, out):
    assert run(corpus, out, "--mbr.iterations=0", *EVERYTHING) == 0
    held = results_of(out)["held_out"]
    learnt = [
        Checkpoints(path, Retraining).latest().matrices for path in out.glob("stages/adaptive-*/checkpoints")
    ]
    trial, final = sorted(learnt, key=len)
    assert sorted(final.keys() - trial.keys()) == held["speakers"]
    assert held["wer"][0] < 30


def test_a_projection_alone_needs_no_first_pass(corpus, out, spoken, capsys):
    assert run(corpus, out, *FIXED, "--transforms.projection=hlda", "--transforms.dim=16") == 0
    assert not (out / "ml/first_pass.mbrjax").exists()
    assert load_recogniser(out / "ml").front_end.transform.shape == (16, 52)
    assert decoded(capsys, out / "ml", [spoken[0].audio.path]) == [
        read_table(out / "ml/hyp.txt")[spoken[0].id]
    ]


@pytest.mark.parametrize("flag", ["--transforms.dim=92", "--features.splice_left=1"])
def test_impossible_projections_are_refused(corpus, out, flag, capsys):
    assert run(corpus, out, *FIXED, "--transforms.projection=lda", flag) != 0
    assert flag[2:].partition("=")[0] in capsys.readouterr().err
