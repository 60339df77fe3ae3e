"""Flags that say how stored lattices are spelt and scaled, for the commands that read them."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mbrjax.cli.numbers import finite, positive

if TYPE_CHECKING:
    from mbrjax.formats.lattices import Converter, SpeltLattice


def add_lattice_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading lattices").add_argument
    add("--words", type=Path, metavar="FILE", help="Kaldi's words.txt, if it is not beside the lattices")
    add(
        "--model",
        type=Path,
        help="the model folder behind an mbrjax archive, or a Kaldi model to find word times",
    )
    add("--ignore", action="append", default=[], metavar="WORD", help="a filler, to be treated as silence")
    add(
        "--acoustic-scale",
        type=positive,
        metavar="X",
        help="default: the SLF header's or the model's, or 0.1",
    )
    add("--word-penalty", type=finite, metavar="X", help="taken off a path's log score for each word")
    add("--frame-shift", type=positive, default=0.01, metavar="SECONDS", help="default: 0.01")


def read_given_lattices(args: argparse.Namespace) -> tuple[Iterable["SpeltLattice"], Callable[[str], str]]:
    """Return the lattices, scaled as asked, and how their words print."""
    from mbrjax.formats.kaldi.alignment import word_lattice
    from mbrjax.formats.kaldi.symbols import read_symbols
    from mbrjax.formats.lattices import read_lattices
    from mbrjax.recipes.tools.lattice_tools import printed_form

    symbols, outputs = read_symbols(args.words) if args.words else None, {}
    scales: dict[str, Any] = {}
    convert: Converter = word_lattice
    if args.model and not args.model.is_dir():
        from mbrjax.formats.kaldi.system import KaldiSystem
        from mbrjax.formats.system import SystemFiles

        system = KaldiSystem(args.model, SystemFiles(words=args.words))
        symbols, convert = (
            {number: word for word, number in system.word_ids.items()} or None,
            system.mark_lattice,
        )
    elif args.model:
        from mbrjax.recipes.corpus.words import printed_words
        from mbrjax.recipes.models.recogniser import load_recogniser

        recogniser = load_recogniser(args.model)
        symbols, search = dict(enumerate(recogniser.lexicon.words)), recogniser.search
        outputs = {
            word: "".join(printed_words(recogniser.lexicon, [index])) for index, word in symbols.items()
        }
        scales = {"acoustic_scale": 1 / search.lm_weight, "word_penalty": search.word_penalty}
    outputs |= dict.fromkeys(args.ignore, "")
    scales |= {
        name: vars(args)[name] for name in ("acoustic_scale", "word_penalty") if vars(args)[name] is not None
    }

    def show(word: str) -> str:
        return outputs[word] if word in outputs else printed_form(word)

    stored = read_lattices(args.lattices, symbols, args.frame_shift, convert)
    lattices: Iterable[SpeltLattice] = (replace(spelt, **scales) for spelt in stored)
    return lattices, show
