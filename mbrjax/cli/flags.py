"""Flags that several commands share: a model, the files that go with it, and the speech."""

import argparse
from pathlib import Path

from mbrjax.formats.system import SystemFiles

HELP = {
    "lexicon": "the lexicon or dictionary",
    "transcripts": "the reference's words, for errors at word level",
    "words": "Kaldi's words.txt",
    "phones": "Kaldi's phones.txt",
    "silence": "Kaldi's silence.csl",
    "word_boundary": "Kaldi's word_boundary.int",
    "tree": "the decision tree",
    "model_list": "HTK's model list, such as tiedlist",
    "feature_config": "Kaldi's mfcc.conf, or HTK's config",
    "utt2spk": "each utterance's speaker",
    "cmvn": "the CMVN statistics of raw Kaldi features",
    "transforms": "Kaldi's fMLLR archive or folder of trans.*; for decode also HTK's, or adapt's --out",
}
SEARCH_FILES = tuple(name for name in HELP if name not in ("transcripts", "words"))  # for decode and align
ALIASES = {"lexicon": ["--dictionary"]}


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", type=Path, required=True, metavar="PATH", help="such as exp/mbr, final.mdl or hmmdefs"
    )


def add_language(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--lm", type=Path, metavar="FILE", help="an ARPA file, in place of the model's LM")
    add("--grammar", type=Path, metavar="FILE", help="a word network, as HParse writes")


def add_speech(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--corpus", type=Path, metavar="PATH", help="recordings in any layout, or one audio file")
    add("--features", nargs="+", metavar="FILE", help="in the model's toolkit's format")
    parser.add_argument(
        "--transcripts", "--text", type=Path, metavar="FILE", help="text, trn or MLF, if not the corpus's own"
    )
    add_pipes(parser)


def add_corpus_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--lexicon", type=Path, metavar="FILE", help="default: the one in the corpus")
    parser.add_argument("--lm", type=Path, metavar="FILE", help="ARPA; default: the corpus's, or estimated")
    add_pipes(parser)


def add_pipes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--allow-pipes", action="store_true", help="run the commands that a wav.scp holds")


def add_system_files(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a flag for each of these fields of `SystemFiles`, or for all."""
    group = parser.add_argument_group("files that are otherwise sought beside the model or the features")
    for name in names or HELP:
        flags = f"--{name.replace('_', '-')}", *ALIASES.get(name, [])
        group.add_argument(*flags, type=Path, metavar="FILE", help=HELP[name])


def read_system_files(args: argparse.Namespace) -> SystemFiles:
    return SystemFiles(**{name: path for name, path in vars(args).items() if name in HELP})
