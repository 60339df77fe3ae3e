import gzip
import json

import numpy as np
import pytest
import soundfile

from mbrjax.cli.main import main
from mbrjax.formats.native import write_value
from tests.support.kaldi import DIM, ToyKaldi

ARPA = "made by hand\n\n\\data\\\nngram 1=3\n\n\\1-grams:\n-1 <s>\n-1 </s>\n-1 A\n\n\\end\\\n"
TEXTS = {
    ARPA: {"kind": "lm", "ngrams": [3]},
    "A a\nA(2) e i\nBE b i\n": {"kind": "lexicon", "words": 2, "pronunciations": 3},
    "a 0.9 0.1 1.0 1.0 e i\nbe 1.0 0.2 1.0 1.0 b i\n": {"kind": "lexicon", "words": 2},
    "u1 A BE\nu2 BE\n": {"kind": "transcripts", "format": "text", "entries": 2, "words": 3},
    "A BE (u1)\n": {"format": "trn", "words": 2},
    "r 1 0.5 0.25 A\nr 1 1.0 0.5 BE\n": {"format": "ctm", "entries": 1, "words": 2},
    "r 1 s 0.5 2.25 A BE\n": {"format": "stm", "words": 2},
    '#!MLF!#\n"*/u1.rec"\n0 100000 A\n.\n': {"format": "mlf", "words": 1},
    "VERSION=1.0\nN=2 L=1\nI=0 t=0\nI=1 t=1\nJ=0 S=0 E=1 W=A\n": {
        "nodes": 2,
        "arcs": 1,
        "best_paths": [["A"]],
    },
    "u1 \n0 1 3 1,2,4_5\n0 1 7 9,2,4_5\n1\n\n": {"nodes": 2, "arcs": 2, "best_paths": [["3"]]},
    "u1 [\n 1 2\n 3 4 ]\n": {"kind": "features", "entries": 1, "frames": 2, "dimension": 2},
    "u1 [ 1 2 ]\n": {"kind": "vectors", "values": 2},
    "u1 4 4 5\n": {"kind": "alignments", "frames": 3},
    " [\n 1 2 3 ]\n": {"kind": "matrix", "rows": 1, "columns": 3},
    "<eps> 0\nA 1\n": {"kind": "symbols", "entries": 2},
    "u1 r 0.0 1.5\n": {"kind": "segments"},
    "r1 sox a.wav -t wav - |\n": {"kind": "recordings"},
    "--use-energy=false\n": {"kind": "feature settings"},
    '{"id": "u1"}\n{"id": "u2"}\n': {"kind": "manifest", "entries": 2},
}


@pytest.fixture
def info(capsys):
    def run(path, *more):
        capsys.readouterr()
        assert main(["info", str(path), "--json", *map(str, more)]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def toy(tmp_path):
    toy = ToyKaldi(tmp_path / "exp")
    toy.write(*toy.utterances(3))
    return toy


def convert(source, target, *more):
    assert main(["convert", str(source), str(target), *map(str, more)]) == 0
    return target


def has(facts, expected):
    return {key: facts.get(key) for key in expected} == expected


@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
def test_text_files_are_known_by_content_however_they_are_saved(tmp_path, info, text):
    windows = text.replace("\n", "\r\n")
    for data in (
        text.encode(),
        windows.encode("utf-16"),
        windows.encode("utf-8-sig"),
        gzip.compress(text.encode()),
    ):
        (tmp_path / "file").write_bytes(data)
        assert has(info(tmp_path / "file"), TEXTS[text])


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "empty"), (bytes(range(256)), "no kind"), (b"\xd6\xfd\xb2\x7e", "OpenFst")]
)
def test_other_files_are_refused(tmp_path, capsys, data, cause):
    (tmp_path / "file").write_bytes(data)
    assert main(["info", str(tmp_path / "file")]) == 1
    assert cause in capsys.readouterr().err


def test_the_plain_description(toy, capsys):
    assert main(["info", str(toy.folder / "lat.1.gz")]) == 0
    assert "kind: lattices\nformat: kaldi\nentries: 3\n" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["final.mdl", "tree", "feats.ark", "lat.1.gz", "ali.1.gz"])
def test_kaldis_files_go_to_text_and_back(toy, tmp_path, info, name):
    original = toy.folder / name
    text = convert(original, toy.folder / "x.txt")
    assert b"\0" not in text.read_bytes()
    assert info(text) == info(original)
    assert convert(text, tmp_path / name, "--binary").read_bytes() == original.read_bytes()


def test_features_go_through_every_format(toy, tmp_path, info):
    original = toy.folder / "feats.ark"
    convert(original, tmp_path / "htk", "--to", "htk")
    (tmp_path / "list").write_text("\n".join(f"htk/u{n}.htk" for n in range(3)))
    convert(convert(tmp_path / "list", tmp_path / "x.mbrjax"), f"ark,scp:{tmp_path}/x.ark,{tmp_path}/x.scp")
    assert (tmp_path / "x.ark").read_bytes() == original.read_bytes()
    assert has(info(tmp_path / "x.scp"), {"entries": 3, "frames": 303, "dimension": DIM})
    assert np.load(convert(original, tmp_path / "x.npz"))["u1"].shape == (101, DIM)
    assert b"\0BCM " in convert(original, tmp_path / "small.ark", "--compress").read_bytes()


