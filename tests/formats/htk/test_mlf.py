import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.formats.htk.mlf import Label, read_mlf, read_mlf_levels, write_mlf
from mbrjax.formats.text import fallback_encoding

LEVELS = """#!MLF!#
"/data/x.y.rec"
0 100000 n -1.5 NO -4
100000 300000 o -2.5
300000 400000 sil -1 "</s>"
///
0 400000 other
.
"""
names = st.text("a9.'\"\\ /é<\t-", min_size=1, max_size=4).filter(
    lambda name: unicodedata.is_normalized("NFC", name)
)


def written(tmp_path, text):
    (tmp_path / "a.mlf").write_text(text, encoding="utf-8")
    return tmp_path / "a.mlf"


@given(words=st.lists(names, max_size=4), timed=st.booleans())
def test_labels_read_back(tmp_path_factory, words, timed):
    path = tmp_path_factory.mktemp("htk") / "a.mlf"
    labels = [Label(word, at / 4, at / 2, -1.25) if timed else Label(word) for at, word in enumerate(words)]
    write_mlf(path, [("a b.c", labels)])
    assert read_mlf(path) == {"a b.c": labels}


def test_a_higher_label_lasts_until_the_next(tmp_path):
    phones, words = read_mlf_levels(written(tmp_path, LEVELS))["x.y"]
    assert [label.name for label in phones] == ["n", "o", "sil"]
    assert words == [Label("NO", 0, 0.03, -4), Label("</s>", 0.03, 0.04)]


def test_escapes_apostrophes_and_windows_paths(tmp_path):
    path = written(tmp_path, "#!MLF!#\n\"C:\\data\\s1.lab\"\ncaf\\303\\251\n'EM\n\\'TIS\n7\n.\n")
    assert [label.name for label in read_mlf(path)["s1"]] == ["café", "'EM", "'TIS", "7"]
    path = written(tmp_path, '#!MLF!#\n"*/s1.lab"\ncaf\\351\n.\n')
    with pytest.raises(InputError, match=r"line 3.*--encoding"):
        read_mlf(path)
    with fallback_encoding("latin-1"):
        assert read_mlf(path)["s1"] == [Label("café")]


def test_truncation_repeats_and_indirection_are_refused(tmp_path):
    faults = [LEVELS[:size] for size in range(9, len(LEVELS) - 2)]
    faults += [LEVELS + LEVELS, '#!MLF!#\n"*" -> labels\n', '#!MLF!#\n"a.lab"\nA\n"b.lab"\nB\n.\n', "a b\n"]
    for text in faults:
        with pytest.raises(InputError):
            read_mlf(written(tmp_path, text))
