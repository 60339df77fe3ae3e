"""`mbrjax lattice`: transcripts, error rates and confidences from stored lattices."""

import argparse
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mbrjax.cli.process import printable
from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write

if TYPE_CHECKING:
    from mbrjax.formats.lattices import Converter, SpeltLattice
    from mbrjax.recipes.lattice_tools import Hypotheses

logger = logging.getLogger(__name__)

ACTIONS = {
    "best": "each best path, in Kaldi's text format",
    "nbest": "the best distinct word sequences, as ID-1, ID-2, ...",
    "oracle": "the paths nearest to --reference, and their error rate",
    "rescore": "the best paths under --lm",
    "consensus": "the words of least expected error, as a CTM with confidences",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=ACTIONS, help="; ".join(f"{name}: {text}" for name, text in ACTIONS.items()))
    add("lattices", nargs="+", metavar="LATTICES", help="Kaldi archives, SLF files or mbrjax archives")
    add("--out", type=Path, metavar="FILE", help="write here instead of printing")
    add("--words", type=Path, metavar="FILE", help="Kaldi's words.txt, if it is not beside the lattices")
    add(
        "--model",
        type=Path,
        help="the model folder behind an mbrjax archive, or a Kaldi model to find word times",
    )
    add("--ignore", action="append", default=[], metavar="WORD", help="a filler, to be treated as silence")
    add(
        "--acoustic-scale",
        type=_positive,
        metavar="X",
        help="default: the SLF header's or the model's, or 0.1",
    )
    add("--word-penalty", type=_finite, metavar="X", help="taken off a path's log score for each word")
    add("--frame-shift", type=_positive, default=0.01, metavar="SECONDS", help="default: 0.01")
    add("--lm", type=Path, metavar="ARPA", help="rescore with this language model first")
    add("--old-lm", type=Path, metavar="ARPA", help="the one that made the lattices; Kaldi's need it")
    add("--beam", type=_positive, default=10.0, metavar="X", help="of rescored lattices (default: 10)")
    add("--write-slf", type=Path, metavar="DIR", help="also write each lattice, as rescored, to DIR/ID.slf")
    add("-n", type=int, default=10, metavar="N", help="nbest: how many (default: 10)")
    add("--scores", action="store_true", help="nbest: put each path's log score after its id")
    add("--reference", type=Path, metavar="FILE", help="oracle: Kaldi text, trn, MLF or CTM")


def _finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def _positive(text: str) -> float:
    if (number := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above 0")
    return number


def run(args: argparse.Namespace) -> None:
    if (args.action == "rescore" or args.old_lm) and not args.lm:
        raise InputError("rescoring needs the new language model: give it with --lm")
    if args.action == "oracle" and not args.reference:
        raise InputError("oracle needs the transcripts: give them with --reference")
    if args.n < 1:
        raise InputError("-n must be 1 or more")
    from mbrjax.recipes.lattice_tools import Hypotheses

    lattices, show = _read(args)
    lines = _lines(args, (Hypotheses.of(spelt, show) for spelt in lattices), show)
    if args.out:
        with atomic_write(args.out, "w") as file:
            file.writelines(f"{line}\n" for line in lines)
    else:
        for line in lines:
            print(printable(line))


def _read(args: argparse.Namespace) -> tuple[Iterable["SpeltLattice"], Callable[[str], str]]:
    """Return the lattices, scaled and rescored as asked, and how their words print."""
    from mbrjax.formats.arpa import read_arpa
    from mbrjax.formats.kaldi.alignment import word_lattice
    from mbrjax.formats.kaldi.symbols import read_symbols
    from mbrjax.formats.lattices import read_lattices
    from mbrjax.recipes.lattice_tools import Rescorer, printed_form, rescore_all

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
        from mbrjax.recipes.corpus import printed_words
        from mbrjax.recipes.recogniser import load_recogniser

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
    if args.lm:
        old = Rescorer(read_arpa(args.old_lm), show) if args.old_lm else None
        lattices = rescore_all(lattices, Rescorer(read_arpa(args.lm), show), old, args.beam)
    return _also_written(lattices, args.write_slf, args.frame_shift) if args.write_slf else lattices, show


def _also_written(
    lattices: Iterable["SpeltLattice"], folder: Path, period: float
) -> Iterator["SpeltLattice"]:
    from mbrjax.formats.htk.slf_writer import write_slf

    for spelt in lattices:
        name = re.sub(r"[/\\:%\0]", lambda found: f"%{ord(found[0]):02X}", spelt.id)  # an id is not a path
        path = folder / f"{name}.slf"
        write_slf(
            path,
            spelt.id,
            spelt.lattice,
            spelt.words,
            acoustic_scale=spelt.acoustic_scale,
            word_penalty=spelt.word_penalty,
            period=period,
        )
        yield spelt


def _lines(
    args: argparse.Namespace, lattices: Iterable["Hypotheses"], show: Callable[[str], str]
) -> Iterator[str]:
    from mbrjax.formats.ctm import ctm_lines

    if args.action == "oracle":
        yield from _oracle_lines(lattices, args.reference, show)
        return
    for each in lattices:
        if args.action == "consensus":
            yield from ctm_lines(each.consensus(args.frame_shift))
        elif args.action == "nbest":
            for rank, (words, score) in enumerate(each.nbest(args.n), 1):
                yield " ".join([f"{each.id}-{rank}", *([f"{score:.3f}"] if args.scores else []), *words])
        else:
            yield " ".join([each.id, *each.best()])


def _oracle_lines(lattices: Iterable["Hypotheses"], path: Path, show: Callable[[str], str]) -> Iterator[str]:
    from mbrjax.formats.transcripts import read_transcripts
    from mbrjax.recipes.score import plain_words, some_of, utterance_words
    from mbrjax.scoring.wer import ErrorCounts, count_errors

    references, total, unknown = utterance_words(read_transcripts(path)), ErrorCounts(), []
    count = len(references)
    for each in lattices:
        if each.id not in references:
            unknown.append(each.id)
            continue
        reference = [
            text
            for word in plain_words(references.pop(each.id), f"{path}: {each.id}")
            if (text := show(word))
        ]
        words = each.oracle(reference)
        total += count_errors(reference, words)
        yield " ".join([each.id, *words])
    if len(references) == count:
        raise InputError(f"{path}: has no transcript for any lattice, such as {some_of(unknown)}")
    if unknown:
        logger.warning("%s has no transcript for %s, left out", path, some_of(unknown))
    if references:
        logger.warning("there is no lattice for %s of %s, left out", some_of(list(references)), path)
    logger.info("oracle WER %.2f%% (%d errors in %d words)", total.wer, total.errors, total.words)
