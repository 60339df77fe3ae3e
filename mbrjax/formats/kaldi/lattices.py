"""Kaldi's lattice archives: `CompactLattice` and `Lattice`, in OpenFst's binary and text forms."""

import logging
import re
import struct
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import offsets_of, ranges
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.writer import spell

logger = logging.getLogger(__name__)

FST_MAGIC = struct.pack("<i", 2125659606)
FINAL = -1

# For each arc type: the 4-byte words in one of its two costs, and whether its weights carry strings.
_ARC_TYPES = {
    "compactlattice44": (1, True),
    "compactlattice84": (2, True),
    "lattice4": (1, False),
    "lattice8": (2, False),
}
_VECTOR_FST_VERSION = 2
_EXPANDED_AND_MUTABLE = 3  # the only properties that hold of every vector FST


@dataclass(frozen=True, eq=False)
class KaldiLattice:
    """A lattice as its file has it, unsorted and unchecked. A final weight is an arc to FINAL."""

    start: int
    num_states: int
    src: Int[np.ndarray, " arcs"]
    dst: Int[np.ndarray, " arcs"]
    word: Int[np.ndarray, " arcs"]  # 0 is no word
    costs: Float[np.ndarray, "arcs 2"]  # graph and acoustic, as negated logs
    id_offsets: Int[np.ndarray, " arcs+1"]
    transition_ids: Int[np.ndarray, " cells"]  # one for each frame of each arc
    compact: bool = True  # if not, an arc has at most one transition-id, and a final weight none

    @property
    def num_arcs(self) -> int:
        return int((self.dst != FINAL).sum())


def read_lattice(reader: Reader) -> KaldiLattice:
    lattice = _read_binary(reader) if reader.skip(FST_MAGIC) else _read_text(reader)
    if lattice.num_states and not 0 <= lattice.start < lattice.num_states:
        raise reader.error("the start state is not in the lattice")
    return lattice


def _read_string(reader: Reader) -> str:
    return reader.take(*reader.unpack("<i")).decode("latin-1")


def _skip_symbol_table(reader: Reader) -> None:
    reader.take(4)
    _read_string(reader)
    for _ in range(reader.unpack("<qq")[1]):
        _read_string(reader)
        reader.take(8)


def _read_binary(reader: Reader) -> KaldiLattice:
    fst_type, arc_type = _read_string(reader), _read_string(reader)
    if fst_type != "vector" or arc_type not in _ARC_TYPES:
        raise reader.error(f"a {fst_type[:20]!a} FST of {arc_type[:20]!a} arcs is not a lattice")
    cost_size, compact = _ARC_TYPES[arc_type]
    _, flags, _, start, num_states, _ = reader.unpack("<iiQqqq")
    for _ in range((flags & 3).bit_count()):
        _skip_symbol_table(reader)
    try:
        states, weights, size = _find_weights(reader, num_states, 2 * cost_size, compact)
    except IndexError:
        raise reader.error("the lattice is truncated or damaged") from None

    words = reader.array("<i4", size)
    state_at, weight_at = np.array(states, np.int64), np.array(weights, np.int64)
    is_final = np.zeros(len(weight_at), bool)
    is_final[state_at] = True
    src = np.cumsum(is_final, dtype=np.int32) - 1
    costs = words[weight_at[:, None] + np.arange(2 * cost_size)].view("<f4" if cost_size == 1 else "<f8")
    kept = ~(is_final & (costs == np.inf).any(axis=1))
    src, costs, weight_at, is_final = src[kept], costs[kept], weight_at[kept], is_final[kept]
    after = weight_at + 2 * cost_size
    if compact:
        lengths, first_id = words[after], after + 1
        after = first_id + lengths
    else:
        first_id = weight_at - 2
        lengths = ~is_final & (words[first_id] != 0)
    if ((words[after] < 0) | (words[after] >= num_states))[~is_final].any():
        raise reader.error("an arc leads to a state that is not in the lattice")
    dst, word = np.where(is_final, FINAL, words[after]), np.where(is_final, 0, words[weight_at - 1])
    ids = words[ranges(first_id, lengths)]
    with np.errstate(all="ignore"):
        costs = costs.astype(np.float32)
    return KaldiLattice(start, num_states, src, dst, word, costs, offsets_of(lengths), ids, compact)


def _find_weights(
    reader: Reader, num_states: int, costs_size: int, compact: bool
) -> tuple[list[int], list[int], int]:
    """Walk the states. Return which weights are final, where each weight is, and the size, in words.

    A state is its final weight, an 8-byte count and its arcs. An arc is two labels, a weight and a state.
    """
    left = (len(reader.data) - reader.position) // 4 * 4
    words = memoryview(reader.data)[reader.position : reader.position + left].cast("I")
    states: list[int] = []
    weights: list[int] = []
    at = 0
    if num_states < 0:
        raise IndexError
    for _ in range(num_states):
        states.append(len(weights))
        weights.append(at)
        at += costs_size + (words[at + costs_size] + 1 if compact else 0) + 2
        for _ in range(words[at - 2]):
            weights.append(at + 2)
            length = words[at + 2 + costs_size]  # read in either case, to stop at the end of the file
            at += costs_size + (length + 4 if compact else 3)
    return states, weights, at


