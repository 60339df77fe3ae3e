import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa, write_arpa
from mbrjax.language.ngram import to_grammar
from tests.support.ngrams import entries, grammar_log_prob, random_model, word_log_prob

ARPA = """The \\data\\ line comes next.
\\data\\
ngram 1=3
ngram 2=1

\\1-grams:
-99 <S> -0.5
-0.3 1.5
-inf </S>

\\2-grams:
-0.1\t<S> 1.5
\\end\\
"""


def read(tmp_path, text):
    (tmp_path / "lm").write_text(text)
    return read_arpa(tmp_path / "lm")


def test_marks_are_renamed_and_a_word_may_be_a_number(tmp_path, caplog):
    model = read(tmp_path, ARPA)
    assert model.words == ("<s>", "1.5", "</s>")
    assert entries(model)["<s>", "1.5"] == pytest.approx((-0.1 * np.log(10), 0))
    assert np.isfinite(model.ngrams[0].log_prob).all()
    assert not caplog.text


def test_a_miscounted_header_only_warns(tmp_path, caplog):
    assert read(tmp_path, ARPA.replace("1=3", "1=99999999999")).counts == [3, 1]
    assert "declares [99999999999, 1]" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.3 1.5", "-0,3 a", "line 8: expected a log-probability"),
        ("-0.3 1.5", "nan a", "line 8"),
        ("<S> 1.5", "<S>", "line 12"),
        ("\\2-", "\\3-", "line 11: expected .2-grams"),
        ("The", "qARPA", "quantised"),
    ],
)
def test_a_fault_is_placed(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, ARPA.replace(old, new))


def test_every_truncation_is_refused(tmp_path):
    for length in range(len(ARPA) - 1):
        with pytest.raises(InputError):
            read(tmp_path, ARPA[:length])


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from(["lm.arpa", "lm.arpa.gz"]))
def test_a_model_reads_back_equal(tmp_path_factory, seed, order, name):
    path, model = tmp_path_factory.mktemp("arpa") / name, random_model(np.random.default_rng(seed), order)
    write_arpa(path, model)
    assert entries(read_arpa(path)) == entries(model)


def test_irstlms_intermediate_form_is_interpolated(tmp_path):
    table = entries(read(tmp_path, "iARPA\n" + ARPA))
    assert np.exp(table["<s>", "1.5"][0]) == pytest.approx(10**-0.1 + 10**-0.5 * 10**-0.3)


def test_a_real_intermediate_model_sums_to_one(shared):
    model = read_arpa(shared / "formats/arpa/irstlm-punjabi.ilm.gz")
    table = entries(model)
    assert model.counts == [13, 121, 388]
    for history in [("do",), ("<s>", "do"), ("do", "ikk")]:
        total = sum(np.exp(word_log_prob(table, history, word)) for word in model.words)
        assert total == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "counts", "sentence", "log10"),
    [
        ("kaldi-input.arpa", [4, 2, 2], "a b", -1.89388),
        ("kaldi-missing_backoffs.arpa", [4, 1, 2], "a b", -1.89388),
        ("kaldi-unused_backoffs.arpa", [4, 2, 2, 2], "a b", -1.89388),
        ("kaldi-missing_bos.arpa", [3, 1, 1], "a b", -5.234679 - 1.45678 - 0.2394),
        ("kaldi-0.1k_3gram.arpa", [100, 246, 282], "car one the", -7.51408),
        ("kaldi-yesno.arpabo", [4], "NO YES", -3),
        ("cmu-an4.lm", [107, 1], "A AND APOSTROPHE", -8.1012),
        ("cmu-100.lm.gz", [400, 1082, 1307], "a able abnormal", -10.1249),
        ("quicklm-turtle.lm", [91, 212, 177], "A AND ARE", -9.5322),
    ],
)
def test_other_tools_models(shared, name, counts, sentence, log10):
    model = read_arpa(shared / "formats/arpa" / name)
    got = grammar_log_prob(to_grammar(model, model.words), map(model.words.index, sentence.split()))
    assert (model.counts, got / np.log(10)) == (counts, pytest.approx(log10, abs=1e-5))
