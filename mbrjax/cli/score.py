"""`mbrjax score`: count word errors, and compare two systems."""

import argparse
import json
from pathlib import Path
from typing import Any

from mbrjax.cli.process import printable
from mbrjax.formats.transcripts import KINDS, read_transcripts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", metavar="REF", type=Path, help="Kaldi text, trn, MLF, STM or CTM")
    parser.add_argument("hypothesis", metavar="HYP", type=Path, help="Kaldi text, trn, MLF or CTM")
    parser.add_argument("second", metavar="HYP2", type=Path, nargs="?", help="another system, to compare")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--rules",
        choices=("kaldi", "sclite"),
        help="kaldi: fewest errors, and case matters (the default if REF is Kaldi text); "
        "sclite: NIST's costs and alternatives, and case is ignored",
    )
    parser.add_argument(
        "--present",
        action="store_true",
        help="leave out utterances with no hypothesis, or they count as deleted",
    )
    parser.add_argument("--ref-format", choices=KINDS, help="if it is not to be found from the content")
    parser.add_argument("--hyp-format", choices=KINDS, help="likewise")


def run(args: argparse.Namespace) -> None:
    from mbrjax.recipes.tools.score import score_transcripts

    reference = read_transcripts(args.reference, args.ref_format)
    hypotheses = [read_transcripts(path, args.hyp_format) for path in (args.hypothesis, args.second) if path]
    result = score_transcripts(reference, hypotheses, rules=args.rules, present=args.present)
    if args.json:
        print(json.dumps(result, indent=2))
        return
    print(_describe(result))
    if args.second:
        print(_describe(result["second"]))
        print(_compare(result))


def _describe(system: dict[str, Any]) -> str:
    counts = "{substitutions} substitutions, {deletions} deletions, {insertions} insertions"
    return printable(
        ("{hypotheses}: WER {wer:.2f}% ({errors} errors in {words} words: " + counts + ")").format(**system)
    )


def _compare(result: dict[str, Any]) -> str:
    test, lines = result["mapsswe"], []
    if result["interval"]:
        lines.append(
            "Change: {change:+.2f} points (95% interval {low:+.2f} to {high:+.2f})".format(
                **result["interval"]
            )
        )
    better = "second" if test["z"] > 0 else "first"
    verdict = f"the {better} is better" if test["significant"] else "no significant difference"
    lines.append(
        "MAPSSWE: z = {z:.3f}, p = {p:.3g} over {segments} segments: ".format(**test) + f"{verdict} at 95%"
    )
    return "\n".join(lines)
