"""Align two transcripts as NIST's sclite does by default, down to its choice between equal alignments."""

import string
from itertools import pairwise

import numpy as np
from numba import njit

from mbrjax.arrays import offsets_of
from mbrjax.scoring.transcripts import NULL_WORD, Words
from mbrjax.scoring.wer import Alignment

SUBSTITUTION_COST = 4.0
GAP_COST = 3.0  # of an insertion or a deletion
NULL_COST = 0.001  # of passing over a null word

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)

# Each word's id and gap cost, and the words that may come just before it (offsets, then items).
Network = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def fold_case(text: str) -> str:
    """Lower A to Z alone, as sclite does."""
    return text.translate(_ASCII_LOWER)


def sclite_alignment(reference: Words, hypothesis: Words) -> Alignment[str]:
    """Pair up the words of the cheapest alternatives. They come back in lower case, as they were compared."""
    ids: dict[str, int] = {}
    (spoken, first), (recognised, second) = _network(reference, ids), _network(hypothesis, ids)
    costs = np.zeros((len(spoken), len(recognised)), np.float32)  # float32, since its rounding decides ties
    cells = np.empty((len(spoken) + len(recognised), 2), np.int32)
    steps = _cheapest_cells(first, second, costs, cells)

    pairs: Alignment[str] = []
    path = cells[1:steps][::-1].tolist()
    for (row_before, column_before), (row, column) in pairwise(path):
        said = spoken[row] if row != row_before and spoken[row] != NULL_WORD else None
        heard = recognised[column] if column != column_before and recognised[column] != NULL_WORD else None
        if said is not None or heard is not None:
            pairs.append((said, heard))
    return pairs


def _network(tokens: Words, ids: dict[str, int]) -> tuple[list[str], Network]:
    """List the words of every alternative, between an entry for the start and one for the end."""
    words: list[str] = [""]
    before: list[list[int]] = [[]]

    def add(sequence: Words, latest: list[int]) -> list[int]:
        for token in sequence:
            if isinstance(token, str):
                words.append(fold_case(token.removesuffix("*") or token))  # sclite's mark of a changed word
                before.append(latest)
                latest = [len(words) - 1]
            else:
                latest = [end for alternative in token for end in add(alternative, latest)]
        return latest

    add((*tokens, ""), [0])
    return words, (
        np.array([ids.setdefault(word, len(ids)) for word in words], np.int32),
        np.array([NULL_COST if word == NULL_WORD else GAP_COST for word in words], np.float32),
        offsets_of(np.array([len(earlier) for earlier in before])),
        np.array([word for earlier in before for word in earlier], np.int64),
    )


@njit(cache=True, nogil=True)
def _cheapest_cells(first: Network, second: Network, costs: np.ndarray, cells: np.ndarray) -> int:
    """Fill `costs`, write the cheapest alignment's cells backwards into `cells`, and return their number."""
    rows, columns = costs.shape
    for row in range(rows - 1):
        for column in range(row == 0, columns - 1):
            costs[row, column] = _cheapest_step(first, second, costs, row, column)[0]
    row, column = rows - 1, columns - 1
    for step in range(len(cells)):
        cells[step, 0], cells[step, 1] = row, column
        if row == 0 and column == 0:
            break
        _, row, column = _cheapest_step(first, second, costs, row, column)
    return step + 1


@njit(cache=True, nogil=True, inline="always")
def _cheapest_step(
    first: Network, second: Network, costs: np.ndarray, row: int, column: int
) -> tuple[np.float32, int, int]:
    """Return a cell's cost and the cell before it. A tie goes to a pair, then to an insertion."""
    word, gap, offsets, before = first
    other_word, other_gap, other_offsets, other_before = second
    is_end = row == len(word) - 1
    pair = np.float32(0.0 if word[row] == other_word[column] and gap[row] == GAP_COST else SUBSTITUTION_COST)
    best = np.float32(np.inf), row, column
    for i in range(offsets[row], offsets[row + 1]):
        for j in range(other_offsets[column], other_offsets[column + 1]):
            if costs[before[i], other_before[j]] + pair < best[0]:
                best = (
                    costs[before[i], other_before[j]] + pair,
                    before[i],
                    other_before[j],
                )
    if not is_end:
        for j in range(other_offsets[column], other_offsets[column + 1]):
            if costs[row, other_before[j]] + other_gap[column] < best[0]:
                best = costs[row, other_before[j]] + other_gap[column], row, other_before[j]
        for i in range(offsets[row], offsets[row + 1]):
            if costs[before[i], column] + gap[row] < best[0]:
                best = costs[before[i], column] + gap[row], before[i], column
    return best
