import re
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.formats.htk.macros import KEYWORD_OF_CODE
from mbrjax.formats.htk.transform_writer import write_transforms
from mbrjax.formats.transforms import open_transforms
from mbrjax.recipes.models.systems import load_system
from tests.support.htk import write_system
from tests.support.speakers import planted_transform

CLASSES = """~b "two"
<MMFIDMASK> *
<PARAMETERS> MIXBASE
<NUMCLASSES> 2
<CLASS> 1 {(sil, "sp").state[2-4].mix[1-24]}
<CLASS> 2 {a.state[2,3].stream[1].mix[1], a.State[2-3].mix[3].mean,?.state[2-9].mix[1-3]}
"""
MLLR = """~a "kim.mllr"
<ADAPTKIND> TREE
<BASECLASS> ~b "two"
<XFORMSET>
<XFORMKIND> MLLRMEAN
<NUMXFORMS> 1
<LINXFORM> 1 <VECSIZE> 2
<OFFSET> <BIAS> 2 0.5 -1.0
<LOGDET> 0.0
<BLOCKINFO> 2 1 1
<BLOCK> 1 <XFORM> 1 1 2.0
<BLOCK> 2 <XFORM> 1 1 3.0
<XFORMWGTSET>
<CLASSXFORM> 1 0
<CLASSXFORM> 2 1
"""


@pytest.fixture
def system(tmp_path):
    return load_system(write_system(tmp_path / "toy"))


def as_binary(text):
    """Keywords become codes. Sizes of vectors and matrices are shorts, and other counts take four bytes."""
    codes = {keyword: code for code, keyword in KEYWORD_OF_CODE.items()}

    def encode(match):
        keyword, fields = match[1].decode(), match[2].split()
        whole = ">h" if keyword in ("BIAS", "XFORM") else ">i"
        values = (struct.pack(">f", float(x)) if b"." in x else struct.pack(whole, int(x)) for x in fields)
        return b":" + bytes([codes[keyword]]) + b"".join(values)

    return re.sub(rb"<(\w+)>([-\d.\s]*)", encode, text.encode())


def stored(folder, transform=MLLR, classes=CLASSES, encode=str.encode):
    for name, text in ("xforms/kim.mllr", transform), ("classes/two", classes):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(encode(text))
    return folder / "xforms"


@pytest.mark.parametrize(
    "encode", [str.encode, as_binary, lambda text: text.replace("\n", "\r\n").encode("utf-16")]
)
def test_blocks_wildcards_and_a_class_with_no_transform(system, tmp_path, encode):
    gmm, transforms = system.model.gmm, open_transforms(stored(tmp_path, encode=encode), system)
    is_speech = gmm.mean[:, :1] != 0
    want = np.where(is_speech, np.array(gmm.mean) * [2, 3] + [0.5, -1], gmm.mean)
    np.testing.assert_allclose(transforms["kim"].adapt_gmm(gmm).mean, want)


def test_a_parent_is_applied_first_and_may_be_written_in_place(system, tmp_path):
    parent = MLLR.partition("\n")[2].replace('~b "two"', CLASSES.partition("\n")[2])
    path = stored(
        tmp_path,
        MLLR.replace("0.5 -1.0", "0.0 0.0").replace("<XFORMSET>", f"<PARENTXFORM>{parent}<XFORMSET>"),
    )
    gmm = system.model.gmm
    want = np.where(gmm.mean[:, :1] != 0, (np.array(gmm.mean) * [2, 3] + [0.5, -1]) * [2, 3], gmm.mean)
    np.testing.assert_allclose(open_transforms(path / "kim.mllr", system)["kim"].adapt_gmm(gmm).mean, want)


def test_what_is_written_is_read_back(system, tmp_path):
    rng, gmm = np.random.default_rng(0), system.model.gmm
    transforms = {"bare": SpeakerTransform()}
    for speaker in "a.b", "c d":
        features, *means = (planted_transform(rng, 2) for _ in range(4))
        transforms[speaker] = SpeakerTransform(
            features, np.stack(means), rng.integers(-1, 3, gmm.num_gaussians)
        )
    write_transforms(tmp_path / "out", transforms, system.htk, means=True, features=True)
    frames, read = rng.normal(size=(5, 2)), open_transforms(tmp_path / "out", system)
    assert set(read) == set(transforms)
    for speaker, own in transforms.items():
        np.testing.assert_array_equal(read[speaker].adapt_gmm(gmm).mean, own.adapt_gmm(gmm).mean)
        np.testing.assert_array_equal(read[speaker].adapt_features(frames), own.adapt_features(frames))


def test_a_real_global_class_is_read(system, tmp_path, shared):
    classes = (shared / "formats/htk-xform/falabrasil-global").read_text()
    path = stored(tmp_path, MLLR.replace("1 0\n<CLASSXFORM> 2 1", "1 1"), classes)
    gmm = system.model.gmm
    np.testing.assert_allclose(
        open_transforms(path, system)["kim"].adapt_gmm(gmm).mean, np.array(gmm.mean) * [2, 3] + [0.5, -1]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MLLRMEAN", "MLLRVAR", "MLLRVAR transforms are not supported"),
        ("MLLRMEAN", "CMLLR", "more than one class"),
        ("<VECSIZE> 2", "<VECSIZE> 39", "line 7: expected <VECSIZE> 2"),
        ("<CLASSXFORM> 2 1\n", "", "truncated"),
        ("<CLASSXFORM> 2 1", "<CLASSXFORM> 2 2", "up to 1"),
        ("2.0", "nan", "not finite"),
        ("2 1 1", "2 1 2", "do not add up"),
        ('<BASECLASS> ~b "two"', '<BASECLASS> ~b "lost"', "no file for the macro 'lost'"),
        ("<XFORMSET>", '<PARENTXFORM> ~a "kim.mllr" <XFORMSET>', "circle"),
        (",?.state[2-9].mix[1-3]", "", "are in no class"),
        ("?.state", "*.state", "of an earlier class"),
        ("?.state", "zh.state", "no HMM 'zh'"),
        ("mix[1-24]", "mix[1-]", "not a list of numbers"),
        (".mix[1-24]", "", "expected MODEL.state"),
    ],
)
def test_faults_are_named(system, tmp_path, old, new, message):
    path = stored(tmp_path, MLLR.replace(old, new), CLASSES.replace(old, new))
    with pytest.raises(InputError, match=message):
        open_transforms(path, system)["kim"]


@pytest.mark.parametrize("encode", [str.encode, as_binary])
def test_a_damaged_file_is_refused_or_gives_a_sound_transform(system, tmp_path, encode):
    folder, whole = stored(tmp_path), encode(MLLR)

    @settings(max_examples=60, deadline=None, derandomize=True, database=None)
    @given(st.integers(4, len(whole) - 1), st.integers(0, len(whole)), st.binary(max_size=2))
    def check(start, lost, junk):
        (folder / "kim.mllr").write_bytes(whole[:start] + junk + whole[start + lost :])
        with suppress(InputError):
            assert open_transforms(folder, system)["kim"].fits(system.model.gmm)

    check()
