"""`mbrjax check`: list every problem of a corpus at once."""

import argparse
import json
from pathlib import Path

from mbrjax.cli.flags import add_corpus_files
from mbrjax.cli.output import show
from mbrjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="the corpus's folder")
    parser.add_argument("--corpus", type=Path, metavar="DIR", help="the same, as `run` takes it")
    add_corpus_files(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with every unknown word")


def run(args: argparse.Namespace) -> int:
    """Return 1 if a run would stop, or would have to skip any utterance."""
    if (args.folder is None) == (args.corpus is None):
        raise InputError("give one corpus, as DIR or as --corpus DIR")

    from mbrjax.recipes.corpus.check import count_unknown
    from mbrjax.recipes.corpus.corpus import inspect_corpus

    corpus, findings = inspect_corpus(
        args.folder or args.corpus, lexicon=args.lexicon, lm=args.lm, allow_pipes=args.allow_pipes
    )
    sets = (
        {
            name: {
                "utterances": len(utterances),
                "speakers": len({each.speaker for each in utterances}),
                "words": sum(len(each.words or ()) for each in utterances),
                "hours": round(sum(corpus.seconds[each.id] for each in utterances) / 3600, 3),
            }
            for name, utterances in (("train", corpus.train), ("test", corpus.test))
        }
        if corpus
        else {}
    )
    if args.json:
        unknown = count_unknown(corpus.train + corpus.test, corpus.lexicon).most_common() if corpus else []
        print(json.dumps({**sets, **vars(findings), "unknown_words": dict(unknown)}, indent=2))
    else:
        lines = [
            f"{name}: "
            + ", ".join(f"{n} {what.removesuffix('s') if n == 1 else what}" for what, n in facts.items())
            for name, facts in sets.items()
        ]
        lines += [f"warning: {warning}" for warning in findings.warnings]
        for reason, details in findings.skipped.items():
            lines.append(f"skipped, {reason} ({len(details)}):")
            lines += [f"  {key}  {detail}".rstrip() for key, detail in details.items()]
        lines += [f"error: {error}" for error in findings.errors]
        skipped = sum(map(len, findings.skipped.values()))
        lines.append(
            f"errors: {len(findings.errors)}, skipped: {skipped}, warnings: {len(findings.warnings)}"
        )
        show(*lines)
    return int(bool(findings.errors or findings.skipped))
