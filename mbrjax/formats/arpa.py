"""ARPA back-off language models, as SRILM, KenLM, IRSTLM, HTK and the CMU toolkits write them."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.text import read_text
from mbrjax.language.ngram import NgramModel, Ngrams, from_trie, to_trie
from mbrjax.language.spelling import END_NAMES, START_NAMES, find_name
from mbrjax.limits import MAX_LARGE_FILE_BYTES, MAX_NGRAM_ORDER

logger = logging.getLogger(__name__)

ARPA_ZERO = -99.0  # how the format writes log₁₀ 0
_LN_10 = np.log(10.0)
_CHUNK_CHARACTERS = 1 << 20
_CHUNK_LINES = 1 << 16
_HEADING = re.compile(r"\\(data\\|end\\|(\d{1,9})-grams:)[^\S\n]*$", re.MULTILINE | re.IGNORECASE)
_DECLARED = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)


def read_arpa(path: PathLike) -> NgramModel:
    """Read a model of any order. Its sentence marks become `<s>` and `</s>`, whatever the file calls them."""
    text = read_text(path, MAX_LARGE_FILE_BYTES)
    if text.startswith("qARPA"):
        raise InputError(f"{path}: IRSTLM's quantised qARPA is not supported; give the unquantised model")
    header, sections = _find_sections(text, path)
    ids: defaultdict[bytes, int] = defaultdict()
    ids.default_factory = ids.__len__
    ngrams = tuple(_read_section(text, span, n, ids, path) for n, span in enumerate(sections, 1))
    words = [word.decode() for word in ids]
    for names in (START_NAMES, END_NAMES):
        if names[0].encode() not in ids and (mark := find_name(words, names)):
            words[ids[mark.encode()]] = names[0]
    model = NgramModel(tuple(words), ngrams)
    _check_counts(model, text[header], path)
    if text.startswith("iARPA"):  # IRSTLM's intermediate form leaves out the lower orders' share
        trie = to_trie(model)
        trie.interpolate()
        return from_trie(trie, model.words)
    return model


def _find_sections(text: str, path: PathLike) -> tuple[slice, list[slice]]:
    """Return where the header and each order's lines lie. What comes before the header is comment."""
    headings = [
        match
        for match in _HEADING.finditer(text)
        if not text[text.rfind("\n", 0, match.start()) + 1 : match.start()].strip()
    ]
    names = [match[1].lower() for match in headings]
    if "data\\" not in names:
        raise InputError(f"{path}: has no \\data\\ line, so it is not an ARPA language model")
    first = len(names) - 1 - names[::-1].index("data\\")
    if "end\\" not in names[first:]:
        raise InputError(f"{path}: has no \\end\\ line, so the language model is truncated")
    headings = headings[first : names.index("end\\", first) + 1]
    if not 1 <= len(headings) - 2 <= MAX_NGRAM_ORDER:
        raise InputError(f"{path}: has {len(headings) - 2} n-gram sections, not 1 to {MAX_NGRAM_ORDER}")
    for n, match in enumerate(headings[1:-1], 1):
        if int(match[2]) != n:
            raise InputError(f"{path}, line {_line_at(text, match.start())}: expected \\{n}-grams: here")
    spans = [slice(this.end(), after.start()) for this, after in pairwise(headings)]
    return spans[0], spans[1:]


def _line_at(text: str, position: int) -> int:
    return 1 + text.count("\n", 0, position)


def _chunks(text: str, span: slice) -> Iterator[tuple[int, str]]:
    start = span.start
    while start < span.stop:
        stop = text.find("\n", start + _CHUNK_CHARACTERS, span.stop) + 1 or span.stop
        yield start, text[start:stop]
        start = stop


def _read_section(text: str, span: slice, n: int, ids: defaultdict[bytes, int], path: PathLike) -> Ngrams:
    parts = []
    for start, chunk in _chunks(text, span):
        try:
            parts.append(_parse(chunk, n, ids))
        except ValueError:  # go through the lines singly to find which is at fault
            for number, line in enumerate(chunk.split("\n"), _line_at(text, start)):
                try:
                    _parse(line, n, ids)
                except ValueError:
                    raise InputError(
                        f"{path}, line {number}: expected a log-probability, {n} word(s) and perhaps "
                        f"a back-off weight, but found {line.strip()[:80]!r}"
                    ) from None
            raise
    return Ngrams(*map(np.concatenate, zip(*parts, strict=True)))


def _parse(text: str, n: int, ids: defaultdict[bytes, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return word ids, log-probabilities and back-off weights, with no Python step for each line."""
    lines = text.encode()  # bytes split at ASCII's spaces alone, as SRILM does: a word may hold any other
    widths = np.fromiter(map(len, map(bytes.split, lines.split(b"\n"))), np.int64)
    widths = widths[widths > 0]
    has_backoff = widths == n + 2
    if not (has_backoff | (widths == n + 1)).all():
        raise ValueError
    fields, first = np.array(lines.split(), object), np.cumsum(widths) - widths
    scores = np.zeros((2, len(first)))
    scores[0] = fields[first].astype(float)
    scores[1, has_backoff] = fields[first[has_backoff] + n + 1].astype(float)
    if not (scores < -ARPA_ZERO + 1).all():  # NaN too
        raise ValueError
    names = fields[first[:, None] + np.arange(1, n + 1)].ravel().tolist()
    words = np.fromiter(map(ids.__getitem__, names), np.int32, len(names)).reshape(-1, n)
    log_prob, log_backoff = (np.maximum(scores, LOG_ZERO / _LN_10) * _LN_10).astype(np.float32)
    return words, log_prob, log_backoff


def _check_counts(model: NgramModel, header: str, path: PathLike) -> None:
    if not model.counts[0]:
        raise InputError(f"{path}: the language model has no unigrams")
    declared = {int(n): int(count) for n, count in _DECLARED.findall(header) if int(count)}
    if declared != {n: count for n, count in enumerate(model.counts, 1) if count}:
        logger.warning(
            "%s: the header declares %s n-grams, but there are %s",
            path,
            list(declared.values()),
            model.counts,
        )


def write_arpa(path: PathLike, model: NgramModel) -> None:
    words = np.array(model.words, object)
    with atomic_write(path, "w") as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={count}\n" for n, count in enumerate(model.counts, 1))
        for n, ngrams in enumerate(model.ngrams, 1):
            file.write(f"\n\\{n}-grams:\n")
            for start in range(0, len(ngrams), _CHUNK_LINES):
                part = ngrams.take(np.arange(start, min(start + _CHUNK_LINES, len(ngrams))))
                rows = zip(
                    _log10(part.log_prob), words[part.words].tolist(), _log10(part.log_backoff), strict=True
                )
                file.writelines(
                    f"{log_prob:.9g}\t{' '.join(row)}" + (f"\t{backoff:.9g}\n" if backoff else "\n")
                    for log_prob, row, backoff in rows
                )
        file.write("\n\\end\\\n")


def _log10(scores: np.ndarray) -> list[float]:
    return np.where(scores < LOG_ZERO / 2, ARPA_ZERO, scores.astype(float) / _LN_10).tolist()
