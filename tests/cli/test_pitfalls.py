"""What trips the users of other toolkits, input beyond the limits, and ids that try to be more than text.

Mismatched Kaldi archives are in test_train.py, and a risk that rises in test_run.py.
"""

import json
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.cli.main import main
from mbrjax.cli.process import printable
from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats import audio, system
from mbrjax.formats.files import file_name_of
from mbrjax.formats.htk import slf
from mbrjax.formats.htk.features import Features, read_features, write_features
from mbrjax.formats.htk.kinds import Kind
from mbrjax.formats.kaldi import alignment
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.kaldi.pipeline import read_front_end
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.kaldi.tables import encode_array, write_archive
from mbrjax.formats.native import read_value, write_value
from mbrjax.formats.transforms import open_transforms
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.lattice.lattice import Lattice
from mbrjax.limits import MAX_UTTERANCE_SECONDS
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.run.results import deletion_notes
from mbrjax.recipes.tools.info import describe
from mbrjax.recipes.training.plans import Plans
from mbrjax.recipes.work.config import load_config
from mbrjax.scoring.wer import ErrorCounts
from mbrjax.settings.features import FeatureSettings
from tests.support.htk import write_system
from tests.support.kaldi import ToyKaldi

HOSTILE = "../../up/\x1b[2J$(id)<b>"


@pytest.fixture
def toy(tmp_path):
    return ToyKaldi(tmp_path / "exp")


def train(arguments, out, *more):
    status = main(["train", *arguments, f"--out={out}", "--mbr.iterations=1", *more])
    return status or json.loads((out / "results.json").read_text())


def test_features_of_another_kind_are_named(tmp_path, capsys):
    htk = write_system(tmp_path)
    path = htk / "feats/u0.htk"
    write_features(path, Features(read_features(path).values, Kind("FBANK")))
    assert main(["decode", f"--model={htk}", f"--grammar={htk / 'wdnet'}", str(path)]) == 1
    assert "FBANK" in (said := capsys.readouterr().err) and "USER" in said


def test_a_lattice_that_lacks_its_reference_is_counted(toy, tmp_path, capsys):
    features, lattices, references = toy.utterances()
    references["u0"] = next(one for one in toy.lattice()[1] if one.words != references["u0"].words)
    assert train(toy.write(features, lattices, references), tmp_path / "out")["skipped"] == {}
    assert "1 lattices lack their reference" in capsys.readouterr().err


def test_a_state_with_no_data_stays_and_a_collapsing_variance_is_floored(toy, tmp_path, capsys):
    features, lattices, references = toy.utterances(1)
    features["u0"][:, 0] = 0
    train(toy.write(features, lattices, references), tmp_path / "out", "--mbr.prior=ml", "--mbr.tau=1000")
    assert "variances were floored" in capsys.readouterr().err
    _, old_mean, _ = read_model(toy.path).moments()
    _, mean, variance = read_model(tmp_path / "out/final.mdl").moments()
    assert np.isfinite(mean).all() and variance.min() > 0
    seen = KaldiSystem(toy.path).mark_lattice(lattices["u0"]).marks.state
    unseen = ~np.isin(toy.model.gmm.state_of, seen)
    assert unseen.any()
    np.testing.assert_allclose(mean[unseen], old_mean[unseen], atol=1e-5)


def test_totals_that_disagree_are_counted_and_too_many_stop_the_run(toy, tmp_path, monkeypatch, capsys):
    statistics, arguments = Plans.statistics, toy.write(*toy.utterances())
    monkeypatch.setattr(Plans, "statistics", lambda *given: statistics(*given).replace(failures=np.int32(3)))
    assert train(arguments, tmp_path / "out") == 1
    assert "3 of 10 utterances were skipped (forward and backward" in capsys.readouterr().err
    for _ in ("trained", "resumed"):
        results = train(arguments, tmp_path / "out", "--data.max_skipped=0.5")
        assert results["skipped"] == {"forward and backward totals disagree": 3}


def test_errors_traded_for_deletions_are_remarked_on():
    ml, traded, better = (
        ErrorCounts(1000, *edits).as_dict() for edits in [(90, 20, 20), (60, 65, 5), (70, 22, 10)]
    )
    assert "rose from 20 to 65" in deletion_notes({"ml": ml, "mbr": traded})[0]
    assert deletion_notes({"ml": ml, "mbr": better}) == []


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("dst", lambda dst: dst + 1000, "a node that the lattice lacks"),
        ("dst", lambda dst: dst[::-1], "out of order"),
        ("node_frame", lambda frames: np.append(frames, frames[-1]), "on no path"),
        ("node_frame", lambda frames: 2 * frames, "do not fill its frames"),
        ("acoustic", lambda scores: scores * np.nan, "NaN"),
        ("word", lambda words: words[1:], "Lattice.word has the wrong type or shape"),
        ("src", lambda src: src.astype(float), "Lattice.src has the wrong type or shape"),
    ],
)
def test_a_lattice_that_was_stored_wrong_is_refused(toy, tmp_path, field, change, cause):
    lattice = KaldiSystem(toy.path).mark_lattice(toy.lattice()[0])
    write_value(tmp_path / "file", "lattices", replace(lattice, **{field: change(getattr(lattice, field))}))
    with pytest.raises(InputError, match=cause):
        read_value(tmp_path / "file", "lattices", Lattice)


