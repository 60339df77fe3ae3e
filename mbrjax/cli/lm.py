"""`mbrjax lm`: estimate, interpolate and score language models."""

import argparse
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from mbrjax.cli.lattice_flags import add_lattice_flags, read_given_lattices
from mbrjax.cli.numbers import number_list, whole
from mbrjax.cli.options import add_settings
from mbrjax.cli.output import refuse_input, show
from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write
from mbrjax.limits import MAX_NGRAM_ORDER
from mbrjax.recipes.work.config import load_section

if TYPE_CHECKING:
    from mbrjax.language.counts import Counts
    from mbrjax.language.mixture import Mixture

ACTIONS = {
    "estimate": "a Kneser-Ney model of texts and --lattices, as ARPA",
    "neural": "train a neural model on them, or --adapt one",
    "interpolate": "find models' weights, and merge ARPA models into one",
    "score": "the perplexity of --text under a model or a mixture",
    "vocabulary": "the --size words that texts and --dev make likeliest",
}
# For each action, the flags that it needs and then those that it may have.
FLAGS = {
    "estimate": (["out"], ["lattices", "order", "vocabulary"]),
    "neural": (["out"], ["lattices", "order", "vocabulary", "adapt", "dev"]),
    "interpolate": ([], ["out", "dev", "weights"]),
    "score": (["text"], ["dev", "weights"]),
    "vocabulary": (["out", "dev", "size"], []),
}
SECTIONS = {"counts": ("estimate", "neural"), "neural": ("neural",)}  # and the actions that read each
NGRAM_ORDER, NEURAL_ORDER = 3, 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=ACTIONS, help="; ".join(f"{name}: {text}" for name, text in ACTIONS.items()))
    add("files", nargs="*", type=Path, metavar="FILE", help="texts; to interpolate or score, models")
    add("--out", type=Path, metavar="FILE", help="the model or the word list to write")
    add("--lattices", nargs="+", metavar="FILE", help="count in these too: Kaldi's, SLF or mbrjax archives")
    add("--ids", action="store_true", help="each line of every text begins with an utterance's id")
    add("--order", type=whole, metavar="N", help=f"default: {NGRAM_ORDER}, or {NEURAL_ORDER} if neural")
    add("--vocabulary", type=Path, metavar="FILE", help="a word list or lexicon; default: the words counted")
    add("--adapt", type=Path, metavar="FILE", help="a neural model to go on from, with its embedding frozen")
    add("--text", type=Path, metavar="FILE", help="the text to score")
    add("--size", type=whole, metavar="N", help="of the vocabulary to choose")
    add("--json", action="store_true", help="print the results as JSON")
    choice = parser.add_mutually_exclusive_group().add_argument
    choice("--dev", type=Path, metavar="FILE", help="held-out text, to choose weights or the best pass on")
    choice("--weights", type=number_list, metavar="X,X", help="one for each model, summing to 1")
    add_lattice_flags(parser)
    add_settings(parser, SECTIONS, config_file=False)


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    actions = {"estimate": _estimate, "neural": _train_neural, "vocabulary": _choose_vocabulary}
    results = actions.get(args.action, _mix)(args)
    if args.json:
        print(json.dumps(results))
        return
    for key, value in results.items():
        if key == "weights":
            for weight, path in zip(value, args.files, strict=True):
                show(f"weight {weight:.6f} {path}")
        else:
            print(key.replace("_", " "), *(value if isinstance(value, list) else [value]))


def _check_flags(args: argparse.Namespace) -> None:
    needed, allowed = FLAGS[args.action]
    for flag in dict.fromkeys(chain.from_iterable(chain(*FLAGS.values()))):
        if vars(args)[flag] is None and flag in needed:
            raise InputError(f"{args.action} needs --{flag}")
        if vars(args)[flag] is not None and flag not in needed + allowed:
            raise InputError(f"--{flag} does not apply to {args.action}")
    for flag in vars(args):
        if "." in flag and args.action not in SECTIONS[flag.partition(".")[0]]:
            raise InputError(f"--{flag} does not apply to {args.action}")
    if not (args.files or args.lattices):
        raise InputError(f"{args.action} needs a file to work on")
    inputs = *args.files, *(args.lattices or ()), args.dev, args.vocabulary, args.adapt, args.words
    refuse_input("--out", args.out, inputs)


def _estimate(args: argparse.Namespace) -> dict:
    from mbrjax.formats.arpa import write_arpa
    from mbrjax.language.kneser_ney import kneser_ney

    order = args.order or NGRAM_ORDER
    counts = _count(args, order)
    model = kneser_ney(counts, order, _vocabulary(args, counts))
    write_arpa(args.out, model)
    return {"ngrams": model.counts}


