"""mbrjax adapt: each speaker's transforms, for a model of Kaldi's, HTK's or ours."""

import argparse
from dataclasses import asdict, fields, replace
from pathlib import Path

from mbrjax.cli.flags import (
    SEARCH_FILES,
    add_language,
    add_model,
    add_speech,
    add_system_files,
    read_system_files,
)
from mbrjax.cli.options import add_settings, given_settings, read_settings
from mbrjax.cli.output import show, show_skipped
from mbrjax.errors import InputError
from mbrjax.recipes.run.report import ORACLE
from mbrjax.settings.search import SearchSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_speech(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a run in it is resumed")
    parser.add_argument("--speaker", metavar="NAME", help="take all the speech to be this one speaker's")
    parser.add_argument("--unsupervised", action="store_true", help="use transcripts only to count errors")
    add_language(parser)
    parser.add_argument("--write-models", action="store_true", help="also each speaker's adapted model")
    add_system_files(parser, *(name for name in SEARCH_FILES if name != "transforms"))
    add_settings(parser, ["adapt", "data"])
    add_settings(parser, ["search"], config_file=False, defaults="the model's")


def run(args: argparse.Namespace) -> None:
    config, given = read_settings(args), given_settings(args)
    if config.adapt.method == "none":
        if "adapt.method" in given:
            raise InputError("--adapt.method none leaves nothing to do")
        config = replace(config, adapt=replace(config.adapt, method="mllr"))
    search = {
        key: value
        for key, value in asdict(config.search).items()
        if f"search.{key}" in given or value != getattr(SearchSettings, key)
    }

    from mbrjax.recipes.given.adapt import Request, adapt_model

    request = Request(**{field.name: getattr(args, field.name) for field in fields(Request)})
    results = adapt_model(request, replace(read_system_files(args), transcripts=None), config, search)
    for speaker, line in results["adaptation"].items():
        show(f"{speaker}: {line}")
    show_skipped(results["skipped"])
    if count := results["supervised"]:
        print(f"The transcripts of {count} utterances were used; --unsupervised does without them.")
    if system := results.get("systems", {}).get("adapted"):
        print(f"WER {system['wer']:.2f}% of {system['words']} words." + f" {ORACLE}" * system["oracle"])
    show(f"The transforms are in {args.out}; give that to `mbrjax decode --transforms`")
