"""A small file for each of our parsers, and what a command would do with it."""

import gzip
from dataclasses import replace
from functools import partial

import numpy as np
import soundfile

from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.audio import read_audio
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.htk.mmf_reader import read_mmf
from mbrjax.formats.htk.mmf_writer import write_mmf
from mbrjax.formats.htk.network import read_network
from mbrjax.formats.kaldi.pipeline import read_front_end
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.formats.kaldi.tables import encode_array, write_archive, write_matrix
from mbrjax.formats.lattices import read_lattices
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.formats.transforms import open_transforms
from mbrjax.language.ngram import to_grammar
from mbrjax.recipes.corpus.corpus import load_corpus
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.tools.convert import convert
from mbrjax.recipes.tools.info import describe
from mbrjax.recipes.work.config import load_config
from mbrjax.settings.features import FeatureSettings
from tests.formats.htk import test_mmf, test_parameter_files, test_slf, test_transforms
from tests.support import htk
from tests.support.fuzzing import Target
from tests.support.kaldi import LEXICON, ToyKaldi

ARPA = """\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.3
-0.5 </s>
-0.6 A -0.2
-0.7 ON -0.1

\\2-grams:
-0.2 <s> A
-0.3 A ON

\\end\\
"""
MARKED_SLF = """N=4 L=3
I=0 t=0
I=1 t=0.04 W=SENT-START
I=2 t=0.12 W=BA
I=3 t=0.16 W=SENT-END
J=0 S=0 E=1 d=:sil,0.04:
J=1 S=1 E=2 d=:b[2],0.03:b[3],0.01:a,0.04,-9:sp,0.00,-1:
J=2 S=2 E=3 d=:sil,0.04:
"""
MLF = (
    '#!MLF!#\n"*/u.lab"\n0 400000 sil -1 SENT-START\n400000 800000 b -2 BA\n800000 1600000 a\n.\n"b"\nBA\n.\n'
)
TEXTS = {
    "toml": '[mbr]\ntau = 25\nlevel = "word"\niterations = "auto"\n[search]\nbeam = 1.5e1\n'
    "[features]\nc0 = true\n",
    "mfcc.conf": "--sample-frequency=8000 # Hz\n--num-ceps=13\n--use-energy=false\n--frame-length=25\n",
    "htk.conf": "TARGETKIND = MFCC_0_D_A\nSOURCERATE = 625\nTARGETRATE = 100000.0\nWINDOWSIZE = 250000\n"
    "NUMCHANS = 26\n",
    "lexicon": "A 1.0 a\nON 0.5 o n\nON 0.25 o\n<unk> 1 spn\n",
    "dict": ";;; c\nA [a] 0.5 a sp\nON(2) o n # rare\n\\'EM [] e m\n",
    "trn": "a { b / c d / @ } (e) f (s1-u1)\n;; comment\ng h (s1-u2)\n",
    "ctm": "r A 0.10 0.30 a 0.9\nr A * * <ALT_BEGIN>\nr A 0.4 0.2 b\nr A * * <ALT>\nr A 0.4 0.2 c\n"
    "r A * * <ALT_END>\n",
    "stm": ';; LABEL "O" "All" ""\nr A kim 0.00 1.50 <O,F> a { b / c }\n'
    "r A kim 1.5 2 IGNORE_TIME_SEGMENT_IN_SCORING\n",
}


def target(path, read, content=None, encode=bytes):
    """Each file also goes through `info`, which finds its kind from the content."""
    if content is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Target(path, partial(read, path), path.read_bytes(), encode, (partial(describe, str(path)),))


def _info(path):
    return describe(str(path))


