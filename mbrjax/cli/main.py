"""Dispatch to a command, and turn a user's mistake into one line."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from mbrjax import __version__
from mbrjax.errors import InputError

# Each is a module here with `add_arguments(parser)` and `run(args)`, imported only when it is asked for.
COMMANDS = {
    "demo": "train and test on a small synthetic corpus",
    "run": "from a corpus to an MBR-trained recogniser and its error rates",
    "decode": "recognise audio files",
    "train": "MBR-train a model on given features and lattices",
    "align": "align transcripts to audio",
    "check": "list the problems of a corpus",
    "score": "count word errors, and compare two systems",
    "lattice": "best paths, N-best lists, oracle errors, rescoring and consensus",
    "convert": "write a file in another format",
    "info": "describe a file",
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="mbrjax", description="Minimum Bayes risk training of recognisers.")
    parser.add_argument("--version", action="version", version=f"mbrjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
            if argv[:1] == [name]:
                module = importlib.import_module(f"mbrjax.cli.{name}")
                module.add_arguments(command)
        args = parser.parse_args(argv)
        return module.run(args) or 0
    except InputError as error:
        print(f"mbrjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
