"""A model trained here as a cross-word triphone system for HTK's tools.

HTK has no word positions, so each of a phone's positions becomes a phone of its own, such as `AH_b`.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import EDGE_CONTEXT, PhoneSet, Position
from mbrjax.acoustic.tree import CENTRE, LEAF, LEFT, DecisionTree
from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write
from mbrjax.formats.htk.contexts import join_name
from mbrjax.formats.htk.kinds import Kind
from mbrjax.formats.htk.macros import Gaussian, Hmm, ModelSet, Numbers, State
from mbrjax.formats.htk.mmf_writer import write_mmf
from mbrjax.formats.htk.model import corner
from mbrjax.formats.htk.strings import quote
from mbrjax.formats.htk.trees import Branch, Tree, Trees, write_trees
from mbrjax.formats.lexicon import write_lexicon
from mbrjax.language.lexicon import Lexicon, Pronunciation
from mbrjax.language.spelling import SENTENCE_END, SENTENCE_START

_CROSS_WORD_CONFIG = "FORCECXTEXP = T\nALLOWXWRDEXP = T\n"


def export_model(model: AcousticModel, lexicon: Lexicon, folder: Path) -> None:
    """Write hmmdefs, dict, config, a tiedlist of the dictionary's triphones, and trees for the rest."""
    if lexicon.silence is None:
        raise InputError("a model needs a silence phone to be exported to HTK")
    hmms = model.hmms
    silence = hmms.phones.find(lexicon.silence)
    names = _phone_names(hmms.phones, silence)
    spellings = [hmms.phones.spell(entry.phones) for entry in lexicon.pronunciations]
    models, states, matrices = _shared_parts(model)
    physical: dict[tuple[int, int], str] = {}
    lines = []
    for name, phone, hmm in _logical_models(model, names, [*spellings, [silence]]):
        if physical.setdefault((phone, hmm), name) == name:
            used = [states[state] for state in hmms.states[hmm, : hmms.lengths[hmm]]]
            models.macros["h", name] = Hmm(used, matrices[hmms.matrix_of[hmm]])
        lines.append(" ".join(map(quote, dict.fromkeys([name, physical[phone, hmm]]))))

    write_mmf(folder / "hmmdefs", models)
    write_lexicon(folder / "dict", _dictionary(lexicon, spellings, names, names[silence]), "htk")
    if model.tree is not None:
        write_trees(folder / "trees", _trees(model.tree, names))
    has_contexts = len(lines) > len(names)
    for file_name, text in (
        ("tiedlist", "\n".join([*lines, ""])),
        ("config", _CROSS_WORD_CONFIG * has_contexts),
    ):
        with atomic_write(folder / file_name, "w") as file:
            file.write(text)


def _phone_names(phones: PhoneSet, silence: int) -> list[str]:
    """Escape what means something in HTK's names and patterns, and what looks like a number."""
    bases = [
        re.sub(
            r"""[-+*?,:%#'"\\\s\[\]{}]|^[0-9.]|^sil$""", lambda m: "%" + m[0].encode().hex(), name, flags=re.I
        )
        for name in phones.base_names
    ]
    bases[phones.base[silence]] = "sil"
    suffixes = {position: f"_{position.name[0].lower()}" * bool(position) for position in Position}
    return [
        bases[base] + suffixes[position] for base, position in zip(phones.base, phones.position, strict=True)
    ]


def _shared_parts(model: AcousticModel) -> tuple[ModelSet, list[State], dict[int, Numbers]]:
    gmm, hmms = model.gmm, model.hmms
    models = ModelSet(Kind("USER"), gmm.dim)
    matrices = {}
    for matrix, steps in dict(zip(hmms.matrix_of.tolist(), hmms.lengths.tolist(), strict=True)).items():
        values = np.zeros((steps + 2, steps + 2), np.float32)
        values[:-1, 1:] = np.exp(hmms.log_transitions[matrix][corner(steps)])
        matrices[matrix] = models.macros["t", f"T_{matrix}"] = Numbers(values)
    states = []
    parts = (
        np.split(np.asarray(array), gmm.offsets[1:-1]) for array in (gmm.log_weight, gmm.mean, gmm.variance)
    )
    for number, (log_weight, means, variances) in enumerate(zip(*parts, strict=True)):
        gaussians = [
            Gaussian(Numbers(mean), Numbers(variance))
            for mean, variance in zip(means, variances, strict=True)
        ]
        states.append(State(np.exp(log_weight), gaussians, list(range(1, len(means) + 1)), len(means)))
        models.macros["s", _state_name(number)] = states[-1]
    return models, states, matrices


