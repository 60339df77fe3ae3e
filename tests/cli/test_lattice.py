import math

import numpy as np
import pytest

from mbrjax.cli.main import main
from mbrjax.errors import InputError
from mbrjax.formats.lattices import read_lattices
from mbrjax.formats.native import write_archive
from mbrjax.formats.text import read_table
from tests.support.lattices import random_lattice

SLF = """VERSION=1.0
lmscale=10
N=4 L=5
I=0 t=0
I=1 t=0.1
I=2 t=0.5
I=3 t=0.9
J=0 S=0 E=1 W=<s>
J=1 S=1 E=2 W=a a=-10 l=-1
J=2 S=1 E=2 W=a(2) a=-10 l=-1
J=3 S=1 E=2 W=b a=-5 l=-1
J=4 S=2 E=3 W=c
"""
KALDI = "u1\n0 1 1 3.0,10.0,1_1\n0 1 2 2.5,10.0,1_1\n1 0.5,0,\n\nempty\n\n"


def unigram(**log_probs):
    lines = [
        f"{score / math.log(10)} {word}" for word, score in {"<s>": -99, "</s>": -1, **log_probs}.items()
    ]
    return "\n".join(["\\data\\", f"ngram 1={len(lines)}", "\\1-grams:", *lines, "\\end\\", ""])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = {"u1.slf": SLF, "lat.txt": KALDI, "words.txt": "<eps> 0\na 1\nb 2\n", "text": "u1 a d\nu2 a\n"}
    files |= {"new.lm": unigram(a=-1, b=-3, c=-1), "old.lm": unigram(a=-2, b=-2), "few.lm": unigram(a=-1)}
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    def command(arguments, status=0):
        assert main(["lattice", *arguments.split()]) == status
        return capsys.readouterr()

    return command


def test_best_paths_follow_the_headers_scale_or_the_flags(run):
    assert run("best u1.slf").out == "u1 b c\n"
    assert run("best u1.slf --ignore c --word-penalty 1").out == "u1 b\n"
    assert run("nbest u1.slf --scores --acoustic-scale 1").out == "u1-1 -6.000 b c\nu1-2 -11.000 a c\n"


def test_consensus_adds_up_a_words_pronunciations(run, tmp_path):
    run("consensus u1.slf --out out.ctm")
    share = 2 / (2 + math.exp(0.5))
    assert (tmp_path / "out.ctm").read_text() == f"u1 1 0.10 0.40 a {share:.6f}\nu1 1 0.50 0.40 c 1.00\n"


def test_oracle_reports_its_rate_and_what_it_left_out(run):
    output = run("oracle u1.slf --reference text")
    assert output.out == "u1 a c\n" and "50.00%" in output.err and "u2" in output.err


def test_rescored_lattices_read_back_with_their_new_scores(run):
    assert run("rescore u1.slf --lm new.lm --write-slf new").out == "u1 a c\n"
    assert "would replace" in run("best new --write-slf new", status=1).err
    assert run("nbest new --scores").out == "u1-1 -4.000 a c\nu1-2 -5.500 b c\n"
    output = run("rescore u1.slf --lm few.lm")
    assert not output.out and "u1 is left out" in output.err and "2 words ('b', 'c')" in output.err


def test_kaldis_lattices_keep_what_the_old_model_does_not_explain(run):
    output = run("nbest ark:lat.txt --scores --lm new.lm --old-lm old.lm")
    assert output.out == "u1-1 -3.500 a\nu1-2 -5.000 b\n" and "empty is left out" in output.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rescore lat.txt --lm new.lm", "--old-lm"),
        ("rescore u1.slf", "--lm"),
        ("oracle u1.slf", "--reference"),
        ("oracle u1.slf --reference words.txt", "no transcript for any"),
        ("best u1.slf lat.txt", "second lattice"),
        ("best text", "text"),
        ("best nothing", "nothing: cannot read"),
    ],
)
def test_mistakes_are_named(run, arguments, message):
    assert message in run(arguments, status=1).err


def test_our_archives_are_spelt_by_the_given_words(tmp_path):
    lattice, path = random_lattice(np.random.default_rng(0)), tmp_path / "lattices"
    write_archive(path, "lattices", [("u1", lattice)])
    (spelt,) = read_lattices([path], dict(enumerate("abcd")))
    assert [(*spelt.words, "-")[word] for word in spelt.lattice.word] == [
        "abcd-"[word] for word in lattice.word
    ]
    for symbols, message in (None, "--model"), ({0: "a"}, "word list lacks"):
        with pytest.raises(InputError, match=message):
            list(read_lattices([path], symbols))


def test_a_kaldi_model_puts_consensus_words_at_their_times(shared, run):
    golden = shared / "kaldi" / "golden"
    rows = [
        line.split()
        for line in run(f"consensus {golden}/rescored.ark.gz --model {golden}/final.mdl").out.splitlines()
    ]
    first = [row for row in rows if row[0] == rows[0][0]]
    phones = read_table(golden / "ali_phone.txt")[rows[0][0]].split()
    first_spoken = next(frame for frame, phone in enumerate(phones) if int(phone) > 5)
    assert float(first[0][2]) == pytest.approx(first_spoken / 100, abs=0.02)
    assert len(first) == 7


def test_the_output_may_not_replace_an_input(run, tmp_path):
    assert "is also an input" in run("best u1.slf --out ./u1.slf", status=1).err
    assert (tmp_path / "u1.slf").read_text() == SLF
