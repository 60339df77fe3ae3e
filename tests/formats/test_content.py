import gzip
import os
import tracemalloc
from pathlib import Path

import pytest

from mbrjax.errors import InputError
from mbrjax.formats import content
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.audio import AudioSource, read_audio
from mbrjax.formats.content import HEAD_BYTES, read_bytes
from mbrjax.formats.htk.features import read_features
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.lattices import read_lattices
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.text import read_text
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.limits import MAX_FILE_BYTES
from mbrjax.recipes.tools.info import describe
from mbrjax.recipes.tools.language_models import read_language_model
from tests.support.samples import ARPA

READERS = [
    *(read_lexicon, read_arpa, read_transcripts, read_mmf, read_model, read_features, describe),
    lambda path: list(read_lattices([path])),
]


def refused_in_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read()
        return tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def sparse(path, head, size):
    path.write_bytes(head)
    os.truncate(path, size)
    return path


@pytest.mark.parametrize("read", READERS)
def test_a_huge_binary_file_or_a_device_is_refused_unread(tmp_path, read):
    for head in (b"", b"\x7fELF\2\1\1\3\0\0", b"key \0Bxyz"):
        path = sparse(tmp_path / "huge", head, 64 << 20)
        assert refused_in_little_memory(lambda: read(path), "huge")  # noqa: B023
    assert refused_in_little_memory(lambda: read(Path("/dev/zero")), "/dev/zero: this is a device")


def test_text_beyond_the_limit_is_refused_unread(tmp_path):
    path = sparse(tmp_path / "huge", b"a b\n" * HEAD_BYTES, MAX_FILE_BYTES + (1 << 20))
    assert refused_in_little_memory(lambda: read_lexicon(path), "has 2,049 MiB, and the limit is 2,048")


def test_gunzipping_is_bounded(tmp_path):
    (tmp_path / "zeros").write_bytes(gzip.compress(bytes(2 << 20)))
    with pytest.raises(InputError, match="expands to more than the limit of 1 MiB"):
        read_bytes(tmp_path / "zeros", 1 << 20)
    with pytest.raises(InputError, match="absent: cannot read it"):
        read_bytes(tmp_path / "absent")


def test_an_endless_command_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "MAX_FILE_BYTES", 16 << 20)
    source = AudioSource(tmp_path, command="yes | cat")
    assert refused_in_little_memory(lambda: read_audio(source, 8000), "gives more than the limit of 16 MiB")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_character_may_straddle_the_head(tmp_path, encoding):
    text = "a" + "a😀" * HEAD_BYTES
    for shift in range(5):
        (tmp_path / "text").write_text(text[shift:], encoding)
        assert read_text(tmp_path / "text") == text[shift:]


@pytest.mark.parametrize(
    ("text", "read", "expected"),
    [
        ("u a b\n", lambda path: read_transcripts(path).utterances, {"u": ("a", "b")}),
        (ARPA, lambda path: list(read_language_model(path).counts), [4, 2]),
        ("u [\n1 2\n3 4 ]\n", lambda path: describe(f"ark:{path}")["frames"], 2),
        ("u\n0 1 7 1,1,3\n1\n\n", lambda path: next(read_lattices([path])).words, ("7",)),
    ],
)
def test_a_pipe_reads_as_a_file_does(text, read, expected):
    source, sink = os.pipe()
    os.write(sink, gzip.compress(text.encode()))
    os.close(sink)
    with open(source) as pipe:  # noqa: PTH123
        assert read(Path(f"/dev/fd/{pipe.fileno()}")) == expected
