"""`mbrjax lattice`: transcripts, error rates and confidences from stored lattices."""

import argparse
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mbrjax.cli.lattice_flags import add_lattice_flags, read_given_lattices
from mbrjax.cli.numbers import number_list, positive, whole
from mbrjax.cli.output import refuse_input
from mbrjax.cli.process import printable
from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write

if TYPE_CHECKING:
    from mbrjax.formats.lattices import SpeltLattice
    from mbrjax.recipes.tools.lattice_tools import Hypotheses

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
    add_lattice_flags(parser)
    add(
        "--lm",
        type=Path,
        action="append",
        help="rescore with this model first, ARPA or neural; repeat to mix",
    )
    add("--lm-weights", type=number_list, metavar="X,X", help="of the models mixed (default: equal)")
    add("--old-lm", type=Path, metavar="ARPA", help="the one that made the lattices; Kaldi's need it")
    add("--beam", type=positive, default=10.0, metavar="X", help="of rescored lattices (default: 10)")
    add("--write-slf", type=Path, metavar="DIR", help="also write each lattice, as rescored, to DIR/ID.lat")
    add("-n", type=whole, default=10, metavar="N", help="nbest: how many (default: 10)")
    add("--scores", action="store_true", help="nbest: put each path's log score after its id")
    add("--reference", type=Path, metavar="FILE", help="oracle: Kaldi text, trn, MLF or CTM")


def run(args: argparse.Namespace) -> None:
    if (args.action == "rescore" or args.old_lm or args.lm_weights) and not args.lm:
        raise InputError("rescoring needs the new language model: give it with --lm")
    if args.action == "oracle" and not args.reference:
        raise InputError("oracle needs the transcripts: give them with --reference")
    refuse_input(
        "--out", args.out, (*args.lattices, *(args.lm or ()), args.old_lm, args.reference, args.words)
    )

    from mbrjax.formats.lattices import refuse_replacing
    from mbrjax.recipes.tools.lattice_tools import Hypotheses

    if args.write_slf:
        refuse_replacing(args.lattices, args.write_slf)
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
    from mbrjax.language.mixture import Mixture
    from mbrjax.language.ngram import NgramModel
    from mbrjax.recipes.tools.language_models import read_language_model
    from mbrjax.recipes.tools.lattice_tools import Rescorer, rescore_all

    lattices, show = read_given_lattices(args)
    if args.lm:
        old = Rescorer(read_arpa(args.old_lm), show) if args.old_lm else None
        first, *others = models = [read_language_model(path) for path in args.lm]
        new = (
            first
            if isinstance(first, NgramModel) and not (others or args.lm_weights)
            else Mixture(models, args.lm_weights)
        )
        lattices = rescore_all(lattices, Rescorer(new, show), old, args.beam)
    return _also_written(lattices, args.write_slf, args.frame_shift) if args.write_slf else lattices, show


def _also_written(
    lattices: Iterable["SpeltLattice"], folder: Path, period: float
) -> Iterator["SpeltLattice"]:
    from mbrjax.formats.htk.slf_writer import slf_path, write_slf

    for spelt in lattices:
        write_slf(
            slf_path(folder, spelt.id),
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
    from mbrjax.recipes.tools.score import plain_words, some_of, utterance_words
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
