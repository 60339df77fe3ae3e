"""A case of each kind of fault that a long search, or a rereading, has found in the parsers."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.corpora.lhotse import read_manifest
from mbrjax.formats.corpora.utterance import Findings
from mbrjax.formats.htk.features import Features, write_features
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.slf import read_slf
from mbrjax.formats.htk.strings import wildcards
from mbrjax.formats.kaldi import tying
from mbrjax.formats.kaldi.model import read_model, write_model
from mbrjax.formats.kaldi.pipeline import read_features
from mbrjax.formats.kaldi.tables import encode_array
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import SystemFiles, UnusableUtterance
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.tools.convert import convert
from mbrjax.recipes.tools.info import describe
from tests.support import htk
from tests.support.kaldi import ToyKaldi
from tests.support.samples import ARPA

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def entry(key, matrix):
    return f"{key} ".encode() + encode_array(np.array(matrix, np.float32))


def finished(folder, files):
    """Return utterance `a` of a data directory, after these files' steps."""
    whole = {"raw.ark": entry("a", np.eye(2)), "feats.scp": b"a raw.ark:2\n", "utt2spk": b"a s\n"}
    for name, content in (whole | files).items():
        (folder / name).write_bytes(content)
    return read_features([str(folder)], folder, 6, SystemFiles())["a"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("final.mat", encode_array(np.full((6, 18), np.inf))),
        ("cmvn.ark", entry("s", np.ones((2, 5)))),
        ("trans.1", entry("s", np.ones((5, 7)))),
        ("feats.scp", b"a absent.ark:2\n"),
    ],
)
def test_a_step_that_does_not_fit_kaldis_features_is_named(tmp_path, name, content):
    with pytest.raises(InputError, match=str(tmp_path)):
        finished(tmp_path, {name: content})


def test_values_that_overflow_are_left_for_the_count_of_skipped_utterances(tmp_path):
    files = {"cmvn.ark": entry("s", [[1e38, 0, 1e-30], [0, 0, 0]])}
    assert not np.isfinite(finished(tmp_path, files)).all()


def test_one_utterance_of_another_dimension_does_not_spoil_its_speakers_mean(tmp_path):
    first = entry("a", np.eye(2))
    files = {"raw.ark": first + entry("b", np.eye(3)), "utt2spk": b"a s\nb s\n"}
    files["feats.scp"] = b"a raw.ark:2\nb raw.ark:%d\n" % (len(first) + 2)
    np.testing.assert_allclose(finished(tmp_path, files)[:, :2], np.eye(2) - 0.5)


def test_a_script_that_names_only_a_folder_is_named(tmp_path):
    (tmp_path / "feats.scp").write_text("a ../:2\n")
    with pytest.raises(InputError, match=r"feats\.scp: none of the files"):
        describe(str(tmp_path / "feats.scp"))


def test_a_script_is_named_with_the_archive_at_fault(tmp_path):
    (tmp_path / "raw.ark").write_bytes(entry("a", np.eye(2)))
    (tmp_path / "feats.scp").write_text("a raw.ark:2\nb absent.ark:2\n")
    with pytest.raises(InputError, match=r"feats\.scp, key 'b': absent\.ark"):
        describe(str(tmp_path / "feats.scp"))


@pytest.mark.parametrize("line", ["DELTAWINDOW = 0", "CMEANDIR = means"])
def test_an_htk_config_at_fault_is_named(tmp_path, line):
    (htk.write_system(tmp_path) / "config").write_text(line)
    with pytest.raises(InputError, match=f"config: {line.split()[0]}"):
        load_system(tmp_path).features([str(tmp_path / "feats")])


def test_htk_labels_given_twice_and_mixed_frame_rates_are_not_taken_in_silence(tmp_path):
    system = load_system(htk.write_system(tmp_path))
    with pytest.raises(InputError, match="given before: 'u0'"):
        system.alignments([str(tmp_path / "words.mlf")] * 2)
    write_features(tmp_path / "feats/u1.htk", Features(np.eye(2), period=0.02))
    with pytest.raises(UnusableUtterance, match=r"u1\.htk: a frame is 20 ms"):
        system.features([str(tmp_path / "feats")])["u1"]


def test_wildcards_match_without_backtracking():
    assert not wildcards(["*a" * 40 + "b"]).fullmatch("a" * 80)
    assert [bool(wildcards(["[?]-*", "x"]).fullmatch(name)) for name in ("[a]-b", "?-b", "x")] == [1, 0, 1]


def test_segments_that_would_share_an_id_are_not_merged(tmp_path):
    (tmp_path / "a.stm").write_text("r A kim 0.0 1.5 a\nr A kim 0.0 2.5 b\n")
    with pytest.raises(InputError, match="start together"):
        convert(str(tmp_path / "a.stm"), str(tmp_path / "a.trn"), SystemFiles())


