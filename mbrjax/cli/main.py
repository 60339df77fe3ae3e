"""Dispatch to a command, and turn a user's mistake into one line."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from mbrjax import __version__
from mbrjax.cli import process
from mbrjax.errors import InputError
from mbrjax.formats.text import fallback_encoding

# Each is a module here with `add_arguments(parser)` and `run(args)`, imported only when it is asked for.
COMMANDS = {
    "demo": "train and test on a small synthetic corpus",
    "run": "from a corpus to an MBR-trained recogniser and its error rates",
    "decode": "recognise audio files",
    "train": "MBR-train a model on given features and lattices",
    "reestimate": "one Baum-Welch pass over an HTK model, as HERest makes",
    "adapt": "estimate speakers' transforms by MLLR, MBRLR, constrained MLLR or MAP",
    "align": "align transcripts to audio",
    "codebreak": "train and apply a second pass for the words that a model confuses",
    "check": "list the problems of a corpus",
    "score": "count word errors, and compare two systems",
    "lattice": "best paths, N-best lists, oracle errors, rescoring and consensus",
    "lm": "estimate, interpolate and score language models",
    "interpolate": "mix acoustic models of several accents or sources",
    "convert": "write a file in another format",
    "info": "describe a file",
}
BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {process.message_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Without `argv` this is the program itself, and may set up the process."""
    try:
        with ExitStack() as stack:
            if argv is None:
                process.exit_at_once_on_interrupt()
                process.collect_garbage_seldom()
                process.use_one_blas_thread()
                process.ignore_abandoned_writes()
                stack.enter_context(process.compilation_caches())
                if isinstance(sys.stdout, io.TextIOWrapper):
                    sys.stdout.reconfigure(errors="backslashreplace")
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        return process.INTERRUPTED
    except MemoryError:
        return _fail("out of memory")
    except (InputError, OSError) as error:
        if isinstance(error, BrokenPipeError) or isinstance(error.__cause__, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would flush again
            return BROKEN_PIPE
        if isinstance(error, OSError) and error.filename:
            return _fail(f"{error.filename}: {error.strerror}")
        return _fail(str(error))


def _fail(message: str) -> int:
    print(f"mbrjax: {process.message_line(message)}", file=sys.stderr)
    return 1


def command_parser(name: str) -> argparse.ArgumentParser:
    parser = _Parser(prog=f"mbrjax {name}", description=COMMANDS[name], allow_abbrev=False)
    parser.add_argument("--encoding", help="of text files that are not Unicode, such as cp1252")
    parser.add_argument("--quiet", action="store_true", help="show no progress, only warnings")
    importlib.import_module(f"mbrjax.cli.{name}").add_arguments(parser)
    return parser


def _dispatch(argv: list[str]) -> int:
    program = _Parser(prog="mbrjax", description="Minimum Bayes risk training of speech recognisers.")
    program.add_argument("--version", action="version", version=f"mbrjax {__version__}")
    commands = program.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    name = program.parse_args(argv[:1] or ["--help"]).command
    parser = command_parser(name)
    args, unknown = parser.parse_known_args(argv[1:])
    if unknown:  # argparse fills a list of files only from one unbroken run of them
        args, unknown = parser.parse_known_intermixed_args(argv[1:])
    if unknown:
        parser.error(_describe_unknown(unknown[0]))
    with process.logging_to_stderr(quiet=args.quiet), fallback_encoding(args.encoding):
        return importlib.import_module(f"mbrjax.cli.{name}").run(args) or 0


def _describe_unknown(argument: str) -> str:
    if not (argument.startswith("--") and "." in argument.partition("=")[0]):
        return f"unknown argument {argument}"
    from mbrjax.recipes.work.config import KEYS, suggest_key

    key = argument[2:].partition("=")[0]
    return f"--{key} does not apply here" if key in KEYS else f"--{key} is not a setting; {suggest_key(key)}"
