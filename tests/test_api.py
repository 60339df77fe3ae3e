"""The public names, and the examples of docs/api.md as they are printed."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mbrjax
from mbrjax.cli.main import main
from mbrjax.formats.htk.features import read_features
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from tests.support.htk import write_system
from tests.support.kaldi import ToyKaldi

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")

# These are promised: add to them, and change none.
OTHER_NAMES = {
    *("AcousticModel", "Batch", "ERRORS", "InputError", "Lattice", "LoadedModel", "MbrSettings"),
    *("MbrStatistics", "MeanRegression", "Overlap", "SearchSettings", "Statistics"),
}
SIGNATURES = """
Checkpoints(folder, state_type, *, keep)
Checkpoints.latest(self, *, at_most)
Checkpoints.restore(self, step)
Checkpoints.save(self, step, state)
Checkpoints.steps(self)
ErrorCounts(words, substitutions, deletions, insertions)
Example(features, lattice, reference, *, numerator, confidence, name)
Gmm(log_weight, mean, variance, sizes)
Labels(label, start, end)
LoadedModel.align(self, log_likelihoods, words)
LoadedModel.best_words(self, lattice)
LoadedModel.decode(self, log_likelihoods)
LoadedModel.read_audio(self, path)
LoadedModel.read_examples(self, *, features, lattices, alignments, max_skipped)
LoadedModel.save(self, gmm, folder)
MeanRegression.apply(self, transforms)
MeanRegression.identity(self)
MeanRegression.mbrlr_update(self, transforms, stats, *, E, tau, d)
MeanRegression.mllr_update(self, transforms, stats)
MeanRegression.of(gmm, *, classes)
accumulate(gmm, batch, settings, *, key)
analyse_lattice(model, example, settings, *, error)
count_errors(reference, hypothesis)
ebw_solve(stats, variance, d)
ebw_update(gmm, stats, settings, *, damping, base, **changes)
forward_backward(lattice, score, error)
label_errors(hypothesis, reference, *, error, confidence)
lattice_risk(log_likelihoods, batch, settings, *, key)
least_d(stats, variance)
load_model(path, *, lm, grammar, search, **files)
log_likelihoods(gmm, features)
make_lattice(model, arcs)
make_model(gmm, phones, *, silence, stay)
pad_lattices(*lattices)
paired_interval(first, second, *, confidence, resamples, seed)
path_error(hypothesis, reference, *, error)
plan_batch(model, examples, settings, *, error)
plan_batches(model, examples, settings, *, error, devices)
read_run(folder)
weigh_levels(model, examples, settings)
""".strip().splitlines()


def test_the_names_are_those_promised_documented_and_shown_to_type_checkers():
    assert sorted(mbrjax.__all__) == sorted(OTHER_NAMES | {re.match(r"\w+", line)[0] for line in SIGNATURES})
    imported = re.findall(r"^    from (\S+) import (.*)$", inspect.getsource(mbrjax), re.MULTILINE)
    modules = {name: module for module, names in imported for name in names.split(", ")}
    assert modules.keys() == set(mbrjax.__all__) <= set(dir(mbrjax))
    for name, module in modules.items():
        assert getattr(mbrjax, name) is getattr(sys.modules[module], name)
        assert re.search(rf"`{name}[`(]", PAGE), name
    assert not hasattr(mbrjax, "absent")


@pytest.mark.parametrize("promised", SIGNATURES)
def test_signatures(promised):
    name, target = promised.partition("(")[0], mbrjax
    for part in name.split("."):
        target = getattr(target, part)
    parameters = inspect.signature(target).parameters.values()
    bare = [each.replace(default=each.empty, annotation=each.empty) for each in parameters]
    assert f"{name}{inspect.Signature(bare)}" == promised


def test_importing_loads_nothing_heavy():
    script = "import sys, mbrjax; mbrjax.MbrSettings(); assert not {'jax', 'numba', 'numpy'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_examples_of_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_demo_corpus(Path("corpus"), train_speakers=4, test_speakers=1, utterances_per_speaker=5)
    flags = "ml.monophone_iterations=6 ml.trees=1 ml.triphone_iterations=2 ml.passes=2 mbr.iterations=1"
    flags += " mbr.tau=50 search.lm_weight=10 search.word_penalty=0"
    assert main(["run", "--corpus=corpus", "--out=out", *(f"--{flag}" for flag in flags.split())]) == 0
    shutil.copy(min(Path("corpus").rglob("*.wav")), "speech.wav")
    made = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), made)

    assert made["risks"][-1] < made["risks"][0]
    np.testing.assert_array_equal(mbrjax.load_model("trained/ml").acoustic.gmm.mean, made["gmm"].mean)
    assert 0 < made["own_batches"][0].error.sum() < made["batches"][0].error.sum()
    signed = mbrjax.accumulate(made["gmm"], made["batches"][0], made["settings"]).signed
    wanted = -made["settings"].acoustic_scale * np.asarray(signed.first) / np.asarray(made["gmm"].variance)
    np.testing.assert_allclose(made["gradient"], wanted, atol=1e-2 * abs(wanted).max())
    assert np.isfinite(made["transforms"]).all() and abs(made["transforms"] - np.eye(39, 40)).max() > 0
    assert made["words"] and len(made["states"]) == len(made["scores"])

    with pytest.raises(mbrjax.InputError, match="would replace"):
        made["loaded"].save(made["gmm"], "out")
    with pytest.raises(mbrjax.InputError, match=r"absent\.wav"):
        made["loaded"].read_audio("absent.wav")
    shutil.rmtree("out/stages")
    with pytest.raises(mbrjax.InputError, match=r"results\.json: .* not found"):
        mbrjax.read_run("out")
    Path("out/results.json").write_text("{}")
    with pytest.raises(mbrjax.InputError, match="not from a run that did MBR training"):
        mbrjax.read_run("out")


def test_a_kaldi_model_reads_its_examples_and_is_written_back(tmp_path, caplog):
    toy = ToyKaldi(tmp_path / "exp")
    features, lattices, references = toy.utterances()
    del features["u3"]
    toy.write(features, lattices, references)
    loaded, folder = mbrjax.load_model(str(toy.path), tree=toy.folder / "tree"), toy.folder
    examples = loaded.read_examples(
        features=folder / "feats.ark", lattices=[folder / "lat.1.gz"], alignments=str(folder / "ali.1.gz")
    )
    assert [example.name for example in examples] == list(features)
    assert "1 utterances skipped: no features" in caplog.text
    gmm = loaded.acoustic.gmm.replace(mean=loaded.acoustic.gmm.mean + 1)
    written = mbrjax.load_model(loaded.save(gmm, tmp_path / "new"), tree=folder / "tree")
    np.testing.assert_allclose(written.acoustic.gmm.mean, gmm.mean, atol=1e-5)
    with pytest.raises(mbrjax.InputError, match="would replace"):
        loaded.save(gmm, folder)
    with pytest.raises(TypeError, match="'trees'"):
        mbrjax.load_model(toy.path, trees=folder / "tree")


def test_an_htk_model_decodes_and_aligns(tmp_path):
    toy = write_system(tmp_path, ("sil-a+b", "a-b+sil", "b-b+a"), trees=True)
    search = mbrjax.SearchSettings(lm_weight=10, lattice_beam=1.5)
    loaded = mbrjax.load_model(toy, grammar=toy / "wdnet", search=search)
    scores = mbrjax.log_likelihoods(loaded.acoustic.gmm, read_features(toy / "feats/u1.htk").values)
    assert loaded.best_words(loaded.decode(scores)) == ["BA"]
    assert loaded.align(scores, ["BA"]).num_frames == len(scores)
    with pytest.raises(TypeError, match="list of words"):
        loaded.align(scores, "BA")


GMM = mbrjax.Gmm(np.zeros(3, "f4"), np.arange(3, dtype="f4")[:, None], np.ones((3, 1), "f4"), (1, 1, 1))
MODEL = mbrjax.make_model(GMM, {"sil": [0], "a": [2, 1]}, silence=["sil"])


def test_a_lattice_by_hand():
    arcs = [(0, 1, -1, 0.0, [("sil", [2])]), (1, 2, 7, -1.0, [("a", [1, 2]), ("sil", [1])])]
    path = mbrjax.make_lattice(MODEL, arcs)
    assert (path.frame_states().tolist(), path.words) == ([0, 0, 2, 1, 1, 0], [7])


@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        ([], "an arc out of every node"),
        ([(0, 1, [1, 1]), (0, 2, [2, 2])], "an arc out of every node"),
        ([(1, 2, [1, 1])], "must be sorted"),
        ([(0, 1, [1])], "a frame or more for each state"),
        ([(0, 1, [1, 1]), (0, 1, [2, 1])], "arc 1: it ends at frame 3, but node 1 is at 2"),
    ],
)
def test_a_faulty_lattice_by_hand(arcs, message):
    with pytest.raises(mbrjax.InputError, match=message):
        mbrjax.make_lattice(MODEL, [(src, dst, 0, 0.0, [("a", frames)]) for src, dst, frames in arcs])


def test_faulty_models_and_classes():
    for phones in ({}, {"a": []}, {"a": [3]}):
        with pytest.raises(mbrjax.InputError):
            mbrjax.make_model(GMM, phones)
    with pytest.raises(mbrjax.InputError, match="each of 3 Gaussians"):
        mbrjax.MeanRegression.of(GMM, classes=np.array([0, 1]))


def test_each_class_takes_its_own_transform():
    regression = mbrjax.MeanRegression.of(GMM, classes=np.array([0, 1, 1]))
    adapted = jax.jit(mbrjax.MeanRegression.apply)(regression, np.array([[[1, 5]], [[2, 1]]], "f4"))
    assert adapted.mean.tolist() == [[5], [3], [5]]
