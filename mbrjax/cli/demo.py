"""mbrjax demo: the stages of `run`, on speech that is synthesised on the spot."""

import argparse
import logging
from pathlib import Path

from mbrjax.cli.options import add_settings, given_settings
from mbrjax.recipes.work.config import load_config

SYNTHETIC = "The speech is synthetic and the model is kept small: these figures only show the stages at work."
SETTINGS = {
    "ml.gaussians": 200,
    "ml.trees": 1,
    "ml.monophone_iterations": 8,
    "tuning.share": 0.18,
    "tuning.max_iterations": 4,
}

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("mbrjax-demo"), metavar="DIR", help="default %(default)s"
    )
    add_settings(parser, config_file=False)


def run(args: argparse.Namespace) -> None:
    config = load_config(None, SETTINGS | given_settings(args))

    from mbrjax.cli.run import print_results
    from mbrjax.formats.files import atomic_directory
    from mbrjax.recipes.corpus.corpus import load_corpus
    from mbrjax.recipes.corpus.synthesis import write_demo_corpus
    from mbrjax.recipes.run.run import run_recipe
    from mbrjax.recipes.work.stages import OUTPUTS, open_output

    with open_output(args.out, (*OUTPUTS, "corpus")) as stages:
        if not (args.out / "corpus").exists():
            logger.info("writing a synthetic corpus to %s", args.out / "corpus")
            with atomic_directory(args.out / "corpus") as folder:
                write_demo_corpus(folder, train_speakers=24, test_speakers=10)
        corpus = load_corpus(args.out / "corpus")
        results = run_recipe(corpus, config, stages, args.out, title="mbrjax demo", notes=[SYNTHETIC])
    print_results(results, args.out)
