import gzip
import unicodedata

import pytest

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_directory, atomic_write
from mbrjax.formats.text import fallback_encoding, read_table, read_text

TEXT = "a café noir\nb 你好\nc\n"
FORMS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),  # the time would get into a test's id
    "untidy": "\n\n c \n\ufeffb\t你好\n  \na    café noir".encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_read_alike(tmp_path, form):
    (tmp_path / "text").write_bytes(FORMS[form])
    assert read_table(tmp_path / "text") == {"a": "café noir", "b": "你好", "c": ""}


def test_a_code_page_is_never_guessed_and_leaves_unicode_files_alone(tmp_path):
    (tmp_path / "old").write_bytes("a\r\ncafé".encode("cp1252"))
    (tmp_path / "new").write_bytes("a\ncafé".encode())
    with fallback_encoding("cp1252"):
        assert read_text(tmp_path / "old") == read_text(tmp_path / "new") == "a\ncafé"
    with pytest.raises(InputError, match=r"old, line 2: .*--encoding"):
        read_text(tmp_path / "old")
    with pytest.raises(InputError, match="not a known encoding"), fallback_encoding("klingon"):
        read_text(tmp_path / "old")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\nb\na x", "line 3: the id 'a'"),
        (b"\0\0\0\0", "not a text file"),
        (b"RIFF\xa4\x01\0\0WAVEfmt \x10\0\0\0\xff", "not a text file"),
        (FORMS["gzip"][:-5], "truncated"),
    ],
)
def test_bad_files_are_refused(tmp_path, data, message):
    (tmp_path / "text").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "text")


@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
def test_a_failed_write_leaves_the_old_file(tmp_path, name):
    with atomic_write(tmp_path / name, "w") as file:
        file.write("old é")
    with pytest.raises(InputError, match="cannot write it: No space"), atomic_write(tmp_path / name) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert read_text(tmp_path / name) == "old é"
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path):
    for name in ("first", "second"):
        with atomic_directory(tmp_path / "out") as folder:
            (folder / name).touch()
    with pytest.raises(KeyboardInterrupt), atomic_directory(tmp_path / "out") as folder:
        (folder / "third").touch()
        raise KeyboardInterrupt
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["out", "second"]
