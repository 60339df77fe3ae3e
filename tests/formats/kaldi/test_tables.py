import gzip

import kaldi_native_io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mbrjax.errors import InputError
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.symbols import read_symbols, write_symbols
from mbrjax.formats.kaldi.tables import (
    Table,
    encode_array,
    read_alignment,
    read_entries,
    read_matrix,
    write_archive,
    write_matrix,
)

MATRICES = {
    key: np.random.default_rng(n).normal(size=(20 + n, 3)).astype("f4") for n, key in enumerate("abc")
}


def write(path, entries=MATRICES, script=None, **options):
    write_archive(path, ((key, encode_array(value, **options)) for key, value in entries.items()), script)
    return path


def assert_same(table, expected=MATRICES):
    assert list(table) == list(expected)
    for key, value in expected.items():
        np.testing.assert_array_equal(table[key], value)


def decoded(data, read):
    reader = Reader(data, "test")
    reader.start_object()
    return read(reader)


@given(arrays(np.float32, array_shapes(max_dims=2), elements=st.floats(width=32)), st.booleans())
def test_any_matrix_or_vector_reads_back_equal(values, binary):
    np.testing.assert_array_equal(decoded(encode_array(values, binary), Reader.reals), values, strict=True)


@given(arrays(np.int32, st.integers(0, 9)), st.booleans())
def test_any_alignment_reads_back_equal(values, binary):
    np.testing.assert_array_equal(decoded(encode_array(values, binary), read_alignment), values)


@pytest.mark.parametrize(
    "options", [{}, {"binary": False}, *({"compression": c} for c in ("CM", "CM2", "CM3"))]
)
def test_kaldis_own_code_reads_what_we_write_as_we_do(tmp_path, options):
    path = write(tmp_path / "x.ark", script=tmp_path / "x.scp", **options)
    ours = Table(path, Reader.matrix)
    with kaldi_native_io.SequentialFloatMatrixReader(f"scp:{tmp_path / 'x.scp'}") as theirs:
        seen = {key: matrix.copy() for key, matrix in theirs}
    for key, matrix in MATRICES.items():
        np.testing.assert_allclose(ours[key], seen[key], atol=2e-6)
        np.testing.assert_allclose(ours[key], matrix, atol=0.03)


@pytest.mark.parametrize("options", [{}, {"binary": False}, {"compression": "CM"}, {"compression": "CM2"}])
def test_an_entry_cut_anywhere_is_refused(options):
    data = encode_array(MATRICES["a"][:4], **options).rstrip(b"\n")
    for size in range(len(data)):
        with pytest.raises(InputError):
            decoded(data[:size], Reader.matrix)


def test_a_header_cannot_claim_more_than_the_file_has():
    with pytest.raises(InputError, match="truncated"):
        decoded(b"\0BFM \4\xff\xff\xff\x7f\4\xff\xff\xff\x7f", Reader.matrix)


def test_doubles_stay_double(tmp_path):
    write_matrix(tmp_path / "m", np.array([[1 / 3, 2]]))
    np.testing.assert_array_equal(read_matrix(tmp_path / "m"), np.array([[1 / 3, 2]]), strict=True)


@pytest.mark.parametrize("form", ["{}", "ark:{}", "ark,s,cs:{}", "ark:gunzip -c {}|"])
def test_wildcards_are_read_in_job_order_with_any_prefix(tmp_path, form):
    for job, key in zip((1, 2, 10), MATRICES, strict=True):
        write(tmp_path / f"x.{job}.gz", {key: MATRICES[key]})
    assert_same(Table(form.format(tmp_path / "x.*.gz"), Reader.matrix))
    assert_same(dict(read_entries(form.format(tmp_path / "x.*.gz"), Reader.matrix)))


def test_scripts_have_offsets_ranges_and_whole_files_and_survive_a_move(tmp_path):
    write(tmp_path / "x y.ark")
    write_matrix(tmp_path / "one.mat", MATRICES["b"])
    lines = ["p /gone/x y.ark:2[2:4]", "q x y.ark:2[:,1:2]", "r x y.ark:2[18:21,0:0]", "s one.mat"]
    (tmp_path / "list").write_text("\r\n".join(lines))
    a = MATRICES["a"]
    assert_same(
        Table(tmp_path / "list", Reader.matrix),
        {"p": a[2:5], "q": a[:, 1:], "r": a[18:, :1], "s": MATRICES["b"]},
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a x.ark:2[0:40]", "outside"),
        ("a x.ark:2[x]", "not a range"),
        ("a", "expected a key"),
        ("a gone.ark:2", "no such file"),
        ("a x.ark:2\na x.ark:2", "twice"),
    ],
)
def test_bad_scripts_are_named(tmp_path, line, cause):
    write(tmp_path / "x.ark")
    (tmp_path / "x.scp").write_text(line)
    with pytest.raises(InputError, match=cause):
        dict(Table(tmp_path / "x.scp", Reader.matrix))


def test_commands_are_never_run(tmp_path):
    (tmp_path / "x.scp").write_text(f"a touch {tmp_path}/ran |\n")
    for specifier in (tmp_path / "x.scp", f"ark:touch {tmp_path}/ran |"):
        with pytest.raises(InputError, match="commands are not run"):
            Table(specifier, Reader.matrix)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_text_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = write(tmp_path / "x.txt", binary=False).read_text()
    (tmp_path / "x.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    assert_same(Table(tmp_path / "x.gz", Reader.matrix))


def test_symbols_read_back_equal_and_clashes_are_named(tmp_path):
    write_symbols(tmp_path / "words.txt", {0: "<eps>", 7: "é"})
    assert read_symbols(tmp_path / "words.txt") == {0: "<eps>", 7: "é"}
    (tmp_path / "words.txt").write_text("a 1\nb 1\n")
    with pytest.raises(InputError, match="line 2"):
        read_symbols(tmp_path / "words.txt")


def test_kaldis_compressed_features_decode_as_kaldi_decodes_them(shared):
    ours, theirs = (
        Table(shared / f"kaldi/golden/feats_compressed{end}.ark", Reader.matrix) for end in ("", "_decoded")
    )
    for key in theirs:
        np.testing.assert_allclose(ours[key], theirs[key], atol=2e-5)
