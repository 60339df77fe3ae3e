"""Lattices written as word strings with their probabilities."""

import numpy as np

from mbrjax.lattice.build import build_lattice

OH, A, J, K, NINE, B, V, E = range(8)
PRIMARY = [OH, A, NINE, B]


def lattice_of_strings(strings, frames=60):
    node_frame, arcs = [0, frames], []
    for words, probability in strings.items():
        nodes = [0, *range(len(node_frame), len(node_frame) + len(words) - 1), 1]
        node_frame += [frames * at // len(words) for at in range(1, len(words))]
        arcs += [
            (*nodes[at : at + 2], word, np.log(probability) * (at == 0)) for at, word in enumerate(words)
        ]
    src, dst, word, lm = map(np.array, zip(*arcs, strict=True))
    return build_lattice(np.array(node_frame), src, dst, word, 0 * lm, lm, start=0, finals=[1])


def example_lattice():
    return lattice_of_strings(
        {
            (OH, A, NINE, B): 0.40,
            (OH, J, NINE, B): 0.25,
            (OH, A, NINE, V): 0.15,
            (OH, K, NINE, V): 0.12,
            (OH, NINE, B): 0.05,
            (OH, A, NINE, B, E): 0.03,
        }
    )
