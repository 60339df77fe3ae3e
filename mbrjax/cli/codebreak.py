"""mbrjax codebreak: train classifiers for the pairs of words that a model confuses, and decode with them."""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mbrjax.cli.flags import add_pipes
from mbrjax.cli.options import add_settings, given_changes, given_settings, read_settings
from mbrjax.cli.output import show, show_words
from mbrjax.errors import InputError

if TYPE_CHECKING:
    from mbrjax.recipes.models.recogniser import Recogniser
    from mbrjax.recipes.run.pipeline import Pipeline, Speech
    from mbrjax.recipes.work.config import Config

VOTING = ("codebreak.vote", "codebreak.weight", "codebreak.threshold")  # all that `apply` can change


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=("train", "apply"), help="train: store classifiers; apply: print revised words")
    add("--model", type=Path, required=True, metavar="DIR", help="such as exp/mbr")
    add("--corpus", type=Path, required=True, metavar="PATH", help="a corpus, one set, or one audio file")
    add(
        "--target", type=Path, metavar="PATH", help="train: find the pairs in this speech, transcribed or not"
    )
    add("--out", type=Path, metavar="DIR", help="train: a new model folder; default: add to --model")
    add("--report", type=Path, metavar="FILE", help="apply: write diagnostics as JSON; needs transcripts")
    add("--config", type=Path, metavar="FILE", help="train: a TOML file of settings")
    add_pipes(parser)
    add_settings(parser, ["codebreak", "data"], config_file=False)


def run(args: argparse.Namespace) -> None:
    config, is_training = read_settings(args), args.action == "train"
    misplaced = [
        name for name in (["report"] if is_training else ["target", "out", "config"]) if vars(args)[name]
    ]
    misplaced += [key for key in given_settings(args) if not is_training and key not in VOTING]
    if misplaced:
        raise InputError(f"--{misplaced[0]} does not apply to codebreak {args.action}")
    if args.out and args.out.exists() and not (args.out.is_dir() and not any(args.out.iterdir())):
        raise InputError(f"{args.out}: is already there; --out makes a new model folder")
    if is_training and config.codebreak.pinched_mmi and not args.out:
        raise InputError("codebreak.pinched_mmi changes the first pass's model, so it needs --out")

    from mbrjax.recipes.corpus.corpus import load_utterances
    from mbrjax.recipes.models.recogniser import load_recogniser
    from mbrjax.recipes.run.normalise import hear
    from mbrjax.recipes.run.pipeline import Pipeline
    from mbrjax.recipes.work.stages import Stages

    recogniser = load_recogniser(args.model)
    with tempfile.TemporaryDirectory(prefix="mbrjax-") as folder:
        pipeline = Pipeline(Stages(Path(folder)), recogniser.lexicon, config.data)

        def read(path: Path, training: bool) -> "Speech":
            utterances = load_utterances(
                path, lexicon=recogniser.lexicon, allow_pipes=args.allow_pipes, training=training
            )
            if (training or args.report) and (bare := [each.id for each in utterances if each.words is None]):
                raise InputError(f"{path}: {len(bare)} utterances have no transcript, such as {bare[0]!r}")
            return hear(pipeline, recogniser, utterances)

        (_train if is_training else _apply)(args, config, pipeline, recogniser, read)


Read = Callable[[Path, bool], "Speech"]


def _train(
    args: argparse.Namespace, config: "Config", pipeline: "Pipeline", recogniser: "Recogniser", read: Read
) -> None:
    from mbrjax.formats.files import atomic_directory
    from mbrjax.recipes.models.recogniser import save_recogniser
    from mbrjax.recipes.run.code_breaking import train_second_pass
    from mbrjax.recipes.training.code_breaker import save_code_breaker

    speech, target = read(args.corpus, True), args.target and read(args.target, False)
    recogniser, breaker = train_second_pass(pipeline, recogniser, speech, config, target)
    if not breaker.classifiers:
        raise InputError(
            f"{args.target or args.corpus}: no pair with examples of both words is confused "
            f"{config.codebreak.min_count} times. Lower codebreak.min_count, or give more speech."
        )
    if args.out:
        with atomic_directory(args.out) as folder:
            save_recogniser(folder, recogniser)
            save_code_breaker(folder, breaker, recogniser)
    else:
        save_code_breaker(args.model, breaker, recogniser)
    for each in breaker.classifiers:
        name = "/".join(recogniser.lexicon.words[word] for word in each.pair)
        show(f"{name}: {each.examples} examples, {len(each.machine.weight)} support vectors")
    show(f"The classifiers are in {args.out or args.model}")


def _apply(
    args: argparse.Namespace, config: "Config", pipeline: "Pipeline", recogniser: "Recogniser", read: Read
) -> None:
    from mbrjax.formats.native import FORMAT_VERSION, write_json
    from mbrjax.recipes.corpus.words import printed_words
    from mbrjax.recipes.run.code_breaking import revise
    from mbrjax.recipes.training.code_breaker import load_code_breaker, voted_words
    from mbrjax.recipes.training.code_diagnostics import Diagnostics

    breaker = load_code_breaker(args.model, recogniser)
    breaker = replace(breaker, settings=replace(breaker.settings, **given_changes(args, "codebreak")))
    speech, diagnostics = read(args.corpus, False), args.report and Diagnostics()
    revised = revise(pipeline, recogniser, breaker, speech, diagnostics)
    for name in speech.ids:
        words = voted_words(*revised[name], breaker.settings) if name in revised else []
        show_words(name, printed_words(recogniser.lexicon, words))
    if diagnostics:
        write_json(args.report, {"version": FORMAT_VERSION} | diagnostics.as_dict())
