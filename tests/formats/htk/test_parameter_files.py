import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.formats.htk.features import Features, FeatureTable, find_features, read_features, write_features
from mbrjax.formats.htk.kinds import Kind, convert_kind

VALUES = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)


def compressed(values):
    """The HTK Book's compression and checksum, word by word."""
    low, high = values.min(0), values.max(0)
    scale, offset = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
    body = (
        np.array([scale, offset], ">f4").tobytes() + np.rint(values * scale - offset).astype(">i2").tobytes()
    )
    checksum = 0
    for word in np.frombuffer(body, ">u2").tolist():
        checksum = (checksum * 65536 + word) % 36897
    header = struct.pack(">iihH", len(values) + 4, 100000, 2 * values.shape[1], 6 + 0o2000 + 0o10000)
    return header + body + struct.pack(">H", checksum)


@given(frames=st.integers(0, 5), dim=st.integers(1, 40), code=st.sampled_from([6, 9, 11 + 0o20000 + 0o400]))
def test_features_read_back(tmp_path_factory, frames, dim, code):
    path = tmp_path_factory.mktemp("htk") / "a.htk"
    values = np.arange(frames * dim, dtype=np.float32).reshape(frames, dim)
    write_features(path, Features(values, Kind.from_code(code), 0.005))
    read = read_features(path)
    np.testing.assert_array_equal(read.values, values)
    assert (read.kind.code, read.period) == (code, 0.005)


def test_compressed_features_are_checked_and_every_truncation_is_refused(tmp_path):
    path, data = tmp_path / "a.mfc", compressed(VALUES)
    path.write_bytes(data)
    np.testing.assert_allclose(read_features(path).values, VALUES, atol=1e-4)
    for damaged in [
        data[:40] + bytes([data[40] ^ 1]) + data[41:],
        *(data[:size] for size in range(len(data))),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(InputError):
            read_features(path)


def test_little_endian_and_sphinx_files_are_told_apart(tmp_path):
    (tmp_path / "a.mfc").write_bytes(struct.pack("<iihH", 9, 100000, 12, 6) + VALUES.astype("<f4").tobytes())
    (tmp_path / "b.mfc").write_bytes(struct.pack("<i", 26) + np.ones(26, "<f4").tobytes())
    table = FeatureTable(find_features(tmp_path), Kind("MFCC"), 3)
    np.testing.assert_array_equal(table["a"], VALUES)
    assert read_features(tmp_path / "b.mfc").values.shape == (2, 13)
    with pytest.raises(InputError, match="Sphinx"):
        table["b"]


def test_a_script_has_aliases_ranges_and_names_that_only_folders_tell_apart(tmp_path):
    for name in ("x y/one.mfc", "z/one.mfc"):
        write_features(tmp_path / name, Features(VALUES))
    (tmp_path / "a.scp").write_text("part.mfc=x y/one.mfc[2,4]\nz/one.mfc\n")
    found = find_features(tmp_path / "a.scp")
    assert list(found) == ["part", "one"]
    np.testing.assert_array_equal(found["part"].read().values, VALUES[2:5])
    assert list(find_features(tmp_path)) == ["x y/one", "z/one"]
    (tmp_path / "a.scp").write_text("gone.mfc\n")
    with pytest.raises(InputError, match="line 1: there is no file"):
        find_features(tmp_path / "a.scp")


def test_qualifiers_are_applied_as_htk_does():
    def convert(source, target, values=VALUES):
        return convert_kind(values, Kind.from_name(source), Kind.from_name(target), where="f")

    def regression(x):
        at = np.arange(len(x))
        return sum(k * (x[np.minimum(at + k, len(x) - 1)] - x[np.maximum(at - k, 0)]) for k in (1, 2)) / 10

    centred = VALUES - VALUES.mean(0)
    full = np.hstack([centred[:, :2], regression(VALUES), regression(regression(VALUES))])
    np.testing.assert_allclose(convert("MFCC_E", "MFCC_E_D_A_N_Z"), full, atol=1e-6)
    np.testing.assert_allclose(convert("MFCC_0", "MFCC_0_Z"), centred, atol=1e-6)
    np.testing.assert_array_equal(convert("MFCC_E", "MFCC_E_Z")[:, 2], VALUES[:, 2])
    np.testing.assert_array_equal(convert("MFCC_0_E", "MFCC_E"), VALUES[:, [0, 2]])
    for source, target in ("MFCC", "MFCC_0"), ("PLP", "MFCC"), ("MFCC_Z", "MFCC"):
        with pytest.raises(InputError, match=f"{source} cannot be made"):
            convert(source, target)


@pytest.mark.parametrize(
    ("name", "frames", "first", "mean"),
    [("pyhtk-16k.htk", 623, -11.1758, 0.97100), ("pizza-test2.mfc", 212, -14.0265, 1.13727)],
)
def test_real_files_and_their_own_differences(shared, name, frames, first, mean):
    read = read_features(shared / "formats/htk-features" / name)
    assert read.values.shape == (frames, 39)
    assert (read.values[0, 0], read.values.mean()) == pytest.approx((first, mean), abs=1e-4)
    remade = convert_kind(read.values[:, :13], read.kind.without("DA"), read.kind, where=name)
    np.testing.assert_allclose(remade, read.values, atol=1e-3)
