"""Write lattices in the standard lattice format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbrjax.formats.files import atomic_write, file_name_of
from mbrjax.formats.htk.slf import NULL, SUFFIX
from mbrjax.formats.htk.strings import quote
from mbrjax.lattice.build import build_lattice
from mbrjax.lattice.lattice import NO_WORD, Lattice, Marks


def slf_path(folder: Path, utterance: str) -> Path:
    return folder / f"{file_name_of(utterance)}{SUFFIX}"


def write_slf(
    path: Path,
    utterance: str,
    lattice: Lattice,
    words: Sequence[str],
    *,
    acoustic_scale: float = 1.0,
    word_penalty: float = 0.0,
    period: float = 0.01,
    name_phones: Callable[[Marks], Sequence[str]] | None = None,
) -> None:
    """Write words on links. If the lattice has marks, `name_phones` gives their names for d=."""
    lattice = _one_word_into_each_node(lattice)
    scale = 1 / acoustic_scale
    lines = [
        "VERSION=1.0",
        f"UTTERANCE={quote(utterance)}",
        f"lmscale={scale:.9g} wdpenalty={0 - word_penalty * scale:.9g} prscale={scale:.9g}",
        f"N={lattice.num_nodes} L={lattice.num_arcs}",
        *(f"I={node} t={frame * period:.9g}" for node, frame in enumerate(lattice.node_frame.tolist())),
    ]
    divisions = [""] * lattice.num_arcs
    if name_phones and (marks := lattice.marks):
        phones = zip(name_phones(marks), marks.phone_length.tolist(), strict=True)
        parts = [f"{name},{length * period:.9g}:" for name, length in phones]
        rows = zip(marks.phone_offsets[:-1], marks.phone_offsets[1:], strict=True)
        divisions = [f" d={quote(':' + ''.join(parts[at:end]))}" if at < end else "" for at, end in rows]
    columns = lattice.src, lattice.dst, lattice.word, lattice.acoustic, lattice.lm, lattice.pronunciation
    for arc, (src, dst, word, acoustic, lm, pronunciation) in enumerate(zip(*columns, strict=True)):
        name = NULL if word == NO_WORD else quote(words[word])
        scores = f"a={acoustic!s} l={lm!s} r={pronunciation!s}"
        lines.append(f"J={arc} S={src} E={dst} W={name} {scores}{divisions[arc]}")
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def _one_word_into_each_node(lattice: Lattice) -> Lattice:
    """HTK refuses a node that different words enter. Give those words a node each, and join them after."""
    pairs, pair_of = np.unique(np.stack([lattice.dst, lattice.word], axis=1), axis=0, return_inverse=True)
    is_split = (np.bincount(pairs[:, 0])[pairs[:, 0]] > 1) & (pairs[:, 1] != NO_WORD)
    if not is_split.any():
        return lattice
    joined = pairs[is_split, 0]
    node_of_pair = np.where(is_split, lattice.num_nodes + np.cumsum(is_split) - 1, pairs[:, 0])
    nothing = np.zeros(len(joined))
    marks = lattice.marks and replace(
        lattice.marks, phone_offsets=np.pad(lattice.marks.phone_offsets, (0, len(joined)), mode="edge")
    )
    return build_lattice(
        np.append(lattice.node_frame, lattice.node_frame[joined]),
        np.append(lattice.src, node_of_pair[is_split]),
        np.append(node_of_pair[pair_of], joined),
        np.append(lattice.word, np.full(len(joined), NO_WORD)),
        np.append(lattice.acoustic, nothing),
        np.append(lattice.lm, nothing),
        np.append(lattice.pronunciation, nothing),
        marks,
        start=0,
        finals=[lattice.num_nodes - 1],
    )