def test_a_word_of_a_language_model_may_hold_a_space_that_is_not_ascii(tmp_path):
    (tmp_path / "lm").write_text(ARPA.replace("ON", "10\u00a0000"), "utf-8")
    assert "10\u00a0000" in read_arpa(tmp_path / "lm").words


def test_transcripts_become_references_that_htk_can_find(tmp_path):
    (tmp_path / "text").write_text("u1 a b\n")
    convert(str(tmp_path / "text"), str(tmp_path / "a.mlf"), SystemFiles())
    convert(str(tmp_path / "a.mlf"), str(tmp_path / "b.mlf"), SystemFiles())
    assert (tmp_path / "b.mlf").read_text() == '#!MLF!#\n"*/u1.lab"\na\nb\n.\n'


def test_values_that_are_not_finite_are_not_compressed(tmp_path):
    (tmp_path / "a.ark").write_bytes(entry("a", [[1, np.nan]]))
    with pytest.raises(InputError, match="'a' has NaN"):
        convert(str(tmp_path / "a.ark"), str(tmp_path / "b.ark"), SystemFiles(), compression="CM")


def test_a_table_of_triphones_is_bounded(tmp_path, monkeypatch):
    names = "".join(f"p{number}-q{number}+a a\n" for number in range(2000))
    (htk.write_system(tmp_path / "htk") / "tiedlist").write_text(names)
    with pytest.raises(InputError, match="2004 phones in 2001 contexts"):
        load_system(tmp_path / "htk")
    toy = ToyKaldi(tmp_path / "kaldi")
    monkeypatch.setattr(tying, "MAX_TRIPHONES", 10)
    system = load_system(toy.path)
    assert system.mark_lattice(toy.lattice()[0]).num_arcs and system.model.tree is None


def test_a_number_too_long_for_a_time_is_not_one(tmp_path):
    (tmp_path / "a.mlf").write_text(f'#!MLF!#\n"u.lab"\n0 {"9" * 400} a\n.\n')
    convert(str(tmp_path / "a.mlf"), str(tmp_path / "b.mlf"), SystemFiles())
    assert describe(str(tmp_path / "b.mlf"))["entries"] == 1


def test_a_mean_whose_square_overflows_is_written_back(tmp_path):
    model = read_model(ToyKaldi(tmp_path).path)
    write_model(tmp_path / "huge", replace(model, mean_times_precision=1e30 * model.precision))
    np.testing.assert_allclose(read_model(tmp_path / "huge").moments()[1], 1e30, rtol=1e-6)


@pytest.mark.parametrize("escape", ["\\ud800", "\\u0000"])
def test_json_cannot_name_a_file_that_no_system_can(tmp_path, escape):
    source = f'{{"type": "file", "channels": [0], "source": "{escape}.wav"}}'
    (tmp_path / "recordings.json").write_text(f'[{{"id": "r", "sources": [{source}]}}]')
    with pytest.raises(InputError, match=r"recordings\.json, entry 1"):
        read_manifest(tmp_path / "recordings.json", [tmp_path], Findings())


def test_another_models_phones_and_transcripts_given_as_alignments_are_refused(tmp_path):
    toy = ToyKaldi(tmp_path)
    (tmp_path / "text").write_text("u0 NOT A\n")
    with pytest.raises(InputError, match=r"text, entry 'u0'.*expected a number"):
        load_system(toy.path).alignments([str(tmp_path / "text")])
    (tmp_path / "more").write_text((tmp_path / "phones.txt").read_text() + "zh 99\n")
    with pytest.raises(InputError, match="only one has a phone 99"):
        load_system(toy.path, SystemFiles(phones=tmp_path / "more"))


def test_every_bad_line_of_a_lexicon_is_counted(tmp_path):
    (tmp_path / "lexicon").write_text("a a\nb\nc 7.5 c\nd\n")
    with pytest.raises(InputError, match=r"line 2: .*; other bad lines: 3, 4$"):
        read_lexicon(tmp_path / "lexicon")


@pytest.mark.parametrize("container", ["MP3", "W64", "RF64", "CAF", "AU", "AIFF", "OGG"])
def test_audio_is_known_by_its_content(tmp_path, container):
    soundfile.write(tmp_path / "a", np.sin(np.arange(8000)) / 2, 8000, format=container)
    assert describe(str(tmp_path / "a"))["sample_rate"] == 8000


def test_scales_that_would_overflow_and_counts_that_htk_cannot_hold_are_refused(tmp_path):
    (tmp_path / "a").write_text("lmscale=1e-40\nN=2 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1 W=a a=-1\n")
    with pytest.raises(InputError, match="million times lmscale"):
        read_slf(tmp_path / "a")
    (tmp_path / "b").write_text('~s "s" <NUMMIXES> 40000 <MIXTURE> 1 1.0 <MEAN> 1 0 <VARIANCE> 1 1\n')
    with pytest.raises(InputError, match="32767 Gaussians at most"):
        read_mmf(tmp_path / "b")
