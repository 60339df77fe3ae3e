"""mbrjax reestimate: one pass of embedded Baum-Welch over an HTK model, as HERest makes."""

import argparse
from pathlib import Path

from mbrjax.cli.flags import (
    add_system_files,
    read_system_files,
)
from mbrjax.cli.options import add_settings, read_settings
from mbrjax.cli.output import show, show_skipped
from mbrjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, metavar="FILE", help="an MMF, such as hmmdefs")
    parser.add_argument(
        "--features", nargs="+", required=True, metavar="FILE", help="files, lists or folders"
    )
    parser.add_argument(
        "--alignments", type=Path, required=True, metavar="FILE", help="an MLF of model names"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the new model")
    add_system_files(parser, "model_list", "feature_config")
    add_settings(parser, ["data"], config_file=False)


def run(args: argparse.Namespace) -> None:
    max_skipped = read_settings(args).data.max_skipped

    from mbrjax.formats.htk.mlf import read_mlf_levels
    from mbrjax.formats.htk.mmf_writer import write_mmf_as_read
    from mbrjax.formats.htk.system import HtkSystem
    from mbrjax.recipes.given.reestimate import Reestimation
    from mbrjax.recipes.models.systems import load_system
    from mbrjax.recipes.work.stages import check_skipped, open_output

    system = load_system(args.model, read_system_files(args))
    if not isinstance(system, HtkSystem):
        raise InputError(f"{args.model}: only HTK's models can be re-estimated")
    if args.out.resolve() == system.path.parent.resolve():
        raise InputError(f"{args.out}: the new model would replace {system.path}. Choose another --out.")
    features = system.features(args.features)
    labels = {name: levels[0] for name, levels in read_mlf_levels(args.alignments).items()}
    with open_output(args.out, (system.path.name, "macros"), command="reestimate"):
        sums = Reestimation(system.htk)
        sums.accumulate(features, labels)
        check_skipped(sums.skipped, len(features), max_skipped)
        write_mmf_as_read(args.out / system.path.name, sums.update())
    print(f"log-likelihood per frame: {sums.log_likelihood / sums.frames:.6f} over {sums.frames} frames")
    show_skipped({reason: len(names) for reason, names in sums.skipped.items()})
    show(f"The new model is {args.out / system.path.name}")
