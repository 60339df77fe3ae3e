import struct
from dataclasses import replace

import numpy as np
import pytest

from mbrjax.errors import InputError
from mbrjax.formats.htk.contexts import ModelNames
from mbrjax.formats.htk.mmf_reader import looks_like_mmf, read_mmf
from mbrjax.formats.htk.mmf_writer import write_mmf, write_mmf_as_read
from mbrjax.formats.htk.model import convert_model
from mbrjax.formats.htk.trees import read_trees, write_trees
from tests.support.htk import TREES, mmf_text

SHARING = """~o <HMMSETID> toy <VecSize> 1 <MFCC_0>
~u "mean" <Mean> 1 1.5
~v "variance" <Variance> 1 2
~m "both" ~u "mean" ~v "variance"
~w "weight" <SWEIGHTS> 1 1.0
~h "\\303\\251" <BeginHMM> <NumStates> 4
<State> 2 <NumMixes> 3 ~w "weight" <Stream> 1 <Mixture> 3 0.5 ~m "both"
<Mixture> 1 0.5 <Mean> 1 7 ~v "variance" <GConst> 9
<State> 3 ~m "both"
<TransP> 4 0 1 0 0 0 .5 .5 0 0 0 .5 .5 0 0 0 0 <EndHMM>
"""


def read(tmp_path, text):
    (tmp_path / "in").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_mmf(tmp_path / "in")


@pytest.mark.parametrize("binary", [False, True])
def test_sharing_and_missing_components_survive_writing(tmp_path, binary):
    write_mmf(tmp_path / "out", replace(read(tmp_path, SHARING), binary=binary))
    assert looks_like_mmf((tmp_path / "out").read_bytes())
    models = read_mmf(tmp_path / "out")
    first, second = models.hmms["é"].states
    assert (models.binary, models.set_id, str(models.kind), first.numbers) == (
        binary,
        "toy",
        "MFCC_0",
        [1, 3],
    )
    assert first.gaussians[1] is second.gaussians[0]
    assert first.gaussians[0].variance is second.gaussians[0].variance
    assert [gaussian.mean.values[0] for gaussian in first.gaussians] == [7, 1.5]
    write_mmf(tmp_path / "again", models)
    assert (tmp_path / "again").read_bytes() == (tmp_path / "out").read_bytes()


def test_binary_keywords_have_htks_codes(tmp_path):
    def part(code, count, *values):
        return struct.pack(f">cBh{len(values)}f", b":", code, count, *values)

    hmm = (
        part(4, 3)
        + part(15, 2)
        + part(20, 1, 0.1)
        + part(21, 1, 2)
        + part(27, 3, 0, 1, 0, 0, 0.5, 0.5, 0, 0, 0)
    )
    models = read(tmp_path, b"~o\n" + part(6, 1) + b':\x07<USER><DIAGC>~h "a":\x00' + hmm + b":\x02")
    assert models.states[0].gaussians[0].mean.values[0] == np.float32(0.1)


def test_trained_copies_of_a_shared_part_are_averaged(tmp_path, caplog):
    model = convert_model(ModelNames(read(tmp_path, SHARING), {}), [], "none")
    gmm = model.acoustic.gmm.replace(mean=np.array([[0.1], [2], [4]], np.float32))
    write_mmf(tmp_path / "out", model.updated(gmm))
    gaussians = read_mmf(tmp_path / "out").states[0].gaussians
    assert [gaussian.mean.values[0] for gaussian in gaussians] == [np.float32(0.1), 3]
    assert "1 shared means" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<MFCC_0>", "<FULLC>", "full covariances"),
        ("<VecSize> 1", "<STREAMINFO> 2 1 1", "several streams"),
        ("<Stream> 1", "<TMIX> x", "tied-mixture"),
        ("<Variance> 1 2", "<Variance> 1 0", "not positive"),
        ("1 1.5", "1 nan", "not finite"),
        ("1 1.5", "1 1.5 2", "line 3: <MEAN> needs 1 numbers"),
        ('<State> 3 ~m "both"', "", "states 2 to 3"),
        ('3 ~m "both"', '3 ~m "other"', "not defined"),
        ("0 .5 .5 0 0 0 .5", "0 .5 .1 0 0 0 .5", "sum to 1"),
        ("<TransP> 4", "<TransP> 30000", "3 to 256 states"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, SHARING.replace(old, new))


@pytest.mark.parametrize("binary", [False, True])
def test_every_truncation_is_refused(tmp_path, binary):
    write_mmf(tmp_path / "out", replace(read(tmp_path, SHARING), binary=binary))
    data = (tmp_path / "out").read_bytes().rstrip(b"\n")
    for size in range(len(data)):
        with pytest.raises(InputError):
            read(tmp_path, data[:size])


def test_a_macros_file_is_read_first_and_written_apart(tmp_path):
    head, tail = mmf_text(["a"]).split("~h", 1)
    (tmp_path / "macros").write_text(head, encoding="utf-16")
    write_mmf_as_read(tmp_path / "new/hmmdefs", read(tmp_path, "~h" + tail))
    assert "<MEAN>" not in (tmp_path / "new/hmmdefs").read_text()
    assert len(read_mmf(tmp_path / "new/hmmdefs").states) == 2


def test_trees_answer_and_read_back(tmp_path):
    path = tmp_path / "trees"
    path.write_text(TREES)
    trees = read_trees(path)
    assert [trees.leaf("a", 2, name) for name in ("a-a+b", "b-a+a", "b-a", "aa-a+aa")] == [
        "a1",
        "a1",
        "a0",
        "a0",
    ]
    write_trees(path, trees)
    assert read_trees(path) == trees
    for text in (
        TREES[: TREES.index("  -1  'R")],
        TREES.replace('"a0"  "a1"', '0 "a1"'),
        TREES.replace("-1  'R", "-2 'R"),
    ):
        path.write_text(text)
        with pytest.raises(InputError):
            read_trees(path)


@pytest.mark.parametrize(
    ("folder", "models", "states"), [("matched-pizza/hmm14", 47, 108), ("htk-mmf/prosodylab-eng", 70, 207)]
)
def test_real_models_are_written_back_but_for_their_constants(shared, tmp_path, folder, models, states):
    source = shared / "formats" / folder
    model = convert_model(ModelNames(read_mmf(source / "hmmdefs"), {}), [], "none")
    assert (len(model.hmms), model.acoustic.gmm.num_states) == (models, states)
    write_mmf_as_read(tmp_path / "hmmdefs", model.updated(model.acoustic.gmm))
    for name in ("hmmdefs", "macros"):
        old, new = ((place / name).read_text().splitlines() for place in (source, tmp_path))
        assert all(a == b or a.startswith("<GCONST>") for a, b in zip(old, new, strict=True))


def test_real_trees(shared):
    trees = read_trees(shared / "formats/htk-tree/alex-czech.trees")
    assert (len(trees.questions), len(trees.trees), len(trees.leaves)) == (176, 132, 1141)
