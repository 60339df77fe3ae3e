"""One of our models as Kaldi's files: the model, its tree, and what a `lang` folder is made from."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbrjax.acoustic.model import AcousticModel
from mbrjax.acoustic.phones import TRANSPARENT, PhoneSet, Position
from mbrjax.acoustic.tree import CENTRE, LEAF, DecisionTree
from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.features.front_end import FrontEnd
from mbrjax.formats.feature_config import KALDI_NAMES
from mbrjax.formats.files import atomic_write
from mbrjax.formats.kaldi.model import KaldiModel, write_model
from mbrjax.formats.kaldi.phones import BOUNDARY_NAMES, SUFFIXES
from mbrjax.formats.kaldi.symbols import write_symbols
from mbrjax.formats.kaldi.tables import write_matrix
from mbrjax.formats.kaldi.transitions import NO_PDF, Topology, TopologyState, TransitionModel, write_topology
from mbrjax.formats.kaldi.tree import PDF_CLASS, KaldiTree, Node, write_tree
from mbrjax.formats.kaldi.writer import Writer
from mbrjax.formats.lexicon import write_lexicon
from mbrjax.language.lexicon import Lexicon

logger = logging.getLogger(__name__)

_KIND_ONLY = {  # Kaldi's programs refuse options that are not theirs
    "use-power": ("fbank",),
    "cepstral-lifter": ("mfcc", "plp"),
    "num-ceps": ("mfcc", "plp"),
    **dict.fromkeys(("cepstral-scale", "lpc-order", "compress-factor"), ("plp",)),
}


class _Phone(NamedTuple):
    """A phone of Kaldi's, whose id is its place in a list plus one."""

    name: str
    ours: int
    position: Position


def _kaldi_phones(phones: PhoneSet) -> list[_Phone]:
    """Among word-position phones, `prepare_lang.sh` gives a silence five forms. Ours may have just one."""
    listed = []
    for phone, name in enumerate(phones.names):
        listed.append(_Phone(name, phone, Position(phones.position[phone])))
        if phones.position.any() and not phones.position[phones.base == phones.base[phone]].any():
            listed += [_Phone(name + suffix, phone, position) for suffix, position in SUFFIXES.items()]
    return listed


def _transition_model(model: AcousticModel, phones: list[_Phone]) -> TransitionModel:
    hmms = model.hmms
    entries: dict[tuple[TopologyState, ...], int] = {}
    entry_of, tuples, log_probs = {}, [], [0.0]
    for phone_id, phone in enumerate(phones, 1):
        own = np.setdiff1d(hmms.hmm_of[:, phone.ours], [-1])
        length = int(hmms.lengths[own].max())
        matrices = hmms.log_transitions[hmms.matrix_of[own]][:, :, [*range(length), -1]]
        allowed = (matrices > LOG_ZERO / 2).any(axis=0)
        if allowed[-1, 1:].any():
            raise InputError(f"Kaldi cannot skip the first state of a phone, as {phone.name} does")
        states = []
        for step in range(length):
            targets = np.flatnonzero(allowed[step])
            states.append(TopologyState(step, step, tuple((int(to), 1 / len(targets)) for to in targets)))
            for pdf, hmm in zip(*np.unique(hmms.states[own, step], return_index=True), strict=True):
                tuples.append((phone_id, step, pdf, pdf))
                log_probs += matrices[hmm, step, targets].tolist()
        entry_of[phone_id] = entries.setdefault((*states, TopologyState(NO_PDF, NO_PDF, ())), len(entries))
    topology = Topology(tuple(entries), entry_of)
    return TransitionModel(topology, np.array(tuples, np.int32), np.array(log_probs, np.float32))


def _tree_nodes(tree: DecisionTree, phones: list[_Phone]) -> Iterator[Node]:
    """A table of phones, each a table of steps, each a tree that asks only about the neighbours."""
    members = tree.members[:, [-1, *(phone.ours for phone in phones)]]  # by phone id, 0 being the edge
    yield from (Node("TE", CENTRE, (), len(phones) + 1), Node("NULL"))
    for phone in phones:
        roots = tree.root[phone.ours][tree.root[phone.ours] >= 0].tolist()
        yield Node("TE", PDF_CLASS, (), len(roots))
        todo = roots[::-1]
        while todo:
            node = todo.pop()
            if tree.asks[node] == LEAF:
                yield Node("CE", int(tree.state[node])) if tree.state[node] >= 0 else Node("NULL")
            elif tree.asks[node] == CENTRE:
                todo.append((tree.yes if tree.members[node, phone.ours] else tree.no)[node])
            else:
                yield Node("SE", int(tree.asks[node]), tuple(np.flatnonzero(members[node]).tolist()), 2)
                todo += tree.no[node], tree.yes[node]


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with atomic_write(path, "w") as file:
        file.writelines(f"{line}\n" for line in lines)


