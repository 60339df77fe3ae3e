"""Flags that name the files which go with a Kaldi or HTK model."""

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


def add_system_files(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a flag for each of these fields of `SystemFiles`, or for all."""
    group = parser.add_argument_group("files that are otherwise sought beside the model or the features")
    for name in names or HELP:
        flags = f"--{name.replace('_', '-')}", *ALIASES.get(name, [])
        group.add_argument(*flags, type=Path, metavar="FILE", help=HELP[name])


def read_system_files(args: argparse.Namespace) -> SystemFiles:
    return SystemFiles(**{name: path for name, path in vars(args).items() if name in HELP})
