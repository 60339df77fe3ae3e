import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from mbrjax.cli.main import main
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.recogniser import load_recogniser, save_recogniser
from mbrjax.scoring.wer import count_errors

MONOPHONES = "--ml.monophone_iterations=6 --ml.trees=0 --ml.gaussians=150 --mbr.iterations=0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interpolate")
    write_demo_corpus(folder, train_speakers=4, test_speakers=1, utterances_per_speaker=8)
    flags = [*MONOPHONES.split(), "--search.lm_weight=10", "--search.word_penalty=0"]
    assert main(["run", "--corpus", str(folder), "--out", str(folder / "exp"), *flags]) == 0
    speakers = sorted({line.split()[1] for line in (folder / "train/utt2spk").read_text().splitlines()})
    (folder / "groups").write_text("".join(f"{name} {'xy'[at % 2]}\n" for at, name in enumerate(speakers)))
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def interpolate(run, flags):
    run(f"interpolate exp/ml --sources train --out mix {flags}")
    return json.loads(Path("mix/interpolated/interpolation.json").read_text())


def pooled_size():
    return load_recogniser("exp/ml").model.gmm.num_gaussians


def test_the_sources_in_a_whole_corpus_are_its_training_speakers(run):
    run("interpolate exp/ml --sources . --by-speaker --out whole")
    sources = json.loads(Path("whole/interpolated/interpolation.json").read_text())["sources"]
    assert sources == Path("groups").read_text().split()[::2]


def test_weights_find_a_source_with_or_without_its_transcripts(run):
    first = Path("groups").read_text().split()[0]
    own = [line.split()[0] for line in Path("train/utt2spk").read_text().splitlines() if line.endswith(first)]
    Path("target").mkdir()
    for name in ("wav.scp", "utt2spk", "text"):
        lines = Path("train", name).read_text().splitlines(keepends=True)
        Path("target", name).write_text("".join(line for line in lines if line.split()[0] in own))
    transcribed = interpolate(run, "--by-speaker --target target")
    Path("target/text").unlink()
    recognised = interpolate(run, "--by-speaker --target target --reduce")
    assert (
        transcribed["sources"][0] == first and min(transcribed["weights"][0], recognised["weights"][0]) > 0.9
    )
    assert transcribed["gaussians"] > recognised["gaussians"] == pooled_size()


@pytest.mark.parametrize(("flags", "said"), [("on-the-fly --reduce", "weights: x "), ("select", "selected ")])
def test_decode_fits_the_model_to_each_speaker(run, flags, said):
    assert interpolate(run, f"--groups groups --method {flags}")["gaussians"] == pooled_size()
    audio = " ".join(line.split()[1] for line in Path("test/wav.scp").read_text().splitlines()[:3])
    assert run(f"decode --model mix/interpolated {audio}").err.count(said) == 3
    mixed, pooled = (
        run(f"decode --model {model} --same-speaker {audio}") for model in ("mix/interpolated", "exp/ml")
    )
    assert mixed.err.count(said) == 1 and count_errors(pooled.out.split(), mixed.out.split()).wer < 30


def test_saved_models_mix_with_given_weights(run):
    for name, flags in [("x", "data-weighting --weights 1,0"), ("y", "data-shares --weights 0.1,0.9")]:
        assert interpolate(run, f"--groups groups --method {flags}")["gaussians"] <= pooled_size()
        shutil.copytree("mix/interpolated", name)
    assert "weight 0.250000 x\n" in run("interpolate x y --weights 0.25,0.75 --out mix").out
    x, y, mixed = (load_recogniser(name) for name in ("x", "y", "mix/interpolated"))
    assert mixed.model.gmm.num_gaussians == x.model.gmm.num_gaussians + y.model.gmm.num_gaussians
    save_recogniser(
        "y", replace(y, front_end=replace(y.front_end, settings=replace(y.front_end.settings, warp=0.9)))
    )
    assert "y: its features differ" in run("interpolate x y --out mix", 1).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "two models or more"),
        ("exp/ml --weights 0.5,0.6", "sum to 1"),
        ("exp/ml --method data-weighting", "needs the speech"),
        ("exp/ml --method select --weights 1,0", "neither"),
        ("exp/ml --reduction.start prune", "need --reduce"),
        ("exp/ml --reduce --reduction.start split --reduction.clustering none", "needs clustering"),
        ("--sources train --groups train/text", "no line for the speaker"),
    ],
)
def test_mistakes_get_one_line(run, flags, message):
    assert message in run(f"interpolate exp/ml {flags} --out mix", 1).err
