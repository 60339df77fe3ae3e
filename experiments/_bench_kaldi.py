"""Kaldi's side of the benchmark: its programs timed now, if they are given, or else its recorded times."""

import argparse
import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from _timing import Rows, median, time_command, use_one_core

from mbrjax.errors import InputError

PASS, CHECKPOINTED, TRAIN = "pass and update", "pass, update and checkpoint", "mbrjax train, warm"
DECODING, LATTICES, ML, RUN = "decoding the test set", "training lattices", "ML training", "the whole run"
GZIP, KALDI_ITERATION = "gzip -6 of the features", "Kaldi: one MPE iteration"

# CPU seconds of Kaldi f4007661 on a 2-core AMD EPYC virtual machine, and how many times faster we aim to be.
# The last four are on librispeech-5h.
RECORDED_GZIP = 0.89
RECORDED = {
    PASS: (3.05, 30.0),
    CHECKPOINTED: (3.05, 15.0),
    TRAIN: (12.2, 2.5),
    DECODING: (490.0, 5.0),
    LATTICES: (909.0, 4.0),
    ML: (410.0, 3.0),
    RUN: (2490.0, 3.5),
}
PROGRAMS = (
    *("gmm-rescore-lattice", "lattice-to-mpe-post", "gmm-acc-stats2"),
    *("gmm-ismooth-stats", "gmm-est-gaussians-ebw", "gmm-est-weights-ebw"),
)
FILES = ("final.mdl", "feats.ark", "ali.ark", "denlats.ark.gz")
# An iteration of steps/train_mpe.sh, in the folder $1. Names are fixed, as Kaldi may take one for a command.
ITERATION = """
set -e -o pipefail
cd "$1"
gunzip -c < denlats.ark.gz |
  gmm-rescore-lattice final.mdl ark:- ark,s,cs:feats.ark ark:- |
  lattice-to-mpe-post --acoustic-scale=0.1 final.mdl ark,s,cs:ali.ark ark:- ark:- |
  gmm-acc-stats2 final.mdl ark,s,cs:feats.ark ark,s,cs:- num.acc den.acc
gmm-ismooth-stats --smooth-from-model=true --tau=400 final.mdl num.acc - |
  gmm-est-gaussians-ebw final.mdl - den.acc - |
  gmm-est-weights-ebw - num.acc den.acc new.mdl
"""


def measure(args: argparse.Namespace) -> Rows:
    use_one_core()
    gzip = ["gzip", "-6", "-c", args.bench.resolve() / "feats.ark"]
    rows = {GZIP: median([time_command(gzip) for _ in range(3)])}
    if args.kaldi:
        variables = {"PATH": _search_path(args.kaldi.resolve())}
        with TemporaryDirectory() as folder:
            for name in FILES:
                (Path(folder) / name).symlink_to(args.bench.resolve() / name)
            command = ["bash", "-c", ITERATION, "bash", folder]
            rows[KALDI_ITERATION] = median([time_command(command, variables) for _ in range(3)])
    for row in rows.values():
        del row["peak_mb"]  # a small child reports its parent's
    return rows


def _search_path(kaldi: Path) -> str:
    own = os.pathsep.join(map(str, [kaldi, *kaldi.glob("*bin"), *kaldi.glob("src/*bin")]))
    if missing := [program for program in PROGRAMS if not shutil.which(program, path=own)]:
        raise InputError(f"{kaldi}: found no {missing[0]} there")
    return own + os.pathsep + os.environ["PATH"]


def compared(rows: Rows) -> Rows:
    """Add Kaldi's times, scaled to this machine by its own iteration if that was timed, or else by gzip."""
    scale, basis = 1.0, "recorded"
    if KALDI_ITERATION in rows:
        scale, basis = rows[KALDI_ITERATION]["cpu_s"] / RECORDED[PASS][0], "scaled by its iteration here"
    elif GZIP in rows:
        scale, basis = rows[GZIP]["cpu_s"] / RECORDED_GZIP, "scaled by gzip"
    for name in RECORDED.keys() & rows.keys():
        seconds, target = scale * RECORDED[name][0], RECORDED[name][1]
        ratio = seconds / max(rows[name]["cpu_s"], 1e-3)
        rows[name] |= {"kaldi_s": seconds, "kaldi": basis, "times_faster": ratio, "target": target}
    return rows
