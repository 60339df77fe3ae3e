"""mbrjax info: say what a file is, and count what it holds."""

import argparse
import json
from pathlib import Path

from mbrjax.cli.numbers import positive
from mbrjax.cli.output import show

SHOWN_PATHS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="any supported file, or a model's folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--words", type=Path, metavar="FILE", help="to spell Kaldi's lattices; default: words.txt"
    )
    parser.add_argument(
        "--acoustic-scale", type=positive, metavar="X", help="of best paths; default: SLF's, or 0.1"
    )


def run(args: argparse.Namespace) -> None:
    from mbrjax.recipes.tools.info import describe

    facts = describe(args.file, args.words, args.acoustic_scale)
    if args.json:
        print(json.dumps(facts))
        return
    paths = facts.pop("best_paths", [])
    facts |= facts.pop("settings", {})
    for key, value in facts.items():
        show(f"{key.replace('_', ' ')}: {value}")
    for words in paths[:SHOWN_PATHS]:
        show(f"best path: {' '.join(words)}")
    if len(paths) > SHOWN_PATHS:
        print(f"and {len(paths) - SHOWN_PATHS} more, which --json gives")
