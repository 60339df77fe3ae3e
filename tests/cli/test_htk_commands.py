import json
import re

import numpy as np
import pytest

from mbrjax.cli.main import main
from mbrjax.formats.ctm import read_ctm
from mbrjax.formats.htk.features import Features, read_features, write_features
from mbrjax.formats.htk.mlf import read_mlf
from mbrjax.formats.htk.mmf_reader import read_mmf
from tests.support.htk import SENTENCES, WORDS, write_system


def run(*arguments, **flags):
    for name, value in flags.items():
        arguments += (f"--{name}", *(value if isinstance(value, list) else [value]))
    return main([str(argument) for argument in arguments])


@pytest.fixture
def toy(tmp_path):
    return write_system(tmp_path / "toy", ("sil-a+b", "a-b+sil", "b-b+a"), trees=True)


@pytest.fixture
def pizza(shared):
    return shared / "formats/matched-pizza"


def test_decoding_takes_an_arpa_file_and_asks_for_what_it_lacks(toy, capsys):
    unigrams = "".join(f"-1 {word}\n" for word in ("<s>", "</s>", *WORDS))
    (toy / "lm").write_text(f"\\data\\\nngram 1=5\n\\1-grams:\n{unigrams}\\end\\\n")
    assert run("decode", toy / "feats/u1.htk", "--search.lm_weight", 1, model=toy, lm=toy / "lm") == 0
    assert capsys.readouterr().out == "u1 BA\n"
    assert run("decode", toy / "feats", model=toy) == 1
    assert "--lm" in capsys.readouterr().err


def test_training_is_the_same_on_marked_and_unmarked_lattices_and_writes_the_model_back(toy, tmp_path):
    search = {"search.lm_weight": 10, "search.lattice_beam": 1.5}
    assert run("decode", toy / "feats", model=toy, grammar=toy / "wdnet", slf=toy / "marked", **search) == 0
    (toy / "plain").mkdir()
    for file in (toy / "marked").iterdir():
        (toy / "plain" / file.name).write_text(re.sub(r" d=.*", "", file.read_text()))
    risks = []
    for kind in ("marked", "plain"):
        inputs = {"features": toy / "feats", "lattices": toy / kind, "alignments": toy / "words.mlf"}
        assert run("train", "--mbr.iterations", 1, model=toy, out=tmp_path / kind, **inputs) == 0
        risks.append(json.loads((tmp_path / kind / "results.json").read_text())["risk"])
    assert all(after < before for before, after in risks)
    assert risks[0][0] == pytest.approx(risks[1][0], rel=0.2)  # unmarked arcs choose their pauses afresh
    old, new = read_mmf(toy / "hmmdefs"), read_mmf(tmp_path / "marked/hmmdefs")
    assert list(old.macros) == list(new.macros)
    assert new.macros["s", "a0"].numbers == [1, 3]
    assert (
        new.macros["s", "a0"].gaussians[0].mean.values[0] != old.macros["s", "a0"].gaussians[0].mean.values[0]
    )


def test_alignment_keeps_every_id_inside_its_folder_and_counts_what_it_skips(toy, tmp_path):
    aliases = ["../x/up", "y/up", "z/w/up", "y/unknown", "y/untranscribed"]
    (toy / "a.scp").write_text("".join(f"{alias}.htk=feats/u1.htk\n" for alias in aliases))
    (toy / "text").write_text("x/up ba,\ny/up BA\nw/up BA BA BA BA BA\ny/unknown ZED\n")
    flags = {"model": toy, "features": toy / "a.scp", "text": toy / "text", "out": tmp_path / "out"}
    assert run("align", **flags) == 1
    assert run("align", "--data.max_skipped", 1, **flags) == 0
    assert sorted(file.name for file in tmp_path.rglob("*.TextGrid")) == [
        "x%2Fup.TextGrid",
        "y%2Fup.TextGrid",
    ]
    word = read_ctm(tmp_path / "out/words.ctm")[0]
    assert (word.recording, word.word, word.start, word.duration) == ("x/up", "BA", 0.04, 0.08)
    assert [each.word for each in read_ctm(tmp_path / "out/phones.ctm")[:4]] == ["sil", "b", "a", "sil"]
    assert len(json.loads((tmp_path / "out/skipped.json").read_text())["skipped"]) == 3