@pytest.mark.parametrize(("factor", "cause"), [(0, "not positive"), (np.inf, "NaN or infinite")])
def test_a_model_that_was_stored_wrong_is_refused(toy, tmp_path, factor, cause):
    gmm = toy.model.gmm.replace(variance=factor * toy.model.gmm.variance)
    write_value(tmp_path / "file", "acoustic", replace(toy.model, gmm=gmm))
    with pytest.raises(InputError, match=cause):
        read_value(tmp_path / "file", "acoustic", AcousticModel)


def test_audio_past_the_limit_is_refused_unread_but_its_segments_are_read(tmp_path, monkeypatch):
    path = tmp_path / "silence.flac"
    soundfile.write(path, np.zeros(1000 * (MAX_UTTERANCE_SECONDS + 1), np.int16), 1000)
    assert len(audio.read_audio(audio.AudioSource(path, 1799, 1800), 1000)) == 1000
    monkeypatch.delattr(audio, "_blocks")
    with pytest.raises(InputError, match="segments of at most 1800 s"):
        audio.read_audio(path, 16000)
    assert describe(str(path))["seconds"] == MAX_UTTERANCE_SECONDS + 1


def test_features_and_lattices_past_the_limits_are_refused(toy, tmp_path, monkeypatch, capsys):
    arguments = toy.write(*toy.utterances())
    for module, limit, reason in (
        (system, "MAX_UTTERANCE_FRAMES", "utterance too long"),
        (alignment, "MAX_LATTICE_ARCS", "lattice too large"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, limit, 20)
            assert train(arguments, tmp_path / "out") == 1
        assert f"{reason}: 10" in capsys.readouterr().err
    monkeypatch.setattr(slf, "MAX_LATTICE_ARCS", 3)
    with pytest.raises(InputError, match="over 3 links"):
        slf.read_slf(write_system(tmp_path / "htk") / "wdnet")


@pytest.mark.parametrize(
    "name", [HOSTILE, "..", "/etc/x", "-rf", "C:\\x", "nul", "COM1.x", "", "é" * 300, "\udc80"]
)
def test_an_id_gives_one_plain_file(tmp_path, name):
    path = tmp_path / file_name_of(name)
    path.touch()
    assert list(tmp_path.iterdir()) == [path]
    assert not path.name.lower().startswith((".", "-", "nul", "com1")) and printable(path.name) == path.name


def test_ids_and_words_stay_inside_the_output_and_off_the_terminal(tmp_path, capsys):
    htk, out = write_system(tmp_path / "htk"), tmp_path / "a/b/out"
    (htk / "dict").write_text((htk / "dict").read_text().replace("BA b", "BA [\x1b[2J] b"))
    (htk / "list.scp").write_text("\x1b[2J$(id)<b>=feats/u1.htk\n")
    (htk / "utt2spk").write_text(f"\x1b[2J$(id)<b> {HOSTILE}\n")
    write_archive(htk / "feats.ark", [("../../up", encode_array(np.zeros((2, 2), np.float32)))])
    (htk / "lattices.txt").write_text("../../up\n0 1 1 0,0,1\n1\n\n")
    before, model = set(tmp_path.rglob("*")), [f"--model={htk}", f"--grammar={htk / 'wdnet'}"]
    for command in (
        ["decode", *model, htk / "list.scp", f"--slf={out / 'slf'}"],
        ["adapt", *model, f"--features={htk / 'list.scp'}", "--write-models", f"--out={out / 'adapt'}"],
        ["lattice", "best", htk / "lattices.txt", f"--write-slf={out / 'written'}"],
        ["convert", htk / "feats.ark", f"{out / 'features'}/", "--to=htk"],
    ):
        assert main(list(map(str, command))) == 0
    printed = "".join(capsys.readouterr())
    assert "\x1b" not in printed and "\\x1b[2J" in printed
    assert all(out in path.parents for path in set(tmp_path.rglob("*")) - before if path.is_file())
    assert len(list((out / "adapt/models").iterdir())) == 1


def test_controls_are_escaped_and_any_script_is_not():
    assert printable("a\x1b\x9b\r\u202e\u2028") == "a\\x1b\\x9b\\r\\u202e\\u2028"
    assert printable("می\u200cروم ਪੰਜਾਬੀ\xa0語") == "می\u200cروم ਪੰਜਾਬੀ\xa0語"


def test_what_the_fuzzer_found_is_refused(tmp_path):
    (tmp_path / "delta_opts").write_text("--delta-window=0")
    with pytest.raises(InputError, match="must be 1 or more"):
        read_front_end(tmp_path, FeatureSettings())
    write_value(tmp_path / "words", "lexicon", Lexicon((Pronunciation("A", ("a",), 1e308),)))
    with pytest.raises(InputError, match="far too large"):
        read_value(tmp_path / "words", "lexicon", Lexicon)
    own = load_system(write_system(tmp_path / "htk"))
    for text, cause in (
        ("", "holds no transforms"),
        (f'~a "a" <ADAPTKIND> BASE <BASECLASS> ~b "{"b" * 300}"', "bbb"),
    ):
        (tmp_path / "a.mllr").write_text(text)
        with pytest.raises(InputError, match=cause):
            open_transforms(tmp_path / "a.mllr", own)["a"]


def test_absurd_numbers_are_refused(toy, tmp_path):
    (tmp_path / "config").write_text(f"[mbr]\ntau = {'9' * 5000}")
    with pytest.raises(InputError, match="not valid TOML"):
        load_config(tmp_path / "config")
    write_value(tmp_path / "front", "front_end", FrontEnd(FeatureSettings(splice_left=0.0)))
    with pytest.raises(InputError, match="wrong type"):
        read_value(tmp_path / "front", "front_end", FrontEnd)
    assert not SpeakerTransform(np.full((6, 7), 3e38, np.float32)).fits(toy.model.gmm)
