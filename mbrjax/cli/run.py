"""mbrjax run: from a corpus to an MBR-trained recogniser and its error rates."""

import argparse
from pathlib import Path
from typing import Any

from mbrjax.cli.flags import add_corpus_files
from mbrjax.cli.hosts import add_host_flags, joined_hosts
from mbrjax.cli.options import add_settings, read_settings
from mbrjax.cli.output import show
from mbrjax.recipes.run.report import format_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--corpus", type=Path, required=True, metavar="DIR", help="the corpus's folder")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a run in it is resumed")
    add_corpus_files(parser)
    parser.add_argument("--untranscribed", type=Path, metavar="DIR", help="more recordings, of any length")
    add_host_flags(parser)
    add_settings(parser)


def run(args: argparse.Namespace) -> None:
    config = read_settings(args)

    from mbrjax.recipes.corpus.corpus import load_corpus
    from mbrjax.recipes.corpus.untranscribed import add_untranscribed
    from mbrjax.recipes.run.run import run_recipe
    from mbrjax.recipes.work.stages import open_output

    with joined_hosts(args) as hosts:
        corpus = load_corpus(
            args.corpus,
            lexicon=args.lexicon,
            lm=args.lm,
            allow_pipes=args.allow_pipes,
            max_skipped=config.data.max_skipped,
        )
        if args.untranscribed:
            longest = config.unsupervised.max_seconds
            corpus = add_untranscribed(corpus, args.untranscribed, longest, allow_pipes=args.allow_pipes)
        with open_output(args.out, hosts=hosts) as stages:
            results = run_recipe(
                corpus, config, stages, args.out, title=f"mbrjax on {args.corpus.resolve().name}"
            )
    if hosts.is_first:
        print_results(results, args.out)


def print_results(results: dict[str, Any], out: Path) -> None:
    show("", *format_summary(results).split("\n"))
    show(f"The models, results.json and report.html are in {out}")