def _train_neural(args: argparse.Namespace) -> dict:
    settings = load_section("neural", vars(args))
    if args.order == 1:
        raise InputError("a neural model needs a history, so --order must be 2 or more")
    if args.adapt and (args.order or args.vocabulary):
        raise InputError("an adapted model keeps its order and its vocabulary")

    from mbrjax.formats.native import read_value, write_value
    from mbrjax.language.neural import NeuralModel, new_model, train_model
    from mbrjax.recipes.tools.language_models import NEURAL_KIND, best_pass

    start = read_value(args.adapt, NEURAL_KIND, NeuralModel) if args.adapt else None
    order, known = (start.order, start.words) if start else (args.order or NEURAL_ORDER, ())
    counts, held_out = _count(args, order, known), [*_sentences(args, [args.dev] if args.dev else [], known)]
    first = start or new_model(counts, order, _vocabulary(args, counts), settings)
    model = best_pass(train_model(first, counts, settings, adapt=bool(start)), held_out)
    write_value(args.out, NEURAL_KIND, model)
    return {"vocabulary": len(model.words)}


def _mix(args: argparse.Namespace) -> dict:
    if not (args.dev or args.weights) and (len(args.files) > 1 or args.action == "interpolate"):
        raise InputError("give held-out text to find the models' weights on (--dev), or the --weights")

    from mbrjax.formats.arpa import write_arpa
    from mbrjax.language.kneser_ney import count_ngrams
    from mbrjax.language.mixture import Mixture
    from mbrjax.recipes.tools.language_models import read_language_model

    models = [read_language_model(path) for path in args.files]
    mixture, known = Mixture(models, args.weights), [word for model in models for word in model.words]
    given = filter(None, (args.dev, args.text))
    texts = {path: count_ngrams(_sentences(args, [path], known), mixture.order) for path in given}
    if args.dev:
        mixture.fit(texts[args.dev])
    results = {"weights": mixture.weights.round(6).tolist()} if len(args.files) > 1 else {}
    if args.out:
        write_arpa(args.out, mixture.merged())
    return results | (_describe(mixture, texts[args.text or args.dev]) if texts else {})


def _describe(mixture: "Mixture", counts: "Counts") -> dict:
    from mbrjax.language.spelling import SENTENCE_END

    score = mixture.score(counts)
    sentences = sum(count for ngram, count in counts.items() if ngram[-1] == SENTENCE_END)
    return {
        "sentences": round(sentences),
        "words": round(score.words + score.unknown - sentences),
        "unknown_words": round(score.unknown),
        "perplexity": round(score.perplexity, 3),
    }


def _choose_vocabulary(args: argparse.Namespace) -> dict:
    from mbrjax.language.mixture import choose_vocabulary
    from mbrjax.recipes.tools.language_models import read_sentences

    held_out, *sources = (
        Counter(chain.from_iterable(read_sentences(path, has_ids=args.ids)))
        for path in (args.dev, *args.files)
    )
    words, weights = choose_vocabulary(sources, held_out, args.size)
    with atomic_write(args.out, "w") as file:
        file.writelines(f"{word}\n" for word in words)
    unknown = held_out.total() - sum(held_out[word] for word in words)
    sizes = {"vocabulary": len(words), "words": held_out.total(), "unknown_words": unknown}
    return {"weights": weights.round(6).tolist()} | sizes


def _sentences(args: argparse.Namespace, paths: Sequence[Path], known: Sequence[str]) -> Iterator[list[str]]:
    """Read texts, in the spelling of --vocabulary or else of any words that are known."""
    from mbrjax.recipes.tools.language_models import listed_words, read_sentences, spelt_as

    sentences = (words for path in paths for words in read_sentences(path, has_ids=args.ids))
    vocabulary = listed_words(args.vocabulary) if args.vocabulary else known
    return spelt_as(vocabulary, sentences) if vocabulary else sentences


def _count(args: argparse.Namespace, order: int, known: Sequence[str] = ()) -> "Counts":
    from mbrjax.language.kneser_ney import count_ngrams
    from mbrjax.recipes.tools.language_models import count_lattices
    from mbrjax.recipes.tools.lattice_tools import Hypotheses

    settings = load_section("counts", vars(args))
    if order > MAX_NGRAM_ORDER:
        raise InputError(f"--order must be {MAX_NGRAM_ORDER} at most")
    counts = count_ngrams(_sentences(args, args.files, known), order)
    if args.lattices:
        lattices, shown = read_given_lattices(args)
        counts.update(count_lattices((Hypotheses.of(each, shown) for each in lattices), order, settings))
    return counts


def _vocabulary(args: argparse.Namespace, counts: "Counts") -> list[str]:
    from mbrjax.recipes.tools.language_models import read_vocabulary

    return (
        read_vocabulary(args.vocabulary, counts)
        if args.vocabulary
        else sorted({*chain.from_iterable(counts)})
    )
