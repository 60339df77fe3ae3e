"""What commands print, and where they may write."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from mbrjax.cli.process import printable
from mbrjax.errors import InputError


def show(*lines: str) -> None:
    """Print lines that may hold users' text."""
    for line in lines:
        print(printable(line), flush=True)


def show_words(name: str, words: Iterable[str]) -> None:
    """Print a line of Kaldi's `text`. A tab ends a name that has spaces of its own."""
    parts = printable(name), printable(" ".join(words))
    print(*filter(None, parts), sep="\t" if " " in name else " ", flush=True)


def show_skipped(counts: Mapping[str, int]) -> None:
    show(*(f"Skipped utterances ({reason}): {count}." for reason, count in counts.items()))


def refuse_input(flag: str, out: Path | None, inputs: Iterable[Path | str | None]) -> None:
    """Stop before an output replaces one of the command's own inputs."""
    if out and out.resolve() in {Path(path).resolve() for path in inputs if path}:
        raise InputError(f"{out}: is also an input. Choose another {flag}.")
