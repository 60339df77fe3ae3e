import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mbrjax.acoustic.model import AcousticModel
from mbrjax.cli.main import main
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.kaldi.lattices import FINAL
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.kaldi.system import Alignment, KaldiSystem
from mbrjax.formats.native import read_value, write_archive, write_value
from mbrjax.language.kneser_ney import estimate_ngrams
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.recogniser import Recogniser, load_recogniser, save_recogniser
from mbrjax.settings.features import FeatureSettings
from mbrjax.settings.search import SearchSettings
from tests.support.kaldi import LEXICON, ToyKaldi

PRESET = str(Path(__file__).parents[2] / "configs/kaldi-mpe.toml")


@pytest.fixture
def toy(tmp_path):
    return ToyKaldi(tmp_path / "exp")


def train(arguments, out, *more):
    status = main(["train", PRESET, *arguments, f"--out={out}", "--mbr.iterations=1", "--mbr.tau=5", *more])
    return status or json.loads((out / "results.json").read_text())


def test_the_risk_falls_and_training_goes_on_from_the_written_model(toy, tmp_path):
    arguments = toy.write(*toy.utterances())
    first = train(arguments, tmp_path / "one")
    assert first["risk"][1] < first["risk"][0]
    assert read_model(tmp_path / "one/final.mdl").binary
    second = train(arguments, tmp_path / "two", f"--model={tmp_path / 'one/final.mdl'}")
    assert second["risk"][0] == pytest.approx(first["risk"][1], abs=1e-5)


def test_no_tree_gives_the_same_risk_and_no_iterations_the_same_model(toy, tmp_path):
    arguments = toy.write(*toy.utterances())
    with_tree = train(arguments, tmp_path / "one", "--mbr.iterations=0")
    assert (tmp_path / "one/final.mdl").read_bytes() == toy.path.read_bytes()
    (toy.folder / "tree").unlink()
    assert train(arguments, tmp_path / "two", "--mbr.iterations=0")["risk"] == pytest.approx(
        with_tree["risk"]
    )


def test_a_changed_input_is_planned_again(toy, tmp_path):
    before = train(toy.write(*toy.utterances()), tmp_path / "out")
    assert train(toy.write(*toy.utterances()), tmp_path / "out")["risk"] != before["risk"]


def test_our_own_model_trains_as_its_kaldi_form_does(toy, tmp_path):
    arguments, system = toy.write(*toy.utterances()), KaldiSystem(toy.path)
    lattices, alignments = system.lattices([str(toy.folder)]), system.alignments([str(toy.folder)])
    write_value(toy.folder / "own.mbrjax", "acoustic", system.model)
    write_archive(tmp_path / "lat", "lattices", ((key, system.mark_lattice(one)) for key, one in lattices))
    write_archive(
        tmp_path / "ali", "lattices", ((key, system.mark_alignment(one)) for key, one in alignments.items())
    )
    own = [
        f"--model={toy.folder}/own.mbrjax",
        *arguments[2:4],
        f"--lattices={tmp_path}/lat",
        f"--alignments={tmp_path}/ali",
    ]
    assert train(own, tmp_path / "one")["risk"] == pytest.approx(train(arguments, tmp_path / "two")["risk"])
    mean = read_value(tmp_path / "one/own.mbrjax", "acoustic", AcousticModel).gmm.mean
    np.testing.assert_allclose(mean, read_model(tmp_path / "two/final.mdl").moments()[1], atol=1e-5)


def test_a_recogniser_folder_trains_on_the_archives_of_a_run(toy, tmp_path, capsys):
    (features, lattices, references), system = toy.utterances(), KaldiSystem(toy.path)
    lm = estimate_ngrams([["A"]], 1, LEXICON.words)
    front_end = FrontEnd(FeatureSettings(sample_rate=16000, cepstra=1))  # the toy model has six dimensions
    before = Recogniser(front_end, system.model, LEXICON, lm, SearchSettings())
    save_recogniser(tmp_path / "ml", before)
    marked = {key: system.mark_alignment(Alignment(np.array(one.ids), [])) for key, one in references.items()}
    competing = {key: system.mark_lattice(lattices[key]) for key in marked}
    made = {key: TrainingLattices(toy.renumber(competing[key]), marked[key], None) for key in marked}
    write_archive(tmp_path / "lat", "training-lattices", made.items())
    write_archive(tmp_path / "feats", "features", features.items())
    names = {"model": "ml", "features": "feats", "lattices": "lat", "alignments": "lat"}
    risk = train([f"--{flag}={tmp_path / name}" for flag, name in names.items()], tmp_path / "out")["risk"]
    assert risk[1] < risk[0]
    assert (load_recogniser(tmp_path / "out/ml").model.gmm.mean != before.model.gmm.mean).any()

    write_archive(tmp_path / "other", "lattices", competing.items())
    names["lattices"] = "other"
    assert train([f"--{flag}={tmp_path / name}" for flag, name in names.items()], tmp_path / "out") == 1
    assert "another word list" in capsys.readouterr().err


def test_every_mismatch_is_counted_by_reason_and_too_many_stop_the_run(toy, tmp_path, capsys):
    features, lattices, references = toy.utterances(16)
    del features["u1"], lattices["u2"], references["u3"], lattices["u4"], references["u4"]
    features["u5"], features["u6"] = features["u5"][:-1], features["u6"][:, :-1]
    features["u7"][3, 0] = np.nan
    lattices["u8"] = replace(lattices["u8"], dst=np.where(lattices["u8"].dst == FINAL, 0, lattices["u8"].dst))
    lattices["u9"].dst[-1] = 1
    lattices["u10"].word[1] = 999
    lattices["u11"].transition_ids[0] = 99_999
    arguments = toy.write(features, lattices, references)

    assert train(arguments, tmp_path / "out") == 1
    assert "10 of 15 utterances were skipped" in capsys.readouterr().err
    assert not (tmp_path / "out/final.mdl").exists()

    reasons = (
        *("no features", "no lattice", "no alignment", "features only", "frame counts differ"),
        *("wrong feature dimension", "NaN or infinite features", "empty lattice"),
        *("cyclic or pathless lattice", "another word list", "made with another model"),
    )
    assert train(arguments, tmp_path / "out", "--data.max_skipped=0.9")["skipped"] == dict.fromkeys(
        reasons, 1
    )
    assert "u5: the alignment has 101 frames and the features 100" in capsys.readouterr().err


def test_word_errors_need_a_transcript(toy, tmp_path, capsys):
    arguments = toy.write(*toy.utterances())
    assert train(arguments, tmp_path / "one", "--mbr.level=word")["risk"][0] > 0
    (toy.folder / "text.int").unlink()
    assert train(arguments, tmp_path / "two", "--mbr.level=word") == 1
    assert "--transcripts" in capsys.readouterr().err


def test_the_input_model_is_never_replaced(toy, capsys):
    assert train(toy.write(*toy.utterances()), toy.folder) == 1
    assert "would replace" in capsys.readouterr().err


def test_an_archive_given_for_the_wrong_flag_is_named(toy, tmp_path, capsys):
    arguments = toy.write(*toy.utterances())
    arguments[3], arguments[5] = arguments[5], arguments[3]
    assert train(arguments, tmp_path / "out") == 1
    assert "holds lattices, and was given as --features" in capsys.readouterr().err
