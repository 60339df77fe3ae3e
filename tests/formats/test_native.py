import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from mbrjax.errors import InputError
from mbrjax.formats.native import Archive, archive_kind, read_value, write_archive, write_value
from mbrjax.formats.native_record import LENGTH, decode_record, encode_record
from mbrjax.lattice.lattice import Lattice
from tests.support.lattices import random_lattice


class Pair(NamedTuple):
    name: str
    values: np.ndarray


@dataclass
class Nest:
    pairs: tuple[Pair, ...]
    by_name: dict[str, Pair]
    inner: Pair | None = None


@given(
    arrays.arrays(
        st.sampled_from(["?", "<i4", ">i2", "<f4", "<f8"]), arrays.array_shapes(min_dims=0, min_side=0)
    )
)
def test_any_array_comes_back(array):
    back = decode_record(np.frombuffer(encode_record(array.T), np.uint8), np.ndarray)
    np.testing.assert_array_equal(back, array.T)
    assert back.shape == array.T.shape


def test_nested_classes_come_back_as_themselves(tmp_path):
    pair = Pair("né\n", np.arange(3))
    write_value(tmp_path / "nest", "nest", Nest((pair,), {"array": pair}, pair))
    nest = read_value(tmp_path / "nest", "nest", Nest)
    for back in (nest.pairs[0], nest.by_name["array"], nest.inner):
        assert (type(back), back.name, back.values.tolist()) == (Pair, "né\n", [0, 1, 2])


def test_lattices_are_read_by_id_in_any_order(tmp_path):
    rng = np.random.default_rng(0)
    lattices = {name: random_lattice(rng, marked=name != "b") for name in ("../c", "a a", "b")}
    write_archive(tmp_path / "lattices", "lattices", lattices.items())
    archive = Archive(tmp_path / "lattices", "lattices", Lattice)
    assert list(archive) == list(lattices)
    assert "d" not in archive
    for name in sorted(lattices):
        assert encode_record(archive[name]) == encode_record(lattices[name])
        assert archive[name].src.flags.writeable  # or numba would compile its loops again
    np.testing.assert_array_equal(archive["a a"].marks.state, lattices["a a"].marks.state)


def test_every_truncation_and_flipped_byte_is_refused(tmp_path):
    path = tmp_path / "features"
    write_value(path, "features", np.ones((2, 3), np.float32))
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(InputError, match="features"):
                read_value(path, "features", np.ndarray)


def test_a_newer_version_and_another_kind_are_refused_by_name(tmp_path):
    path = tmp_path / "file"
    write_value(path, "lm", 1)
    assert archive_kind(path) == "lm"
    with pytest.raises(InputError, match="expected features, but the file holds lm"):
        Archive(path, "features", np.ndarray)
    path.write_bytes(path.read_bytes().replace(b"mbrjax lm 1", b"mbrjax lm 2"))
    with pytest.raises(InputError, match="format version 2"):
        read_value(path, "lm", int)


@pytest.mark.parametrize("layout", [("|O", [1]), ("<f4", [10**15])])
def test_a_header_cannot_ask_for_objects_or_memory(layout):
    header = json.dumps({"value": {"array": 0}, "arrays": [layout]}).encode()
    with pytest.raises(ValueError, match=r"not allowed|reshape"):
        decode_record(np.frombuffer((LENGTH.pack(len(header)) + header).ljust(256), np.uint8), np.ndarray)


def test_a_failed_write_leaves_the_old_archive(tmp_path):
    def entries():
        yield "a", 2
        raise OSError(28, "No space left on device")

    write_value(tmp_path / "file", "lm", 1)
    with pytest.raises(InputError, match="No space left"):
        write_archive(tmp_path / "file", "lm", entries())
    assert read_value(tmp_path / "file", "lm", int) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