def _read_text(reader: Reader) -> KaldiLattice:
    after_key = reader.line().split()
    if reader.binary or len(after_key) > 1:
        raise reader.error("expected a lattice, which in text begins on the line after its key")
    if after_key:  # TheanoLM allows a space in a key
        logger.warning("%s: the second word of the key is ignored", reader.source)
    rows = list(iter(lambda: reader.line().split(), []))
    compact = not any(
        len(row) == 5 or (len(row) > 1 and row[-1].count(b",") != 2 and len(row) != 3) for row in rows
    )
    numbers, costs, strings = [], [], []
    for row in rows:
        weight = row.pop().split(b",") if b"," in row[-1] else [b"0", b"0", b""][: 2 + compact]
        if len(row) not in (1, 3 if compact else 4) or len(weight) != 2 + compact:
            raise reader.error(f"{b' '.join(row)[:60].decode('latin-1')!a} is not a line of a lattice")
        is_final = len(row) == 1
        if not is_final and row[1].startswith(b"-"):
            raise reader.error("a lattice's state has a negative number")
        numbers += [row[0], b"%d" % FINAL, b"0"] if is_final else [row[0], row[1], row[-1]]
        costs += weight[:2]
        string = weight[2] if compact else b"" if is_final else row[2].lstrip(b"0")
        strings.append(string.split(b"_") if string else [])
    src, dst, word = reader.parse(numbers, np.int32).reshape(-1, 3).T.copy()
    if (src < 0).any():
        raise reader.error("a lattice's state has a negative number")
    is_closed = re.search(rb"\n[ \t\r]*\n\Z", reader.data[max(reader.position - 80, 0) : reader.position])
    if reader.at_end() and not is_closed and not (rows and np.isin(dst[dst != FINAL], src).all()):
        raise reader.error("the file is truncated: it ends inside a lattice")
    # Numbering the states afresh keeps a wild number from deciding the size of any array.
    used = np.unique(np.concatenate([src, dst[dst != FINAL]]))
    return KaldiLattice(
        start=int((used < src[0]).sum()) if rows else FINAL,
        num_states=len(used),
        src=used.searchsorted(np.asarray(src)).astype(np.int32),
        dst=np.where(dst == FINAL, FINAL, used.searchsorted(dst)).astype(np.int32),
        word=word,
        costs=reader.parse(costs, np.float32).reshape(-1, 2),
        id_offsets=offsets_of(np.array([len(string) for string in strings], np.int32)),
        transition_ids=reader.parse([number for string in strings for number in string], np.int32),
        compact=compact,
    )


def encode_lattice(lattice: KaldiLattice, binary: bool = True) -> bytes:
    """Return a lattice as an archive holds it."""
    strings = np.split(lattice.transition_ids.astype("<i4"), lattice.id_offsets[1:-1])
    return (_encode_binary if binary else _encode_text)(lattice, strings)


def _encode_text(lattice: KaldiLattice, strings: list[np.ndarray]) -> bytes:
    lines = []
    for arc in np.lexsort([lattice.src, lattice.src != lattice.start]):  # the first line names the start
        string = "_".join(spell(strings[arc]))
        labels = [lattice.word[arc]] if lattice.compact else [string or 0, lattice.word[arc]]
        weight = ",".join(spell(lattice.costs[arc]) + [string] * lattice.compact)
        fields = [] if lattice.dst[arc] == FINAL else [lattice.dst[arc], *labels]
        lines.append("\t".join(map(str, [lattice.src[arc], *fields, weight])))
    return "\n".join(["", *lines, "\n"]).encode()


def _encode_binary(lattice: KaldiLattice, strings: list[np.ndarray]) -> bytes:
    def weight(costs: list[float], string: np.ndarray) -> bytes:
        tail = struct.pack("<i", len(string)) + string.tobytes()
        return struct.pack("<ff", *costs) + tail * lattice.compact

    finals = [weight([np.inf, np.inf], np.empty(0))] * lattice.num_states
    arcs: list[list[bytes]] = [[] for _ in range(lattice.num_states)]
    columns = lattice.src.tolist(), lattice.dst.tolist(), lattice.word.tolist(), lattice.costs.tolist()
    for src, dst, word, costs, string in zip(*columns, strings, strict=False):
        if dst == FINAL:
            finals[src] = weight(costs, string)
        else:
            labels = struct.pack("<ii", word if lattice.compact else string.sum(), word)
            arcs[src].append(labels + weight(costs, string) + struct.pack("<i", dst))
    parts = [FST_MAGIC]
    for name in (b"vector", b"compactlattice44" if lattice.compact else b"lattice4"):
        parts.append(struct.pack("<i", len(name)) + name)
    header = _VECTOR_FST_VERSION, 0, _EXPANDED_AND_MUTABLE, lattice.start, lattice.num_states, 0
    parts.append(struct.pack("<iiQqqq", *header))
    for final, leaving in zip(finals, arcs, strict=True):
        parts += [final, struct.pack("<q", len(leaving)), *leaving]
    return b"".join(parts)
