"""Kaldi's own programs use what we write, and train as we do. They must be on the PATH."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mbrjax.acoustic.likelihood import score_frames
from mbrjax.cli.main import main
from mbrjax.formats.features import open_features
from mbrjax.formats.kaldi.model import read_model
from mbrjax.formats.text import read_table
from mbrjax.recipes.corpus.synthesis import write_demo_corpus
from mbrjax.recipes.models.decoding import decode_frames, decoded_path, make_decoder
from mbrjax.recipes.models.recogniser import load_recogniser

pytestmark = pytest.mark.skipif(not shutil.which("gmm-latgen-faster"), reason="needs Kaldi's programs")

CONFIGS = Path(__file__).parents[3] / "configs"
SMALL = ["--ml.monophone_iterations=6", "--ml.trees=1", "--ml.triphone_iterations=2", "--ml.passes=2"]
FIXED = ["--mbr.iterations=0", "--search.lm_weight=10", "--search.word_penalty=0", "--search.beam=25"]
GRAPH_ROUNDING = 0.02  # Kaldi quantises the weights of its graph as it minimises it
RECOGNISE = """
(cd ../corpus; compute-mfcc-feats --config=../kaldi/mfcc.conf scp:test/wav.scp ark:-) > raw.ark
awk '{all[$2] = all[$2] " " $1} END {for (one in all) print one all[one]}' utt2spk > spk2utt
compute-cmvn-stats --spk2utt=ark:spk2utt ark:raw.ark ark:cmvn.ark
apply-cmvn $(cat cmvn_opts) --utt2spk=ark:utt2spk ark:cmvn.ark ark:raw.ark ark:- |
  add-deltas $(cat delta_opts) ark:- ark:their_feats.ark
fstcompile --isymbols=phones.txt --osymbols=words.txt L.txt | fstarcsort --sort_type=olabel > L.fst
awk '$1 == "#0" {print $2}' phones.txt > disambig.int
arpa2fst --disambig-symbol=#0 --read-symbol-table=words.txt lm.arpa G.fst
compile-graph --transition-scale=0.1 --self-loop-scale=0.1 --read-disambig-syms=disambig.int \\
  tree final.mdl L.fst G.fst HCLG.fst
gmm-latgen-faster --beam=25 --lattice-beam=7 final.mdl HCLG.fst ark:feats.ark ark:lat.ark
gmm-align --read-disambig-syms=disambig.int tree final.mdl L.fst ark:feats.ark ark:text.int ark:ali.ark
"""
BEST_THREE = """
lattice-to-nbest --acoustic-scale=0.1 --n=3 ark:lat.ark ark:- |
  nbest-to-linear ark:- ark:/dev/null ark,t:best.int ark,t:best.graph ark,t:best.acoustic
"""
ITERATE = """
gmm-rescore-lattice $1.mdl ark:lat.ark ark:feats.ark ark:- |
  lattice-to-mpe-post --acoustic-scale=0.1 $1.mdl ark:ali.ark ark:- ark:- |
  gmm-acc-stats2 $1.mdl ark:feats.ark ark:- num.acc den.acc
gmm-ismooth-stats --smooth-from-model=true --tau=400 $1.mdl num.acc - |
  gmm-est-gaussians-ebw $1.mdl - den.acc - | gmm-est-weights-ebw - num.acc den.acc $2.mdl
"""
ESTIMATE_TRANSFORMS = """
ali-to-post ark:ali.ark ark:- |
  gmm-est-fmllr --spk2utt=ark:spk2utt --fmllr-update-type=$1 final.mdl ark:feats.ark ark:- ark:$1.trans
"""
SCORE_TRANSFORMED = """
transform-feats --utt2spk=ark:utt2spk ark:$1 ark:feats.ark ark:moved.ark
gmm-acc-stats-ali final.mdl ark:moved.ark ark:ali.ark moved.acc
"""


def kaldi(script, *arguments):
    command = ["bash", "-e", "-o", "pipefail", "-c", script, "bash", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def ours(line, *more):
    assert main([*line.split(), *map(str, more)]) == 0


def lexicon_transducer():
    """Every word, with its phones' positions, and a free choice of one silence between any two."""
    yield from ("0 1 SIL <eps>", "0 1 <eps> <eps>", "1 1 #0 #0", "1")
    for number, (word, *phones) in enumerate(map(str.split, Path("lexicon.txt").read_text().splitlines()), 1):
        marks = "S" if len(phones) == 1 else f"B{'I' * (len(phones) - 2)}E"
        states = [1, *range(20 * number, 20 * number + len(phones) - 1), 0]
        for step, phone in enumerate(phones):
            yield f"{states[step]} {states[step + 1]} {phone}_{marks[step]} {'<eps>' if step else word}"


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """An export of our model, with which Kaldi has decoded and aligned the test set."""
    folder = tmp_path_factory.mktemp("programs")
    write_demo_corpus(folder / "corpus", train_speakers=8, test_speakers=3, utterances_per_speaker=8)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        ours("run --corpus corpus --out exp", *SMALL, *FIXED)
        ours("convert exp/ml kaldi --to kaldi")
        ours("convert exp/ml kaldi/lm.arpa")
        ours("convert corpus/test kaldi/feats.ark --model exp/ml")
        patch.chdir("kaldi")
        shutil.copy("../corpus/test/utt2spk", ".")
        ids, text = read_table("words.txt"), read_table("../corpus/test/text")
        lines = (" ".join([key, *map(ids.get, words.split())]) for key, words in text.items())
        Path("text.int").write_text("\n".join(lines) + "\n")
        Path("L.txt").write_text("\n".join(lexicon_transducer()) + "\n")
        kaldi(RECOGNISE)
    return folder / "kaldi"


