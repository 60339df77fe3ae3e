"""mbrjax train: MBR-train a model of Kaldi's, HTK's or ours on given features, lattices and alignments."""

import argparse
from pathlib import Path

from mbrjax.cli.flags import (
    add_system_files,
    read_system_files,
)
from mbrjax.cli.hosts import add_host_flags, joined_hosts
from mbrjax.cli.options import add_settings, read_settings
from mbrjax.cli.output import show, show_skipped

SOURCES = {
    "features": "finished features; for Kaldi also raw ones, or a data directory",
    "lattices": "the competing hypotheses; --mbr.criterion fd needs none",
    "alignments": "the references",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, metavar="FILE", help="Kaldi's, HTK's or ours")
    for name, text in SOURCES.items():
        required = name != "lattices"
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", required=required, metavar="FILE", help=text
        )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a run in it is resumed")
    add_system_files(parser)
    add_host_flags(parser)
    add_settings(parser, ["data", "mbr", "fd"])


def run(args: argparse.Namespace) -> None:
    config = read_settings(args)

    from mbrjax.recipes.given.examples import Sources
    from mbrjax.recipes.given.train import train_model

    sources = Sources(args.features, args.lattices or (), args.alignments)
    with joined_hosts(args) as hosts:
        results = train_model(args.model, sources, read_system_files(args), config, args.out, hosts)
    if not hosts.is_first:
        return
    print("risk per frame:", " -> ".join(f"{risk:.6f}" for risk in results["risk"]))
    show_skipped(results["skipped"])
    show(f"The new model is {args.out / results['model']}")