def _state_name(state: int) -> str:
    return f"ST_{state}"


def _logical_models(
    model: AcousticModel, names: list[str], spellings: list[list[int]]
) -> Iterator[tuple[str, int, int]]:
    """Yield each model's name, its phone and its HMM."""
    hmm_of, context = model.hmms.hmm_of, np.maximum(model.hmms.phones.context, EDGE_CONTEXT).tolist()
    is_dependent = np.ptp(hmm_of, axis=(0, 2)) > 0
    before, after = {word[-1] for word in spellings}, {word[0] for word in spellings}
    inside = {three for word in spellings for three in zip([-1, *word], word, [*word[1:], -1], strict=False)}
    # HTK wants a phone that has contexts to be a context too, and HHEd needs a model of it to build more.
    triphones = {(phone, phone, phone) for phone in range(len(names))}
    for left, phone, right in inside:
        triphones.update(product(before if left < 0 else [left], [phone], after if right < 0 else [right]))
    for phone in np.flatnonzero(~is_dependent).tolist():
        yield names[phone], phone, int(hmm_of[0, phone, 0])
    for left, phone, right in sorted(triphones):
        if is_dependent[phone]:
            hmm = int(hmm_of[context[left], phone, context[right]])
            yield join_name(names[left], names[phone], names[right]), phone, hmm


def _dictionary(lexicon: Lexicon, spellings: list[list[int]], names: list[str], silence: str) -> Lexicon:
    """HTK has no optional silence, so each word comes with and without it, and sentence marks are silence."""
    marks = [mark for mark in (SENTENCE_START, SENTENCE_END) if mark not in lexicon.word_ids]
    entries = [Pronunciation(mark, (silence,)) for mark in marks]
    for entry, spelling in zip(lexicon.pronunciations, spellings, strict=True):
        phones = tuple(names[phone] for phone in spelling)
        entries.append(replace(entry, phones=phones))
        if phones[-1] != silence:
            entries.append(replace(entry, phones=(*phones, silence)))
    unprinted = dict.fromkeys(filter(None, [*marks, lexicon.unknown]), "")
    return Lexicon(tuple(entries), outputs={**lexicon.outputs, **unprinted})


def _trees(tree: DecisionTree, names: list[str]) -> Trees:
    """Give each phone its own trees, in which the questions about the phone itself are already answered."""
    questions: dict[tuple[str, ...], str] = {}

    def copy(node: int, phone: int, nodes: dict[int, tuple[str, Branch, Branch]]) -> Branch:
        if tree.asks[node] == LEAF:
            return _state_name(tree.state[node])
        members, no, yes = tree.members[node], tree.no[node], tree.yes[node]
        if tree.asks[node] == CENTRE:
            return copy(yes if members[phone] else no, phone, nodes)
        if members[-1]:  # a missing neighbour matches no pattern, so ask the opposite
            members, no, yes = ~members, yes, no
        if not members.any():
            return copy(no, phone, nodes)
        pattern = "{}-*" if tree.asks[node] == LEFT else "*+{}"
        patterns = tuple(pattern.format(names[member]) for member in np.flatnonzero(members))
        question, number = questions.setdefault(patterns, f"Q_{len(questions)}"), -len(nodes)
        nodes[number] = question, 0, 0  # holds its place, since HHEd wants parents first
        nodes[number] = question, copy(no, phone, nodes), copy(yes, phone, nodes)
        return number

    trees: dict[tuple[str, int | None], Tree] = {}
    for phone, step in np.argwhere(tree.root >= 0).tolist():
        nodes: dict[int, tuple[str, Branch, Branch]] = {}
        trees[names[phone], step + 2] = Tree(copy(tree.root[phone, step], phone, nodes), nodes)
    return Trees({name: patterns for patterns, name in questions.items()}, trees)
