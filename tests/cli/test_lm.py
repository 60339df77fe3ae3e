import json
from pathlib import Path

import numpy as np
import pytest

from mbrjax.cli.main import main
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.lattices import read_lattices
from mbrjax.recipes.tools.language_models import count_lattices
from mbrjax.recipes.tools.lattice_tools import Hypotheses
from mbrjax.settings.language import CountSettings
from tests.support.ngrams import sentence_log_prob

SLF = f"""VERSION=1.0
N=4 L=5
I=0 t=0
I=1 t=0.1
I=2 t=0.5
I=3 t=0.9
J=0 S=0 E=1 W=<s>
J=1 S=1 E=2 W=a l={np.log(0.3)}
J=2 S=1 E=2 W=a(2) l={np.log(0.3)}
J=3 S=1 E=2 W=b l={np.log(0.4)}
J=4 S=2 E=3 W=c
"""
NEURAL = "--neural.embedding 4 --neural.hidden 8 --neural.batch 16 --neural.learning_rate 0.05"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    texts = {"one": "a c\n" * 20 + "<s> c a </s>\n", "two": "b c\n" * 20 + "a\n", "dev": "a c\nb c\na c z\n"}
    for name, text in (
        texts | {"u.slf": SLF, "ids": "u1 a c\nu2\n", "empty": "", "lexicon": "A EY\n"}
    ).items():
        Path(name).write_text(text)

    def run(line, status=0):
        assert main(line.split()) == status
        captured = capsys.readouterr()
        return captured.err if status else json.loads(captured.out) if "--json" in line else captured.out

    return run


def test_estimate_interpolate_and_score(run):
    assert run("lm estimate one --out one.arpa") == "ngrams 4 6 4\n"
    run("lm estimate two --order 2 --out two.arpa.gz")
    mixed = run("lm interpolate one.arpa two.arpa.gz --dev dev --out mixed.arpa --json")
    assert 0.3 < mixed["weights"][0] < 0.9 and (mixed["words"], mixed["unknown_words"]) == (7, 1)
    weights = ",".join(map(str, mixed["weights"]))
    assert run(f"lm score one.arpa two.arpa.gz --weights {weights} --text dev --json") == mixed
    want = np.exp(-sum(sentence_log_prob(read_arpa("mixed.arpa"), words) for words in ("ac", "")) / 4)
    assert run("lm score mixed.arpa --text ids --ids --json")["perplexity"] == pytest.approx(want, abs=1e-3)


def test_a_text_is_matched_to_the_vocabulary_s_spelling(run):
    Path("prose").write_text("“A, a.”\n", encoding="utf-8")
    Path("plain").write_text("A A\n")
    for name in ("prose", "plain"):
        run(f"lm estimate {name} --vocabulary lexicon --out {name}.arpa")
    assert Path("prose.arpa").read_text() == Path("plain.arpa").read_text()
    assert run("lm score plain.arpa --text prose") == run("lm score plain.arpa --text plain")


def test_a_chosen_vocabulary_limits_a_model(run):
    assert "unknown words 2\n" in run("lm vocabulary one two --dev dev --size 2 --out words")
    run("lm estimate two --lattices u.slf --vocabulary words --out lm")
    assert set(read_arpa("lm").words) == {"<s>", "</s>", "<unk>", "a", "c"}


@pytest.mark.parametrize(
    ("source", "want"),
    [
        ("best", {"a": 1}),
        ("weighted", {"a": 0.6}),
        ("filtered", {"<unk>": 1}),
        ("lattice", {"a": 0.6, "b": 0.4}),
        ("network", {"a": 0.6, "b": 0.4}),
        ("network-filtered", {"<unk>": 1}),
    ],
)
def test_each_source_of_counts(run, source, want):
    counts = count_lattices(map(Hypotheses.of, read_lattices(["u.slf"])), 2, CountSettings(source, 0.7))
    assert {first: count for (first, second), count in counts.items() if second == "c"} == pytest.approx(want)


def test_a_neural_model_is_stored_adapted_and_rescores_lattices(run):
    run(f"lm neural one --lattices u.slf --dev dev --out net {NEURAL}")
    run(f"lm neural two --adapt net --out adapted {NEURAL}")
    run("lm estimate one --out lm")
    assert run("lattice rescore u.slf --lm net") == "u a c\n"
    assert run("lattice rescore u.slf --lm adapted --lm lm --lm-weights 0.9,0.1") == "u b c\n"
    assert run("lm interpolate lm adapted --dev two --json")["weights"][1] > 0.9
    assert "cannot be merged" in run("lm interpolate lm net --dev dev --out mixed", 1)
    Path("newer").write_bytes(Path("net").read_bytes().replace(b"neural-lm 1", b"neural-lm 9", 1))
    assert "format version 9" in run("lm score newer --text dev", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate one", "needs --out"),
        ("estimate --out lm", "needs a file"),
        ("estimate one --out one", "also an input"),
        ("estimate empty --out lm", "empty: has no words"),
        ("estimate one --out lm --dev dev", "--dev does not apply"),
        ("estimate one --out lm --neural.hidden 3", "--neural.hidden does not apply"),
        ("estimate one --out lm --order 99", "at most"),
        ("estimate one --out lm --vocabulary ids", "none of the words"),
        ("estimate one --out lm --counts.threshold 2", "--counts.threshold should"),
        ("neural one --out lm --order 1", "needs a history"),
        ("neural one --out lm --adapt net --order 3", "keeps its order"),
        ("interpolate a b", "--dev"),
        ("score missing --text dev", "missing: cannot read"),
    ],
)
def test_mistakes_get_one_line(run, line, message):
    assert message in run(f"lm {line}", 1) and not Path("lm").exists()


def test_files_may_stand_on_either_side_of_a_flag(run):
    run("lm estimate one two --out together.arpa")
    run("lm estimate one --out apart.arpa two")
    assert Path("apart.arpa").read_text() == Path("together.arpa").read_text()
