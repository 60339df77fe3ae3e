import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.formats.lexicon import read_lexicon, write_lexicon
from mbrjax.language.lexicon import Lexicon, Pronunciation

SPELLINGS = {
    "cmudict": (
        ";;; notes\n'N'  AH0 N\n\"QUOTE  K\nA(2)  EY1 # a letter\n# a remark\n#HASH  HH",
        [("'N'", "AH0 N", 1), ('"QUOTE', "K", 1), ("A", "EY1", 1), ("#HASH", "HH", 1)],
    ),
    "htk": (
        '\\\'EM [THEM] 0.5 m sp\n"A B" a\n\\344\\275\\240 [] n\n!NULL []',
        [("'EM", "m sp", 0.5), ("A B", "a", 1), ("你", "n", 1)],
    ),
    "lexiconp": (
        "a 1 a_S #1\nab 2.5e-1 a_B b_E\n# 1 a_S",
        [("a", "a", 1), ("ab", "a b", 0.25), ("#", "a", 1)],
    ),
    "align": ("<eps> <eps> sil\na a a_S\nb b b_B a_E", [("<eps>", "sil", 1), ("a", "a", 1), ("b", "b a", 1)]),
    "x-sampa": ("eux 2\nun 9 n\nred r\\ E", [("eux", "2", 1), ("un", "9 n", 1), ("red", "r\\ E", 1)]),
    "mfa": (
        "a\t0.5\t0.1\t1.2\t0.9\tə\nb\t1.0\tb iː\nc\ts\tiː",
        [("a", "ə", 0.5), ("b", "b iː", 1), ("c", "s iː", 1)],
    ),
    "phrases": ("ab\ta b\nab ba\ta b b a", [("ab", "a b", 1), ("ab_ba", "a b b a", 1)]),
    "stray tabs": ("ab\ta b\naba a\tb a", [("ab", "a b", 1), ("aba", "a b a", 1)]),
    "bracketed phone": ("[laugh] [LAU]", [("[laugh]", "[LAU]", 1)]),
}


def read(tmp_path, text):
    (tmp_path / "lexicon").write_text(text, encoding="utf-8")
    return read_lexicon(tmp_path / "lexicon")


def rows(lexicon):
    return [(e.word, " ".join(e.phones), round(math.exp(e.log_prob), 9)) for e in lexicon.pronunciations]


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_and_each_truncation_of_it(tmp_path, name):
    text, want = SPELLINGS[name]
    lexicon = read(tmp_path, text)
    assert rows(lexicon) == want
    assert lexicon.outputs == ({"'EM": "THEM", "你": ""} if name == "htk" else {})
    for length in range(len(text)):
        with suppress(InputError):
            assert all(entry.phones for entry in read(tmp_path, text[:length]).pronunciations)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a a\nb", "line 2: the word 'b' has no phones"),
        ("a 1.5 a", "line 1: .* not 1.5"),
        ("\n", "empty"),
        ("a 0,5 0,25 a", "'0,25' is no phone"),
    ],
)
def test_a_fault_is_placed(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


WORDS = st.text("aé你'\"\\(2)[]#;.", min_size=1, max_size=5)
PHONES = st.lists(st.sampled_from(["AH0", "ʃ", "r\\", "sp"]), min_size=1, max_size=3).map(tuple)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(WORDS, PHONES, st.sampled_from([0.0, -0.7, -12.0])), min_size=1, max_size=5),
    st.sampled_from(["kaldi", "htk", "sphinx"]),
    st.just("") | WORDS,
)
def test_a_lexicon_reads_back_equal(tmp_path_factory, entries, spelling, output):
    path, first = tmp_path_factory.mktemp("lexicon") / "lexicon", entries[0][0]
    lexicon = Lexicon(
        tuple(Pronunciation(word, phones, score * (spelling != "sphinx")) for word, phones, score in entries),
        outputs={first: output} if spelling == "htk" and output != first else {},
    )
    write_lexicon(path, lexicon, spelling)
    back = read_lexicon(path)
    assert (rows(back), back.outputs) == (rows(lexicon), lexicon.outputs)


@pytest.mark.parametrize(
    ("name", "pronunciations", "words", "first_phones"),
    [
        ("lexicon/cmudict-excerpt.dict", 1516, 1379, "B AW1 T"),
        ("lexicon/an4.dic", 130, 101, "AH"),
        ("lexicon/kaldi-lexiconp_disambig.txt", 12, 12, "s i f a r"),
        ("lexicon/mfa-english_us_mfa_reduced.dict", 344, 199, "ɪ d"),
        ("lexicon/mfa-test_mixed_format_dictionary.txt", 88, 88, "m"),
        ("lexicon/mfa-test_vietnamese_ipa.txt", 86, 86, "ɗ o˨˩ˀ s e˧˧"),
        ("lexicon/mfa-test_japanese.txt", 5, 3, "h a i"),
        ("matched-pizza/bigdict", 17, 17, "ax l"),
    ],
)
def test_other_tools_lexicons(shared, name, pronunciations, words, first_phones):
    lexicon = read_lexicon(shared / "formats" / name)
    assert (len(rows(lexicon)), len(lexicon.words), rows(lexicon)[0][1]) == (
        pronunciations,
        words,
        first_phones,
    )