@pytest.fixture(autouse=True)
def in_the_export(exported, monkeypatch):
    monkeypatch.chdir(exported)


def test_the_exported_settings_give_our_features_but_for_dither():
    theirs, own = open_features("their_feats.ark"), open_features("feats.ark")
    assert len(theirs) == 24
    for key, features in own.items():
        assert np.sqrt(np.mean((features - theirs[key]) ** 2)) < 0.02


def test_the_exported_model_gives_our_likelihoods():
    kaldi("gmm-compute-likes final.mdl ark:feats.ark ark:likes.ark")
    key, features = next(iter(open_features("feats.ark").items()))
    own = score_frames(load_recogniser(Path("../exp/ml")).model.gmm, features)
    np.testing.assert_allclose(own, open_features("likes.ark")[key], rtol=1e-4, atol=1e-3)


def test_kaldi_finds_the_same_words_at_the_same_cost_with_the_export():
    kaldi(BEST_THREE)
    best, graph, acoustic = (read_table(f"best.{part}") for part in ("int", "graph", "acoustic"))
    cost = {path: float(graph[path]) + 0.1 * float(acoustic[path]) for path in best}
    ids, recogniser = read_table("words.txt"), load_recogniser(Path("../exp/ml"))
    decoder = make_decoder(recogniser)
    # Not the run's hyp.txt, whose features were normalised without the stored model's typical speaker.
    for key, features in open_features("feats.ark").items():
        own = decoded_path(decode_frames(decoder, recogniser.model.gmm, features), recogniser.search)
        words = [ids[recogniser.lexicon.words[word]] for word in own.words]
        (same,) = (path for path in best if path.startswith(f"{key}-") and best[path].split() == words)
        own_cost = -(0.1 * own.acoustic + own.lm + own.pronunciation).sum()
        np.testing.assert_allclose([cost[f"{key}-1"], cost[same]], own_cost, atol=GRAPH_ROUNDING)


def test_four_iterations_end_at_kaldis_model():
    shutil.copy("final.mdl", "0.mdl")
    logs = "".join(kaldi(ITERATE, done, done + 1) for done in range(4))
    accuracy = np.array(re.findall(r"Overall average frame-accuracy is (\S+)", logs), float)
    inputs = "--model final.mdl --features feats.ark --lattices lat.ark --alignments ali.ark"
    ours(f"train {inputs} --out ../trained", CONFIGS / "kaldi-mpe.toml")
    kaldi("gmm-copy ../trained/final.mdl ours.mdl")

    risk = json.loads(Path("../trained/results.json").read_text())["risk"]
    np.testing.assert_allclose(risk[:4], 1 - accuracy, atol=2e-5)
    (_, start, _), (_, mean, variance), (_, own_mean, own_variance) = (
        read_model(f"{name}.mdl").moments() for name in ("0", "4", "ours")
    )
    assert abs(own_mean - mean).max() < 0.01 * abs(mean - start).max()
    np.testing.assert_allclose(own_variance, variance, rtol=1e-3)


@pytest.mark.parametrize("form", ["--text", "--binary"])
def test_kaldi_reads_each_kind_of_file_that_we_write(form):
    for name in ("final.mdl", "tree", "lat.ark", "ali.ark", "feats.ark"):
        ours(f"convert {name} ../{name} {form}")
    ours("convert feats.ark ark,scp:../small.ark,../small.scp --compress")
    said = kaldi("""
        cmp <(gmm-copy final.mdl - | gmm-compute-likes - ark:feats.ark ark:-) \\
            <(gmm-compute-likes ../final.mdl ark:../feats.ark ark:-)
        cmp <(copy-tree tree -) <(copy-tree ../tree -)
        cmp ali.ark <(copy-int-vector ark:../ali.ark ark:-)
        cmp <(lattice-copy ark:lat.ark ark,t:-) <(lattice-copy ark:../lat.ark ark,t:-)
        compare-feats --threshold=0.999 ark:feats.ark scp:../small.scp""")
    assert "Processed 24 feature files" in said


def test_our_speaker_transforms_are_as_likely_to_kaldi_as_its_own():
    inputs = "--model final.mdl --features feats.ark --transcripts ../corpus/test/text"
    settings = "--adapt.method=cmllr --adapt.min_frames=100 --adapt.silence_weight=1"
    ours(f"adapt {inputs} --out ../adapted {settings}")
    kaldi(ESTIMATE_TRANSFORMS, "full")
    kaldi(ESTIMATE_TRANSFORMS, "none")

    def likelihood(transforms):
        said = kaldi(SCORE_TRANSFORMED, transforms)
        log_det, score = re.findall(r"Overall av.*(?:logdet is|=) (\S+) over", said)
        return float(log_det) + float(score)

    none, theirs, own = map(likelihood, ("none.trans", "full.trans", "../adapted/trans.1"))
    assert own - none > 0.95 * (theirs - none) > 1
