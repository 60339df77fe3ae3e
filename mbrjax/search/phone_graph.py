"""A grammar spelt out in phones: a prefix tree at each grammar state, with shared word endings."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import LOG_ZERO, best_of_each, group_max, row_of_items, take_rows
from mbrjax.language.grammar import Grammar
from mbrjax.search.spellings import END_UNIT, SILENCE_UNIT, Spellings


class PhoneGraph(NamedTuple):
    """Arcs sorted by `src`, none of them empty. Node s < `grammar.num_states` is that grammar state.

    There are no word labels: words are read back from the phones of the decoded paths.
    """

    src: Int[np.ndarray, " arcs"]
    dst: Int[np.ndarray, " arcs"]
    unit: Int[np.ndarray, " arcs"]
    weight: Float[np.ndarray, " arcs"]
    starts: dict[int, float]  # node: weight
    final: int  # the last node, entered by END_UNIT


def build_phone_graph(
    grammar: Grammar, spellings: Spellings, spelling_weight: Float[np.ndarray, " spellings"]
) -> PhoneGraph:
    *arcs, final = _word_arcs(grammar, spellings, spelling_weight)
    parts = [tuple(arcs)]
    # A word that enters a state also enters its back-off states, which spares search any empty arc.
    while True:
        src, dst, unit, weight = parts[-1]
        lower = np.flatnonzero(dst < grammar.num_states)
        lower = lower[grammar.backoff_state[dst[lower]] >= 0]
        if not lower.size:
            break
        state = dst[lower]
        backed_off = weight[lower] + grammar.log_backoff[state]
        parts.append((src[lower], grammar.backoff_state[state], unit[lower], backed_off))

    ends = np.flatnonzero(grammar.log_final > LOG_ZERO / 2)
    parts.append((ends, np.full_like(ends, final), np.full_like(ends, END_UNIT), grammar.log_final[ends]))
    if spellings.has_silence:
        states = np.arange(grammar.num_states)
        parts.append((states, states, np.full_like(states, SILENCE_UNIT), np.zeros(len(states), np.float32)))
    src, dst, unit, weight = (np.concatenate(column) for column in zip(*parts, strict=True))
    kept = best_of_each((src * len(spellings.unit_phone) + unit) * (final + 1) + dst, weight)

    starts, start, log_backoff = {}, grammar.start, 0.0
    while start >= 0:
        starts[start] = log_backoff
        start, log_backoff = (
            int(grammar.backoff_state[start]),
            log_backoff + float(grammar.log_backoff[start]),
        )
    return PhoneGraph(src[kept], dst[kept], unit[kept], weight[kept], starts, final)


def _word_arcs(
    grammar: Grammar, spellings: Spellings, spelling_weight: Float[np.ndarray, " spellings"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Return (src, dst, unit, weight) for each unit of each word at each state, and the number of nodes."""
    spelling_offsets, spelling = take_rows(spellings.word_offsets, grammar.word)
    grammar_arc = row_of_items(spelling_offsets)
    item_offsets, item = take_rows(spellings.unit_offsets, spelling)
    entry = row_of_items(item_offsets)
    state = row_of_items(grammar.arc_offsets)[grammar_arc][entry].astype(np.int64)
    next_state = grammar.next_state[grammar_arc][entry]
    weight = (grammar.log_prob[grammar_arc] + spelling_weight[spelling])[entry]
    num_states = grammar.num_states

    # While words share a prefix they share a node, which is charged the best of their weights (look-ahead).
    # From there on, a node is known by what is left to say and by the state that follows.
    prefix_key = spellings.prefix[item] * num_states + state
    _, prefix, sharing = np.unique(prefix_key, return_inverse=True, return_counts=True)
    suffix = spellings.suffix[item]
    is_shared = (sharing[prefix] > 1) & (suffix > 0)
    charged = np.where(is_shared, group_max(weight, prefix, len(sharing))[prefix], weight)
    keys, dst = np.unique(
        np.where(is_shared, -prefix_key, suffix * num_states + next_state), return_inverse=True
    )
    dst = np.where(suffix > 0, dst + num_states, next_state)

    first = item_offsets[:-1]
    src, already = np.roll(dst, 1), np.roll(charged, 1)
    src[first], already[first] = state[first], 0.0
    return src, dst, spellings.unit[item], charged - already, num_states + len(keys)