def export_model(
    path: Path, model: AcousticModel, lexicon: Lexicon | None, front_end: FrontEnd | None, binary: bool = True
) -> None:
    """Write the model to `path`, and its companions beside it."""
    if model.tree is None or (model.hmms.phones.context == TRANSPARENT).any():
        raise InputError("only a model that has a decision tree and no tee models can be exported to Kaldi")
    folder, phones = path.parent, _kaldi_phones(model.hmms.phones)
    transitions, gmm = _transition_model(model, phones), model.gmm
    weight, mean, variance = (
        np.exp(np.asarray(gmm.log_weight)),
        np.asarray(gmm.mean),
        np.asarray(gmm.variance),
    )
    write_model(path, KaldiModel(transitions, gmm.sizes, weight, mean / variance, 1 / variance, binary))
    write_tree(folder / "tree", KaldiTree(3, CENTRE, tuple(_tree_nodes(model.tree, phones))), binary)
    topology = Writer(binary=False)
    write_topology(topology, transitions.topology)
    _write_lines(folder / "topo", topology.data.decode().splitlines())

    numbered = dict(enumerate(phones, 1))
    # `prepare_lang.sh` numbers its disambiguation symbols from where it finds #0.
    write_symbols(folder / "phones.txt", dict(enumerate(["<eps>", *(phone.name for phone in phones), "#0"])))
    silence = [str(n) for n, phone in numbered.items() if model.hmms.phones.is_silence[phone.ours]]
    _write_lines(folder / "silence.csl", [":".join(silence)])
    if model.hmms.phones.position.any():
        names = {position: name for name, position in BOUNDARY_NAMES.items()}
        _write_lines(
            folder / "word_boundary.int", (f"{n} {names[phone.position]}" for n, phone in numbered.items())
        )
    if lexicon:
        _write_dictionary(folder, lexicon, model.hmms.phones)
    if front_end:
        _write_front_end(folder, front_end)


def _write_dictionary(folder: Path, lexicon: Lexicon, phones: PhoneSet) -> None:
    """These make the folder one that `prepare_lang.sh` takes."""
    for name, chosen in (("silence", phones.is_silence), ("nonsilence", ~phones.is_silence)):
        bases = np.unique(phones.base[chosen])
        _write_lines(folder / f"{name}_phones.txt", (phones.base_names[base] for base in bases))
    words = dict.fromkeys(["<eps>", *lexicon.words, "#0", "<s>", "</s>"])
    write_symbols(folder / "words.txt", dict(enumerate(words)))
    is_weighted = any(entry.log_prob for entry in lexicon.pronunciations)
    write_lexicon(folder / ("lexiconp.txt" if is_weighted else "lexicon.txt"), lexicon, "kaldi")
    for name, symbol in (("optional_silence.txt", lexicon.silence), ("oov.txt", lexicon.unknown)):
        if symbol:
            _write_lines(folder / name, [symbol])


def _write_front_end(folder: Path, front_end: FrontEnd) -> None:
    settings = front_end.settings
    is_spliced = front_end.transform is not None
    if (
        settings.convention != "kaldi"
        or settings.drop_last_static
        or settings.normalise_energy
        or settings.delta_window != settings.acceleration_window
        or (settings.deltas if is_spliced else settings.splice_left + settings.splice_right)
        or (settings.kind != "fbank" and (settings.c0 == settings.energy or not settings.power))
    ):
        logger.warning("Kaldi's scripts cannot make this model's features, so their settings are not written")
        return
    options = {theirs: getattr(settings, ours) for theirs, ours in KALDI_NAMES.items()}
    options |= {"num-ceps": settings.cepstra + 1, "use-energy": settings.energy}
    own = (
        name
        for name, value in options.items()
        if value is not None and settings.kind in _KIND_ONLY.get(name, [settings.kind])
    )
    _write_lines(folder / f"{settings.kind}.conf", (f"--{name}={options[name]}".lower() for name in own))
    means, variances = settings.normalise != "none", settings.normalise == "variance"
    _write_lines(folder / "cmvn_opts", [f"--norm-means={means} --norm-vars={variances}".lower()])
    if front_end.transform is None:
        _write_lines(
            folder / "delta_opts", [f"--delta-order={settings.deltas} --delta-window={settings.delta_window}"]
        )
    else:
        _write_lines(
            folder / "splice_opts",
            [f"--left-context={settings.splice_left} --right-context={settings.splice_right}"],
        )
        write_matrix(folder / "final.mat", np.asarray(front_end.transform, np.float32))
