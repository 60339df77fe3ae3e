"""mbrjax convert: write a file in another format."""

import argparse
from pathlib import Path

from mbrjax.cli.flags import (
    add_system_files,
    read_system_files,
)

FORMATS = (
    "kaldi",
    "htk",
    "mbrjax",
    "arpa",
    "sphinx",
    "text",
    "trn",
    "mlf",
    "ctm",
    "stm",
    "wav",
    "flac",
    "npz",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="IN", help="its kind is found from its content")
    add("target", metavar="OUT", help="a file, a folder, or a Kaldi specifier such as ark,scp:a.ark,a.scp")
    add("--to", choices=FORMATS, help="default: what OUT's name suggests, or else IN's format")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--binary", action="store_const", const=True, help="Kaldi's and HTK's binary forms")
    form("--text", action="store_const", const=False, dest="binary", help="their text forms")
    form("--compress", nargs="?", const="CM", choices=("CM", "CM2", "CM3"), help="Kaldi's lossy matrices")
    add("--model", type=Path, metavar="PATH", help="to make its features of audio, or put words in lattices")
    add_system_files(parser, "lexicon", "words", "phones", "silence", "word_boundary", "tree", "model_list")


def run(args: argparse.Namespace) -> None:
    from mbrjax.recipes.tools.convert import convert

    options = {"to": args.to, "binary": args.binary, "compression": args.compress, "model": args.model}
    convert(args.source, args.target, read_system_files(args), **options)