def test_lattices_keep_their_best_paths_in_slf_and_back(toy, tmp_path, info):
    best, words = info(toy.folder / "lat.1.gz")["best_paths"], toy.folder / "words.txt"
    for folder, options in ("plain", []), ("aligned", ["--model", toy.path]):
        convert(toy.folder / "lat.1.gz", tmp_path / folder, "--to", "htk", *options)
        assert [info(path)["best_paths"][0] for path in sorted((tmp_path / folder).iterdir())] == best
    back = convert(tmp_path / "aligned/u0.lat", tmp_path / "back.ark", "--words", words)
    assert info(back, "--words", words)["best_paths"] == best[:1]


def test_our_model_is_exported_to_both_toolkits(toy, tmp_path, info):
    write_value(tmp_path / "own", "acoustic", toy.model)
    sizes = {"states": toy.model.gmm.num_states, "gaussians": toy.model.gmm.num_gaussians, "dimension": DIM}
    assert has(info(tmp_path / "own"), sizes)
    assert convert(tmp_path / "own", tmp_path / "k/final.mdl").read_bytes() == toy.path.read_bytes()
    assert has(info(convert(toy.path, tmp_path / "h", "--to", "htk")), sizes | {"format": "htk"})


def test_transcripts_lexicons_language_models_and_audio(tmp_path, info):
    (tmp_path / "a").write_text('#!MLF!#\n"*/u1.rec"\n0 100000 A\n100000 300000 BE\n.\n')
    path = tmp_path / "a"
    for name in "b.ctm", "c.trn", "d.mlf", "e.txt":
        path = convert(path, tmp_path / name)
    assert path.read_text() == "u1 A BE\n"
    (tmp_path / "lexicon").write_text("A a\nA e i\n")
    stored = convert(tmp_path / "lexicon", tmp_path / "l.mbrjax")
    assert convert(stored, tmp_path / "l.dic").read_text().split() == ["A", "a", "A(2)", "e", "i"]
    (tmp_path / "lm").write_text(ARPA)
    assert info(convert(convert(tmp_path / "lm", tmp_path / "m.mbrjax"), tmp_path / "m.arpa.gz"))[
        "ngrams"
    ] == [3]
    soundfile.write(tmp_path / "a.wav", np.arange(800, dtype=np.int16), 8000)
    assert soundfile.read(convert(tmp_path / "a.wav", tmp_path / "a.flac"), dtype="int16")[0][-1] == 799
    assert has(info(tmp_path / "a.flac"), {"kind": "audio", "samples": 800})


@pytest.mark.parametrize(
    ("target", "cause"), [("x.ctm", "--to may be"), ("feats.ark", "replace the input"), ("x.htk", "folder")]
)
def test_impossible_conversions_are_named(toy, capsys, target, cause):
    assert main(["convert", str(toy.folder / "feats.ark"), str(toy.folder / target)]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("matched-kaldi-punjabi/final.mdl", {"states": 57, "gaussians": 990, "transition_ids": 462}),
        ("matched-kaldi-punjabi/lat.1.gz", {"entries": 80, "nodes": 653, "arcs": 578}),
        ("matched-kaldi-punjabi/raw_mfcc_test.1.ark", {"entries": 80, "frames": 50640, "dimension": 13}),
        ("kaldi/kaldi-io/feats_ascii.scp", {"entries": 6}),
        ("kaldi/kaldi-io/conf.scp", {"entries": 10, "values": 3373}),
        ("kaldi/punjabi-tri1.tree", {"leaves": 144, "context_width": 3}),
        ("kaldi/theanolm-lattice.txt", {"entries": 1, "nodes": 23, "arcs": 37}),
        ("matched-pizza/hmm15/hmmdefs", {"states": 108, "gaussians": 108, "dimension": 39}),
        ("htk-features/pizza-test2.mfc", {"frames": 212, "dimension": 39}),
        ("htk-features/sphinx-goforward.mfc", {"frames": 264, "dimension": 13}),
        ("htk-slf/hdecode-ami.lat.gz", {"nodes": 920, "arcs": 1560, "best_paths": [["<s>", "OH", "</s>"]]}),
        ("htk-slf/julius-ex.slf", {"nodes": 31, "arcs": 62, "best_paths": [[]]}),
        ("htk-tree/alex-czech.trees", {"questions": 176, "trees": 132, "leaves": 1141}),
        ("arpa/cmu-100.lm.gz", {"ngrams": [400, 1082, 1307]}),
        ("lexicon/cmudict-excerpt.dict", {"words": 1379, "pronunciations": 1516}),
        ("lexicon/mfa-english_us_mfa_reduced.dict", {"words": 199, "pronunciations": 344}),
    ],
)
def test_real_files(shared, info, name, facts):
    assert has(info(shared / "formats" / name), facts)
