"""Language models from text and from lattices, and their files."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from mbrjax.errors import InputError
from mbrjax.formats.arpa import read_arpa
from mbrjax.formats.files import first_file
from mbrjax.formats.native import archive_kind, read_value
from mbrjax.formats.text import read_lines
from mbrjax.language.counts import Counts, Ngram, filtered, network_counts
from mbrjax.language.kneser_ney import count_ngrams
from mbrjax.language.mixture import LanguageModel, Mixture
from mbrjax.language.spelling import SENTENCE_END, SILENCE_NAMES, UNKNOWN_WORD, Speller, listing
from mbrjax.lattice.consensus import consensus
from mbrjax.lattice.histories import expand_histories
from mbrjax.recipes.tools.lattice_tools import Hypotheses, printed_form
from mbrjax.settings.language import CountSettings

NEURAL_KIND = "neural-lm"
COUNT_BEAM = 10.0  # paths this far below the best add next to nothing to a count

Model = TypeVar("Model", bound=LanguageModel)

logger = logging.getLogger(__name__)


def read_sentences(path: Path, *, has_ids: bool = False) -> Iterator[list[str]]:
    """Yield each line's words, without sentence marks and silences."""
    is_empty = True
    for _, line in read_lines(path):
        words = [word for word in line.split()[has_ids:] if word.lower() not in SILENCE_NAMES]
        is_empty &= not words
        yield words
    if is_empty:
        raise InputError(f"{path}: has no words")


def read_language_model(path: Path) -> LanguageModel:
    """Read an ARPA file, a neural model, or the n-grams in a recogniser's folder."""
    if path.is_dir():
        from mbrjax.recipes.models.recogniser import load_recogniser

        return load_recogniser(path).lm
    if not (first_file([path]) and archive_kind(path)):
        return read_arpa(path)
    from mbrjax.language.neural import NeuralModel  # flax's layers are slow to import

    return read_value(path, NEURAL_KIND, NeuralModel)


def count_lattices(lattices: Iterable[Hypotheses], order: int, settings: CountSettings) -> dict[Ngram, float]:
    total: dict[Ngram, float] = defaultdict(float)
    for each in lattices:
        for ngram, count in _count_lattice(each, order, settings).items():
            total[ngram] += count
    return total


def _count_lattice(each: Hypotheses, order: int, settings: CountSettings) -> Counts:
    """The one-best hypothesis is the consensus, whose confidences are its slots' posteriors."""
    scores, source = settings.posterior_scale * each.scores.astype(float), settings.source
    if source == "lattice":
        return expand_histories(each.lattice, each.words, scores, order, COUNT_BEAM).expected_counts()
    found, spelling = consensus(each.lattice, scores), [*each.words, ""]
    rivals = found.network if source.startswith("network") else [[chosen] for chosen in found.best]
    slots: list = [[(spelling[rival.word], rival.posterior) for rival in slot] for slot in rivals]
    if source.endswith("filtered"):
        slots = [filtered(slot, settings.threshold) for slot in slots]
    if source in ("best", "filtered"):
        return count_ngrams([[word for slot in slots for word, _ in slot]], order)
    return network_counts(slots, order)


def best_pass(passes: Iterable[Model], held_out: Sequence[Sequence[str]]) -> Model:
    """Return the model that finds held-out text likeliest, or the last if there is no such text."""
    least = float("inf")
    for number, model in enumerate(passes, 1):
        perplexity = Mixture([model]).score(count_ngrams(held_out, model.order)).perplexity if held_out else 0
        logger.info("pass %d%s", number, f": held-out perplexity {perplexity:.1f}" if held_out else "")
        if perplexity <= least:
            best, least = model, perplexity
    return best


def listed_words(path: Path) -> dict[str, None]:
    return dict.fromkeys(filter(None, (printed_form(line.split()[0]) for _, line in read_lines(path))))


def spelt_as(vocabulary: Iterable[str], sentences: Iterable[list[str]]) -> Iterator[list[str]]:
    """Match the words to a vocabulary's case and punctuation, as a corpus's are to its lexicon's."""
    speller = Speller(vocabulary)
    yield from (list(speller.match(" ".join(words))) for words in sentences)
    if speller.respelt:
        logger.warning("matched to the vocabulary's case or punctuation: %s", listing(speller.respelt))


def read_vocabulary(path: Path, counts: Counts) -> list[str]:
    """Read the first word of each line, and say how much of what was counted lies outside them."""
    words = listed_words(path)
    spoken = [(ngram[-1], count) for ngram, count in counts.items() if ngram[-1] != SENTENCE_END]
    if not any(word in words for word, _ in spoken):
        raise InputError(f"{path}: has none of the words that were counted")
    if outside := {word for word, _ in spoken} - words.keys() - {UNKNOWN_WORD}:
        share = sum(count for word, count in spoken if word in outside) / sum(count for _, count in spoken)
        logger.warning(
            "%s lacks %.1f%% of the text, counted as unknown: %s", path, 100 * share, listing(sorted(outside))
        )
    return list(words)
