"""A small file for each parser of text, audio and corpora, and what a command would do with it."""

import gzip
from functools import partial

import numpy as np
import soundfile

from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.audio import read_audio
from mbrjax.formats.feature_config import read_feature_config
from mbrjax.formats.lexicon import read_lexicon
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.transcripts import read_transcripts
from mbrjax.language.kneser_ney import count_ngrams
from mbrjax.language.ngram import to_grammar
from mbrjax.recipes.corpus.corpus import load_corpus
from mbrjax.recipes.tools.convert import convert
from mbrjax.recipes.tools.info import describe
from mbrjax.recipes.tools.language_models import listed_words, read_sentences, read_vocabulary, spelt_as
from mbrjax.recipes.tools.score import score_transcripts
from mbrjax.recipes.work.config import load_config
from tests.support.fuzzing import Target
from tests.support.kaldi import LEXICON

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
TEXTS = {
    "toml": '[mbr]\ntau = 25\nlevel = "word"\niterations = "auto"\n[search]\nbeam = 1.5e1\n'
    "[features]\nc0 = true\n",
    "mfcc.conf": "--sample-frequency=8000 # Hz\n--num-ceps=13\n--use-energy=false\n--frame-length=25\n",
    "htk.conf": "TARGETKIND = MFCC_0_D_A\nSOURCERATE = 625\nTARGETRATE = 100000.0\nWINDOWSIZE = 250000\n"
    "NUMCHANS = 26\n",
    "lexicon": "A 1.0 a\nON 0.5 o n\nON 0.25 o\n<unk> 1 spn\n",
    "dict": ";;; c\nA [a] 0.5 a sp\nON(2) o n # rare\n\\'EM [] e m\n",
    "tabbed": "a la\t0.9\t0.1\t1.0\t1.2\ta l a\nnew york\t1\tn j o\nto\t1,0\tt u\n",
    "marked-lexicon": 'A A a_S #1\nON ON o_B n_E\n"\\303\\251 b" "\\303\\251 b" e_B b_I a_E\n',
    "text": "s1-u1 a b\ns1-u2\ns2-u1 c <unk> d(2)\n",
    "words": "A a\n<s>\nON(2)\nnot, so\n",
    "trn": "a { b / c d / @ } (e) f (s1-u1)\n;; comment\ng h (s1-u2)\n",
    "ctm": "r A 0.10 0.30 a 0.9\nr A * * <ALT_BEGIN>\nr A 0.4 0.2 b\nr A * * <ALT>\nr A 0.4 0.2 c\n"
    "r A * * <ALT_END>\n",
    "stm": ';; LABEL "O" "All" ""\nr A kim 0.00 1.50 <O,F> a { b / c }\n'
    "r A kim 1.5 2 IGNORE_TIME_SEGMENT_IN_SCORING\n",
}


def target(path, read, content=None, encode=bytes):
    """Each file also goes through `info` and `convert`, which find its kind from the content."""
    if content is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    copy = path.parent / ".copies" / f"{path.name}.out"
    also = partial(describe, str(path)), partial(convert, str(path), str(copy), SystemFiles())
    return Target(path, partial(read, path), path.read_bytes(), encode, also)


def text_targets(folder):
    def language_model(path):
        model = read_arpa(path)
        if set(LEXICON.words) & set(model.words):
            to_grammar(model, LEXICON.words)

    def scored(kind, path):
        damaged, whole = read_transcripts(path, kind), read_transcripts(folder / "whole" / kind)
        if kind == "stm":
            return score_transcripts(damaged, [read_transcripts(folder / "whole/ctm")])
        return score_transcripts(damaged, [whole]), score_transcripts(whole, [damaged, whole])

    def words(path):
        return read_vocabulary(path, count_ngrams(spelt_as(listed_words(path), read_sentences(path)), 2))

    readers = {"toml": load_config, "words": words}
    readers |= dict.fromkeys(("lexicon", "dict", "tabbed", "marked-lexicon"), read_lexicon)
    readers |= dict.fromkeys(("mfcc.conf", "htk.conf"), lambda path: FrontEnd(read_feature_config(path)).dim)
    (folder / "whole").mkdir()
    for kind in ("text", "trn", "ctm", "stm"):
        (folder / "whole" / kind).write_text(TEXTS[kind])
        readers[kind] = partial(scored, kind)
    targets = {name: target(folder / name, readers[name], text) for name, text in TEXTS.items()}
    for kind in ("wav", "flac", "nist", "aiff", "ogg", "mp3", "rf64"):
        samples, subtype = np.sin(np.arange(300)).reshape(-1, 1 + (kind == "rf64")) / 2, {"rf64": "FLOAT"}
        soundfile.write(folder / kind, samples, 8000, subtype.get(kind), format=kind)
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
        "listed/wav.scp": "a ../r.wav\nb ../r.wav\nc ../r.wav\n",
        "listed/utt2spk": "a s\nb s\nc t\n",
        "sphinx/etc/x.filler": "<s> SIL\n<sil> SIL\n++UH++ +UH+\n",
        "sphinx/etc/x.dic": "A a\nON o n\nON(2) o\n",
        "plain/u/1-2.trans.txt": "1-2-3 A ON\n",
        "sphinx/etc/x_train.fileids": "s/a\nt/b 0 50 b\n",
        "sphinx/etc/x_train.transcription": "<s> A </s> (a)\n<s> ON(2) </s> (b)\n",
        "lhotse/recordings_train.jsonl": f'{{"id": "r", {source}}}\n',
        "lhotse/supervisions_train.jsonl": "\n".join(supervisions),
        "cuts/cuts_train.json": cut % (", ".join(supervisions), source),
        "plain/s/a.lab": "0 3000000 A\n3000000 6000000 ON\n",
    }
    for name in ("r", "sphinx/wav/s/a", "sphinx/wav/t/b", "plain/s/a", "plain/t/b", "plain/u/1-2-3"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.wav", np.sin(np.arange(8000)) / 2, 8000)
    (folder / "plain/t/b.txt").write_text("A")
    (folder / "listed").mkdir()
    (folder / "listed/text").write_text("a A\nb ON\nc A\n")

    def corpus(root, _):
        try:
            load_corpus(folder / root)
        except InputError as error:  # some refusals, such as of too many unknown words, are of no one file
            raise InputError(f"{folder / root}: {error}") from None

    return {
        name.replace("/", "-"): target(folder / name, partial(corpus, name.split("/")[0]), text)
        for name, text in lists.items()
    }