def text_targets(folder):
    def language_model(path):
        to_grammar(read_arpa(path), LEXICON.words)

    readers = {"toml": load_config, "lexicon": read_lexicon, "dict": read_lexicon}
    readers |= dict.fromkeys(("mfcc.conf", "htk.conf"), lambda path: FrontEnd(read_feature_config(path)).dim)
    readers |= {kind: partial(read_transcripts, kind=kind) for kind in ("trn", "ctm", "stm")}
    targets = {name: target(folder / name, readers[name], text) for name, text in TEXTS.items()}
    for kind in ("wav", "flac", "nist"):
        soundfile.write(folder / kind, np.sin(np.arange(300)) / 2, 8000, format=kind)
        targets[kind] = target(folder / kind, partial(read_audio, sample_rate=8000))
    return targets | {
        "arpa": target(folder / "arpa", language_model, ARPA),
        "iarpa": target(folder / "iarpa", language_model, "iARPA\n\n" + ARPA),
        "gzip": target(folder / "gz", read_arpa, gzip.compress(ARPA.encode(), mtime=0)),
        "utf-16": target(folder / "utf16", read_arpa, ARPA.encode("utf-16")),
    }


def corpus_targets(folder):
    ids = ["a", "b", "c"]
    source = '"sources": [{"type": "file", "channels": [0], "source": "../r.wav"}]'
    said = '"id": "{}", "recording_id": "r", "start": {}, "duration": 0.3, "text": "A", "speaker": "{}"'
    supervisions = [f"{{{said.format(key, at / 4, key)}}}" for at, key in enumerate(ids)]
    cut = '[{"id": "c", "start": 0.1, "duration": 1, "supervisions": [%s], "recording": {"id": "r", %s}}]'
    lists = {
        "kaldi/train/wav.scp": "r ../r.wav\n",
        "kaldi/train/segments": "a r 0 0.3\nb r 0.3 0.6\nc r 0.6 -1\n",
        "kaldi/train/text": "a A\nb on\nc A, [noise]\n",
        "kaldi/train/spk2utt": "s a b\nt c\n",
        "sphinx/etc/x_train.fileids": "s/a\nt/b 0 50 b\n",
        "sphinx/etc/x_train.transcription": "<s> A </s> (a)\n<s> ON(2) </s> (b)\n",
        "lhotse/recordings_train.jsonl": f'{{"id": "r", {source}}}\n',
        "lhotse/supervisions_train.jsonl": "\n".join(supervisions),
        "cuts/cuts_train.json": cut % (", ".join(supervisions), source),
        "plain/s/a.lab": "0 3000000 A\n3000000 6000000 ON\n",
    }
    for name in ("r", "sphinx/wav/s/a", "sphinx/wav/t/b", "plain/s/a", "plain/t/b"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.wav", np.sin(np.arange(8000)) / 2, 8000)
    (folder / "plain/t/b.txt").write_text("A")

    def corpus(root, _):
        load_corpus(folder / root)

    return {
        name.replace("/", "-"): target(folder / name, partial(corpus, name.split("/")[0]), text)
        for name, text in lists.items()
    }


def kaldi_targets(folder):
    toy = ToyKaldi(folder)
    features, lattices, references = toy.utterances(2)
    toy.write({key: values[:4] for key, values in features.items()}, lattices, references)
    system = KaldiSystem(toy.path)

    def front_end(path):
        return read_front_end(path.parent, FeatureSettings()).dim

    def with_companions(_):
        own = KaldiSystem(toy.path)
        return (
            own.lexicon,
            own.mark_lattice(lattices["u0"]),
            own.mark_alignment(own.alignments([str(folder)])["u0"]),
        )

    readers = {
        "feats.ark": lambda path: list(system.features([str(path)]).values()),
        "lat.1.gz": lambda path: [system.mark_lattice(one) for _, one in system.lattices([str(path)])],
        "ali.1.gz": lambda path: [
            system.mark_alignment(one) for one in system.alignments([str(path)]).values()
        ],
        "final.mdl": lambda path: KaldiSystem(path).model,
        "tree": lambda path: KaldiSystem(toy.path, SystemFiles(tree=path)).model,
    }
    targets = {}
    for name, read in readers.items():
        for form in ("text", "binary"):
            path = folder / f"{form}-{name.split('.')[0]}"
            convert(str(folder / name), str(path), SystemFiles(), to="kaldi", binary=form == "binary")
            targets[path.name] = target(path, read)
    forms = ((form, encode_array(features["u0"][:12], compression=form)) for form in ("CM", "CM2", "CM3"))
    write_archive(folder / "compressed", forms, folder / "script.scp")
    write_matrix(folder / "matrix", features["u0"][:2], binary=False)
    script = (folder / "script.scp").read_text().replace(f"{folder}/", "").replace("\n", "[0:3,0:5]\n", 1)
    targets["compressed"] = target(folder / "compressed", readers["feats.ark"])
    targets["script"] = target(folder / "script.scp", readers["feats.ark"], script)
    targets |= {name: target(folder / name, _info) for name in ("matrix", "topo")}
    for name in ("words.txt", "phones.txt", "word_boundary.int", "silence.csl", "text.int"):
        targets[name] = target(next(folder.rglob(name)), with_companions)
    options = {"delta_opts": "--delta-order=2 --delta-window=2", "cmvn_opts": "--norm-vars=true"}
    for name, text in options.items():
        targets[name] = target(folder / "options" / name, front_end, text)
    return targets


def htk_targets(folder):
    system = load_system(htk.write_system(folder / "toy"))
    frames = system.features([str(folder / "toy/feats")])["u1"]
    triphones = htk.write_system(folder / "tied", ("a-a+a", "b-a+b", "a-b+a", "a-b+b"), trees=True)

    def marked(path):
        return [system.mark_lattice(one, frames) for _, one in system.lattices([str(path)])]

    def labels(path):
        return [system.mark_alignment(one, frames) for one in system.alignments([str(path)]).values()]

    def features(path):
        return list(system.features([str(path)]).values())

    def transforms(path):
        found = open_transforms(path.parent.with_name("xforms"), system).values()
        return [one.adapt_gmm(system.model.gmm) for one in found if one.fits(system.model.gmm)]

    def model(path):
        return load_system(path).model

    def given(flag, path):
        return load_system(path.parent, SystemFiles(**{flag: path})).model

    targets = {"mmf": target(folder / "mmf/text", model, test_mmf.SHARING)}
    write_mmf(folder / "mmf/binary", replace(read_mmf(folder / "mmf/text"), binary=True))
    test_transforms.stored(folder / "mmf")
    (folder / "binary").mkdir()
    test_transforms.stored(folder / "binary", encode=test_transforms.as_binary)
    listed = htk.write_system(folder / "listed")
    return targets | {
        "binary-mmf": target(folder / "mmf/binary", model),
        "slf": target(folder / "slf", lambda path: list(read_lattices([path])), test_slf.LATTICE),
        "marked-slf": target(folder / "marked", marked, MARKED_SLF),
        "network": target(
            folder / "net", partial(read_network, word_ids=system.dictionary.word_ids), htk.NETWORK
        ),
        "mlf": target(folder / "mlf", labels, MLF),
        "trees": target(triphones / "trees", partial(given, "tree")),
        "tiedlist": target(listed / "tiedlist", partial(given, "model_list"), "sil\nsp\na\nb\na-b+a b\n"),
        "features": target(folder / "toy/feats/u2.htk", features),
        "compressed": target(
            folder / "c.mfc", _info, test_parameter_files.compressed(test_parameter_files.VALUES)
        ),
        "script": target(folder / "list.scp", features, "a=toy/feats/u1.htk[1,3]\ntoy/feats/u0.htk\n"),
        "transform": target(folder / "mmf/xforms/kim.mllr", transforms),
        "binary-transform": target(folder / "binary/xforms/kim.mllr", transforms),
        "base-classes": target(folder / "mmf/classes/two", transforms),
    }
