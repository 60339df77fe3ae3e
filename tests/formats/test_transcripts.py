import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.formats.ctm import read_ctm, write_ctm
from mbrjax.formats.nist import parse_words, spell_words
from mbrjax.formats.stm import read_stm, write_stm
from mbrjax.formats.textgrid import write_textgrid
from mbrjax.formats.transcripts import read_transcripts, transcript_kind
from mbrjax.formats.trn import read_trn, write_trn
from mbrjax.scoring.transcripts import Segment, TimedAlternatives, TimedWord

tokens = st.recursive(
    st.text("ab{}/;\\(é", min_size=1, max_size=4),
    lambda inner: st.lists(st.lists(inner, min_size=1, max_size=3).map(tuple), min_size=1, max_size=3).map(
        tuple
    ),
    max_leaves=8,
)


@given(st.lists(tokens, max_size=5).map(tuple))
def test_any_words_read_back_equal(words):
    assert parse_words(spell_words(words), "here") == words


def test_alternatives_need_no_spaces_and_tags_are_dropped():
    assert parse_words(r"and/or {a/b c/} d\;e;tag", "") == ("and/or", (("a",), ("b", "c"), ("@",)), "d;e")


def test_files_read_back_equal(tmp_path):
    word = TimedWord("r", "A", 0.125, 0.5, "a;b", 0.25)
    cases = [
        ("trn", read_trn, write_trn, {"u-1": ("a", (("b",), ("@",)), "(c)"), "u-2": ()}),
        (
            "ctm",
            read_ctm,
            write_ctm,
            [word, TimedAlternatives("r", "A", ((word, word), ())), TimedWord("r", "B", 10, 0, "7")],
        ),
        (
            "stm",
            read_stm,
            write_stm,
            [Segment("r", "A", "5", 0, 1.5, ("<unk>", "a"), "<O>"), Segment("r", "A", "s", 2, 3, ())],
        ),
    ]
    for kind, read, write, content in cases:
        write(tmp_path / "file", content)
        assert read(tmp_path / "file") == content
        assert transcript_kind(tmp_path / "file") == kind
    write_stm(tmp_path / "file", [Segment("r", "A", "s", 0, 1, ("<unk>",))])
    assert read_stm(tmp_path / "file")[0].words == ("<unk>",)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("u1 94 75 2 32 32\n", "text"),
        ("u1 a b (laughs)\nu2 b\nu3 READ(2)\n", "text"),
        ("u1 1 0.00 0.77 94 1.00\n", "ctm"),
        ("u1 1 1001 0.00 2.5 hello\n", "stm"),
        (";; comment\na b (u1 -3021)\n", "trn"),
        ('#!MLF!#\n"*/u1.lab"\na\n.\n', "mlf"),
        ("", "text"),
    ],
)
def test_the_kind_is_found_from_the_content(tmp_path, text, kind):
    (tmp_path / "file").write_text(text)
    assert read_transcripts(tmp_path / "file").kind == kind


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a (u1)\nb (u2)\nc\n", "line 3: the line does not end"),
        ("a (u1)\nb (u1)\n", "line 2: the id 'u1' is there twice"),
        ("a { b (u1)\n", "line 1: a '{' is not closed"),
        ("a } (u1)\n", "has no '{'"),
        ("{" * 50 + " (u1)\n", "nested"),
        ("r A 0.1 0.2 a\nr A 0.3 nan b\n", "line 2: the duration 'nan'"),
        ("r A 0.1 0.2 a\nr A 0.3\n", "line 2: expected"),
        ("r A * * <ALT_BEGIN>\nr A 0.1 0.2 a\n", "truncated"),
        ("r A * * <ALT>\n", "out of place"),
        ("r A s 2.0 1.0 a\n", "ends before"),
        ("r A s 1.0 2.0 a\nr A s\n", "line 2: expected"),
    ],
)
def test_damage_is_named(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        read_transcripts(tmp_path / "file")


def test_a_textgrid_has_no_gaps_and_doubles_its_quotes(tmp_path):
    write_textgrid(tmp_path / "grid", {"words": [(0.1, 0.1 + 0.2, 'a"b'), (0.3, 0.5, "é")], "none": []}, 1.0)

    text = (tmp_path / "grid").read_text(encoding="utf-8")
    assert re.findall(r"xmin = (\S+)\s+xmax = (\S+)\s+text = (.*)", text) == [
        ("0.0", "0.1", '""'), ("0.1", "0.3", '"a""b"'), ("0.3", "0.5", '"é"'),
        ("0.5", "1.0", '""'), ("0.0", "1.0", '""'),
    ]  # fmt: skip
    assert re.findall(r"size = (\d+)", text) == ["2", "4", "1"]
    with pytest.raises(ValueError, match="overlaps"):
        write_textgrid(tmp_path / "grid", {"words": [(0, 2, "a"), (1, 3, "b")]}, 3)
