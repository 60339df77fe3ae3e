"""Time mbrjax beside Kaldi, and at scale. Figures are printed, and gathered in OUT/benchmark.json.

OUT is the folder of a finished `mbrjax run` with the same settings, whose stages are reused.
"""

import argparse
import json
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import _bench_kaldi as kaldi
import _bench_kernels as kernels
import _bench_scale as scale
import _bench_speed as speed
from _common import make_parser
from _timing import Row, Rows

from mbrjax.cli.process import use_one_blas_thread
from mbrjax.errors import InputError
from mbrjax.formats.native import write_json

Section = Callable[[argparse.Namespace], Rows]
QUICK: dict[str, Section] = {
    "kaldi": kaldi.measure,
    "pass": speed.passes,
    "train": speed.train_command,
    "start": speed.start_up,
    "kernels": kernels.measure,
    "run": speed.whole_run,
}
SLOW: dict[str, Section] = {
    "beam": speed.wide_beam,
    "thesis": scale.thesis_size,
    "vocabulary": scale.large_vocabulary,
    **{f"x{times}": partial(scale.repeated, times=times) for times in (1, 10, 20)},
}
SECTIONS = QUICK | SLOW
NEED_BENCH = {"kaldi", "pass", "train", "kernels"}


def parse_arguments() -> argparse.Namespace:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--sections", nargs="+", choices=SECTIONS, default=[*QUICK], help="default: the first six"
    )
    parser.add_argument(
        "--bench", type=Path, metavar="DIR", help="final.mdl, feats.ark, ali.ark, denlats.ark.gz"
    )
    parser.add_argument("--kaldi", type=Path, metavar="DIR", help="Kaldi's programs, or its src folder")
    parser.add_argument("--words", type=int, default=50_000, help="of the generated lexicon")
    parser.add_argument("--tokens", type=int, default=2_000_000, help="of the generated trigram's text")
    args = parser.parse_args()
    if not args.bench and (needy := NEED_BENCH.intersection(args.sections)):
        parser.error(f"--bench is needed for: {' '.join(sorted(needy))}")
    return args


def describe(name: str, row: Row) -> str:
    """Return a row's line: the times in columns, and then whatever else it has."""

    def show(value: object) -> str:
        if isinstance(value, dict):
            return f"({', '.join(f'{key} {show(each)}' for key, each in value.items())})"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    rest = dict(row)
    columns = "".join(f"{show(rest.pop(key, '')):>9}" for key in ("cpu_s", "wall_s", "peak_mb"))
    return f"{name:<46}{columns}  {show(rest)[1:-1]}"


def plot(rows: Rows, path: Path) -> None:
    import matplotlib.figure

    compared = {name: row for name, row in rows.items() if "times_faster" in row}
    figure = matplotlib.figure.Figure((8, 1.5 + 0.35 * len(compared)), layout="constrained")
    axes = figure.subplots()
    for key, style, label in (("times_faster", "C0o", "measured"), ("target", "k|", "target")):
        axes.plot([row[key] for row in compared.values()], list(compared), style, markersize=9, label=label)
    axes.set(xscale="log", xlim=(1, 100), xlabel="Kaldi's CPU time over ours")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path)


def main() -> None:
    args = parse_arguments()
    use_one_blas_thread()
    path = args.out / "benchmark.json"
    rows: Rows = json.loads(path.read_bytes()) if path.exists() else {}
    print(f"{'':<46}{'CPU s':>9}{'wall s':>9}{'peak MB':>9}")
    for section in sorted(args.sections, key=list(SECTIONS).index):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
            found = fresh_process.submit(SECTIONS[section], args).result()
        load = {"load": round(os.getloadavg()[0], 1)}  # above the number of cores, wall times mean nothing
        rows = kaldi.compared(rows | {name: row | load for name, row in found.items()})
        print("\n".join(describe(name, rows[name]) for name in found), flush=True)
        write_json(path, rows)
    plot(rows, path.with_suffix(".png"))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"benchmark: {error}")
