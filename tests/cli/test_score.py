import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from mbrjax.cli.main import main

KEYS = "words", "substitutions", "deletions", "insertions"


@pytest.fixture
def files(tmp_path):
    def write(*texts):
        for number, text in enumerate(texts):
            (tmp_path / f"file{number}").write_text(text)
        return [str(tmp_path / f"file{number}") for number in range(len(texts))]

    return write


@pytest.fixture
def score(capsys):
    def run(*arguments):
        assert main(["score", *map(str, arguments), "--json"]) == 0
        output = capsys.readouterr()
        result = json.loads(output.out)
        return result | {"counts": tuple(result[key] for key in KEYS), "warnings": output.err}

    return run


@pytest.mark.parametrize(
    ("reference", "hypothesis", "counts"),
    [
        ("csrnab.ref", "csrnab.hyp", (1406, 131, 12, 26)),
        ("lvc_ref.stm", "lvc_hyp.ctm", (1779, 540, 226, 171)),
        ("lvc_ref.stm", "lvc_hypc.ctm", (1779, 540, 226, 171)),
        ("lvc_refe.stm", "lvc_hyp.ctm", (1672, 503, 212, 165)),
        ("tests.ref", "tests.hyp", (266, 79, 48, 40)),
        ("tima_ref.ctm", "tima_hyp.ctm", (923, 256, 104, 49)),
        ("test.cantonese.stm", "test.cantonese.ctm", (34, 5, 6, 5)),
    ],
)
def test_counts_are_sclites(shared, score, reference, hypothesis, counts):
    folder = shared / "formats" / "ctm-stm-trn"
    result = score(folder / reference, folder / hypothesis)
    assert (result["counts"], result["warnings"]) == (counts, "")


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's scoring toolkit")
def test_mapsswe_is_sc_stats(files, score):
    rng = np.random.default_rng(0)
    choices = ["a", "b", "c", "d", "{ a / @ }", "{ b c / d }"]
    reference = [" ".join(rng.choice(choices, rng.integers(15))) for _ in range(100)]

    def noisy(text):
        words = re.findall("[a-d]", text)
        return " ".join(
            rng.choice([word, "", "x", f"{word} y"], p=[0.85, 0.05, 0.05, 0.05]) for word in words
        )

    systems = reference, map(noisy, reference), map(noisy, reference)
    paths = files(*("".join(f"{text} (s_{n})\n" for n, text in enumerate(system)) for system in systems))
    options = ["trn", "-i", "spu_id", "-f", "0", "-o", "sgml", "stdout"]
    aligned = [
        subprocess.check_output(["sctk", "sclite", "-r", paths[0], "trn", "-h", path, *options])
        for path in paths[1:]
    ]
    report = subprocess.check_output(
        ["sctk", "sc_stats", "-p", "-t", "mapsswe", "-v", "-n", "-"], input=b"".join(aligned)
    )
    wanted = re.search(rb"# segs: (\d+).*mean: (\S+)\) \(std dev: (\S+)\) \(Z Stat: (\S+)\)", report).groups()

    test = score(*paths)["mapsswe"]

    ours = [test[key] for key in ("segments", "mean", "standard_deviation", "z")]
    assert ours == pytest.approx(list(map(float, wanted)), abs=6e-4)


def test_kaldi_text_gets_unit_costs_and_keeps_case(files, score):
    paths = files("u1 a b c x y\nu2 A\n", "u1 x y d e f\nu2 a\n")
    assert score(*paths)["counts"] == (6, 6, 0, 0)
    assert score(*paths, "--rules", "sclite")["counts"] == (6, 0, 3, 3)


def test_utterances_on_one_side_only_are_reported(files, score):
    paths = files("u1 a b\nu2 c d e\n", '#!MLF!#\n"*/u1.rec"\na\nx\n.\n"*/u3.rec"\na\n.\n')
    result = score(*paths)
    assert (result["counts"], result["missing"], result["extra"]) == ((5, 1, 3, 0), ["u2"], ["u3"])
    assert "u2" in result["warnings"] and "u3" in result["warnings"]
    assert score(*paths, "--present")["counts"] == (2, 1, 0, 0)


def test_a_word_falls_in_the_segment_of_its_middle(files, score):
    stm = (
        "r A s 0.0 1.0 a\nr A s 1.0 2.0 IGNORE_TIME_SEGMENT_IN_SCORING\nr A s 3.0 4.0 b c\nr B s 0.0 1.0 d\n"
    )
    ctm = "r a 9.0 0.5 c\nr a 0.7 0.5 a\nr a 0.9 0.5 x\nr a 2.2 0.2 b\n"
    result = score(*files(stm, ctm))
    assert (result["counts"], result["missing"]) == ((4, 0, 1, 0), ["r B"])
    assert score(*files(stm, ""))["counts"] == (4, 0, 4, 0)


@pytest.mark.parametrize("shift", [0.0, 0.1, 0.3])
def test_long_ctm_files_are_cut_without_losing_a_word(files, score, shift):
    reference = "".join(f"r A {n}.0 0.5 w{n}\n" for n in range(300))
    hypothesis = "".join(
        f"r A {n + shift} 0.5 {'x' if n % 10 == 5 else f'w{n}'}\n" for n in range(300) if n % 30
    )
    assert score(*files(reference, hypothesis))["counts"] == (300, 30, 10, 0)


def test_two_systems_are_compared(files, capsys):
    texts = (
        "".join(f"u{n} a b {word(n)}\n" for n in range(30))
        for word in (lambda n: "c", lambda n: "x" * (n % 3), "c".format)
    )
    assert main(["score", *files(*texts)]) == 0
    output = capsys.readouterr().out
    assert "WER 33.33%" in output and "Change: -33.33 points" in output and "over 30 segments" in output


@pytest.mark.parametrize(
    ("reference", "hypothesis", "message"),
    [
        ("u1 a\n", "v1 a\n", "no id in common"),
        ("", "u1 a\n", "no transcripts"),
        ("r A s 0.0 1.0 a\n", "r a\n", "only be the reference for a CTM"),
        ("r a\n", "r A 0.0 1.0 a\nr B 0.0 1.0 a\n", "several channels"),
        ("u1 a\n", "{ a / b } (u1)\n", "--rules sclite"),
    ],
)
def test_files_that_cannot_be_compared_are_refused(files, capsys, reference, hypothesis, message):
    assert main(["score", *files(reference, hypothesis)]) == 1
    assert message in capsys.readouterr().err
