"""`mbrjax interpolate`: one recogniser from acoustic models of several sources of speech."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mbrjax.cli.flags import add_pipes
from mbrjax.cli.numbers import number_list
from mbrjax.cli.options import add_settings
from mbrjax.cli.output import show
from mbrjax.errors import InputError
from mbrjax.recipes.work.config import load_section

if TYPE_CHECKING:
    from mbrjax.recipes.given.interpolate import AlignedSpeech
    from mbrjax.recipes.models.recogniser import Recogniser
    from mbrjax.recipes.work.stages import Stages

METHODS = {
    "mixture": "each state has every model's Gaussians",
    "on-the-fly": "decode finds each speaker's weights",
    "select": "decode picks one model for each speaker",
    "data-weighting": "retrain, with each source's frames weighted",
    "data-shares": "the same, but a weight is the source's share of the data",
}
SYSTEM = "interpolated"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models", nargs="+", type=Path, metavar="MODEL", help="folders that share a tree, or one pooled model"
    )
    add("--out", type=Path, required=True, metavar="DIR", help=f"the model is DIR/{SYSTEM}")
    add(
        "--sources",
        nargs="+",
        type=Path,
        metavar="DIR",
        help="speech to adapt the pooled model to, each in turn",
    )
    grouping = parser.add_mutually_exclusive_group().add_argument
    grouping("--groups", type=Path, metavar="FILE", help="split the sources by a table such as spk2gender")
    grouping("--by-speaker", action="store_true", help="make each speaker a source")
    add("--method", choices=METHODS, default="mixture", help="; ".join(map(": ".join, METHODS.items())))
    choice = parser.add_mutually_exclusive_group().add_argument
    choice("--target", type=Path, metavar="DIR", help="speech, transcribed or not, to find the weights on")
    choice("--weights", type=number_list, metavar="X,X", help="in the sources' order; default: equal")
    add(
        "--reduce", action="store_true", help="bring each state's mixture down to its size in the first model"
    )
    add_pipes(parser)
    add_settings(parser, ["components", "reduction", "data"], config_file=False)


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    settings, reduction = load_section("components", vars(args)), load_section("reduction", vars(args))

    from mbrjax.formats.files import atomic_directory
    from mbrjax.formats.native import write_json
    from mbrjax.recipes.given.components import save_components
    from mbrjax.recipes.given.interpolate import Sources
    from mbrjax.recipes.models.recogniser import save_recogniser
    from mbrjax.recipes.run.results import stage_results
    from mbrjax.recipes.work.stages import open_output

    sources = Sources.load(args.models)
    with open_output(args.out, outputs=(SYSTEM, "stages"), command="interpolate") as stages:
        if args.sources:
            sources = Sources.train(sources.base, _read_sources(args, stages, sources.base), settings)
        target = _read_speech(args, stages, sources.base, args.target) if args.target else None
        weights = sources.weights(args.weights, target)
        recogniser, components = sources.combine(
            args.method, weights, reduction if args.reduce else None, settings.passes
        )
        sizes = {"states": recogniser.model.gmm.num_states, "gaussians": recogniser.model.gmm.num_gaussians}
        results = {
            "method": args.method,
            "sources": sources.names,
            "weights": None if components else weights.tolist(),
        }
        with atomic_directory(args.out / SYSTEM) as folder:
            save_recogniser(folder, recogniser)
            write_json(folder / "interpolation.json", results | sizes | stage_results(stages))
            if components:
                save_components(folder, components)
    for name, weight in zip(sources.names, weights, strict=True):
        show(f"source {name}" if components else f"weight {weight:.6f} {name}")
    show(f"The model, of {sizes['gaussians']} Gaussians, is in {args.out / SYSTEM}")


def _check_flags(args: argparse.Namespace) -> None:
    retrains, tunes_reduction = (
        args.method.startswith("data"),
        any(key.startswith("reduction.") for key in vars(args)),
    )
    faults = {
        "--sources takes one model, the pooled one": args.sources and len(args.models) > 1,
        "give two models or more, or one with --sources": not args.sources and len(args.models) < 2,
        "--groups and --by-speaker split --sources": (args.groups or args.by_speaker) and not args.sources,
        f"{args.method} needs the speech of the --sources": retrains and not args.sources,
        f"{args.method} makes no larger model, so --reduce does not apply": args.reduce
        and (retrains or args.method == "select"),
        f"{args.method} takes neither --weights nor --target": args.method in ("on-the-fly", "select")
        and (args.weights or args.target),
        "the reduction settings need --reduce": tunes_reduction and not args.reduce,
        f"{args.out / SYSTEM} is an input. Choose another --out.": (args.out / SYSTEM).resolve()
        in map(Path.resolve, args.models),
    }
    if message := next((message for message, applies in faults.items() if applies), None):
        raise InputError(message)


def _read_sources(
    args: argparse.Namespace, stages: "Stages", pooled: "Recogniser"
) -> dict[str, "AlignedSpeech"]:
    from mbrjax.formats.text import read_table

    groups, sources = read_table(args.groups) if args.groups else None, {}
    for path in args.sources:
        speech = _read_speech(args, stages, pooled, path)
        parts = speech.grouped(groups) if args.groups or args.by_speaker else {"": speech}
        for name, part in parts.items():
            sources[name if name and len(args.sources) == 1 else f"{path} {name}".strip()] = part
    return sources


def _read_speech(
    args: argparse.Namespace, stages: "Stages", base: "Recogniser", path: Path
) -> "AlignedSpeech":
    from mbrjax.recipes.corpus.corpus import load_utterances
    from mbrjax.recipes.given.interpolate import align_speech
    from mbrjax.recipes.run.normalise import hear
    from mbrjax.recipes.run.pipeline import Pipeline

    utterances = load_utterances(path, lexicon=base.lexicon, allow_pipes=args.allow_pipes, training=True)
    pipeline = Pipeline(stages, base.lexicon, load_section("data", vars(args)))
    return align_speech(pipeline, base, hear(pipeline, base, utterances))