def test_reestimation_raises_the_likelihood_and_leaves_rare_models_alone(tmp_path, capsys):
    toy = write_system(tmp_path / "0", ("a", "b", "a+a"))
    labels = "".join(
        "\n".join([f'"*/u{n}.lab"', "sil", *" ".join(f"{WORDS[w]} sp" for w in words).split(), "sil", ".\n"])
        for n, words in enumerate(SENTENCES)
    )
    (toy / "phones.mlf").write_text("#!MLF!#\n" + labels.replace("\na\n", "\na+a\n", 1))
    spoilt = read_features(toy / "feats/u5.htk")
    write_features(toy / "feats/u5.htk", Features(spoilt.values * np.nan, spoilt.kind))
    for number in range(2):
        inputs = {"features": toy / "feats", "alignments": toy / "phones.mlf"}
        assert run("reestimate", model=tmp_path / str(number), out=tmp_path / str(number + 1), **inputs) == 0
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"per frame: (\S+)", printed))
    assert after > before
    assert "(NaN or infinite features): 1" in printed
    rare = read_mmf(tmp_path / "2/hmmdefs").macros["s", "a1"]
    np.testing.assert_allclose(
        [*rare.weights, rare.gaussians[0].mean.values[0]], [0.25, 0.75, 2.8], rtol=1e-6
    )


def test_hvites_words_times_and_scores_from_features_and_from_audio(pizza, tmp_path):
    want = read_mlf(pizza / "recout.mlf")
    flags = {"model": pizza / "hmm15/hmmdefs", "grammar": pizza / "wdnet", "lexicon": pizza / "bigdict"}
    for inputs in sorted(pizza.glob("mfc/test*.mfc")), [pizza / "test1.wav"]:
        assert run("decode", *inputs, mlf=tmp_path / "out.mlf", **flags) == 0
        got = read_mlf(tmp_path / "out.mlf")
        assert len(got) == len(inputs)
        for ours, theirs in (pair for name in got for pair in zip(got[name], want[name], strict=True)):
            assert (ours.name, ours.start, ours.end) == (theirs.name, theirs.start, theirs.end)
            assert ours.score == pytest.approx(theirs.score, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "labels", "likelihood"),
    [("hmm8", "hmm9", "aligned.mlf", "-68.2595"), ("hmm14", "hmm15", "wintri.mlf", "-67.2422")],
)
def test_herests_models(pizza, tmp_path, capsys, old, new, labels, likelihood):
    features = sorted(pizza.glob("mfc/s*.mfc"))
    assert (
        run("reestimate", model=pizza / old, features=features, alignments=pizza / labels, out=tmp_path) == 0
    )
    assert likelihood in capsys.readouterr().out
    got, want = read_mmf(tmp_path / "hmmdefs"), read_mmf(pizza / new / "hmmdefs")
    for name, hmm in want.hmms.items():
        np.testing.assert_allclose(got.hmms[name].transitions.values, hmm.transitions.values, atol=0.005)
        for state, their_state in zip(got.hmms[name].states, hmm.states, strict=True):
            (ours,), (theirs,) = state.gaussians, their_state.gaussians
            assert np.abs((ours.mean.values - theirs.mean.values) / theirs.variance.values**0.5).max() < 0.017
            np.testing.assert_allclose(ours.variance.values, theirs.variance.values, rtol=0.038)


def test_a_kaldi_model_decodes_and_aligns_raw_features(shared, tmp_path, capsys):
    folder = shared / "formats/matched-kaldi-punjabi"
    words = ["<s>", "</s>", *(line.split()[0] for line in (folder / "lexicon.txt").read_text().splitlines())]
    unigrams = "".join(f"-1 {word}\n" for word in words)
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1={len(words)}\n\\1-grams:\n{unigrams}\\end\\\n")
    features, flags = folder / "raw_mfcc_test.1.ark", {"model": folder, "utt2spk": folder / "data/utt2spk"}
    assert run("decode", features, lm=tmp_path / "lm", **flags) == 0
    said = {" ".join(line.split()) for line in (folder / "data/text").read_text().splitlines()}
    assert len(said.intersection(capsys.readouterr().out.splitlines())) >= 74
    assert run("align", features=features, text=folder / "data/text", out=tmp_path / "out", **flags) == 0
    assert len(read_ctm(tmp_path / "out/words.ctm")) == 559
