"""Kaldi's topologies and transition model.

A *transition state* is a phone, a step of its HMM and that step's pdf (our tied state). A *transition-id*,
counted from 1, is one of the ways out of a transition state.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mbrjax.arrays import offsets_of, row_of_items
from mbrjax.formats.kaldi.stream import Reader
from mbrjax.formats.kaldi.writer import Writer
from mbrjax.limits import MAX_PHONE_ID

NO_PDF = -1
EXIT = -1


class TopologyState(NamedTuple):
    pdf_class: int
    self_loop_pdf_class: int
    transitions: tuple[tuple[int, float], ...]  # the next state and its probability


@dataclass(frozen=True)
class Topology:
    entries: tuple[tuple[TopologyState, ...], ...]  # each entry's last state is its exit
    entry_of: dict[int, int]  # by phone id

    @property
    def is_hmm(self) -> bool:
        """False for the topologies of chain models, whose self-loops have pdfs of their own."""
        return all(state.pdf_class == state.self_loop_pdf_class for entry in self.entries for state in entry)

    def states(self, phone_id: int) -> tuple[TopologyState, ...]:
        return self.entries[self.entry_of[phone_id]]


@dataclass(frozen=True, eq=False)
class TransitionModel:
    topology: Topology
    tuples: Int[np.ndarray, "transition_states 4"]  # phone id, step, pdf, self-loop pdf
    log_probs: Float[np.ndarray, " ids+1"]

    @cached_property
    def _targets(self) -> list[list[int]]:
        entries = [
            [[EXIT if to == len(entry) - 1 else to for to, _ in state.transitions] for state in entry]
            for entry in self.topology.entries
        ]
        return [entries[self.topology.entry_of[phone]][step] for phone, step in self.tuples[:, :2].tolist()]

    @cached_property
    def state_of(self) -> Int[np.ndarray, " ids+1"]:
        """Each transition-id's row of `tuples`."""
        rows = row_of_items(offsets_of(np.array([len(targets) for targets in self._targets])))
        return np.concatenate([[0], rows]).astype(np.int32)

    @cached_property
    def target_of(self) -> Int[np.ndarray, " ids+1"]:
        """The step that each transition-id leads to, or EXIT."""
        return np.array([EXIT, *(to for targets in self._targets for to in targets)], np.int32)

    @property
    def num_ids(self) -> int:
        return len(self.target_of) - 1


def read_topology(reader: Reader) -> Topology:
    reader.expect("<Topology>")
    topology = _binary_topology(reader) if reader.binary else _text_topology(reader)
    phones = topology.entry_of
    if not phones or not all(
        0 < phone < MAX_PHONE_ID and phones[phone] < len(topology.entries) for phone in phones
    ):
        raise reader.error("the topology has no phones, or an impossible one")
    for entry in topology.entries:
        if len(entry) < 2 or not all(0 <= to < len(entry) for state in entry for to, _ in state.transitions):
            raise reader.error("a transition of the topology leads to no state")
    return topology


def _binary_topology(reader: Reader) -> Topology:
    def read_state() -> TopologyState:
        pdf_class = reader.integer()
        self_loop_pdf_class = pdf_class if is_hmm else reader.integer()
        transitions = tuple((reader.integer(), reader.real()) for _ in range(reader.integer()))
        return TopologyState(pdf_class, self_loop_pdf_class, transitions)

    reader.integer_vector()  # the phones, which the next vector gives again
    entry_of = {phone: entry for phone, entry in enumerate(reader.integer_vector().tolist()) if entry >= 0}
    count = reader.integer()
    is_hmm = count != -1
    count = count if is_hmm else reader.integer()
    entries = tuple(tuple(read_state() for _ in range(reader.integer())) for _ in range(count))
    reader.expect("</Topology>")
    return Topology(entries, entry_of)


def _text_topology(reader: Reader) -> Topology:
    entries: list[tuple[TopologyState, ...]] = []
    entry_of = {}
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        for phone in reader.parse(list(iter(reader.word, b"</ForPhones>")), np.int32).tolist():
            if phone in entry_of:
                raise reader.error(f"phone {phone} is in the topology twice")
            entry_of[phone] = len(entries)
        states: list[TopologyState] = []
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            if reader.integer() != len(states):
                raise reader.error("a topology's states must be numbered in order from 0")
            states.append(_text_state(reader))
        entries.append(tuple(states))
    return Topology(tuple(entries), entry_of)


def _text_state(reader: Reader) -> TopologyState:
    classes = dict.fromkeys(["<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>"], NO_PDF)
    transitions = []
    while (token := reader.expect(*classes, "<Transition>", "</State>")) != "</State>":
        if token == "<Transition>":
            transitions.append((reader.integer(), reader.real()))
        else:
            classes[token] = reader.integer()
    both, forward, self_loop = classes.values()
    return TopologyState(max(both, forward), max(both, self_loop), tuple(transitions))


def write_topology(writer: Writer, topology: Topology) -> None:
    writer.token("<Topology>")
    writer.newline()
    (_write_binary_topology if writer.binary else _write_text_topology)(writer, topology)
    writer.token("</Topology>")
    writer.newline()


def _write_binary_topology(writer: Writer, topology: Topology) -> None:
    phones = sorted(topology.entry_of)
    writer.integer_vector(phones)
    writer.integer_vector([topology.entry_of.get(phone, -1) for phone in range(phones[-1] + 1)])
    writer.integer(*[] if topology.is_hmm else [-1], len(topology.entries))
    for entry in topology.entries:
        writer.integer(len(entry))
        for state in entry:
            classes = [state.pdf_class] + [state.self_loop_pdf_class] * (not topology.is_hmm)
            writer.integer(*classes, len(state.transitions))
            for to, probability in state.transitions:
                writer.integer(to)
                writer.real(probability)


def _write_text_topology(writer: Writer, topology: Topology) -> None:
    def line(*tokens: str) -> None:
        writer.token(*tokens)
        writer.newline()

    for index, entry in enumerate(topology.entries):
        line("<TopologyEntry>")
        line("<ForPhones>")
        line(*(str(phone) for phone in sorted(topology.entry_of) if topology.entry_of[phone] == index))
        line("</ForPhones>")
        for number, state in enumerate(entry):
            writer.token(f"<State> {number}")
            if state.pdf_class != NO_PDF:
                pair = f"<ForwardPdfClass> {state.pdf_class} <SelfLoopPdfClass> {state.self_loop_pdf_class}"
                writer.token(f"<PdfClass> {state.pdf_class}" if topology.is_hmm else pair)
            for to, probability in state.transitions:
                writer.token(f"<Transition> {to}")
                writer.real(probability)
            line("</State>")
        line("</TopologyEntry>")


def read_transition_model(reader: Reader) -> TransitionModel:
    """Read what follows `<TransitionModel>`."""
    topology = read_topology(reader)
    kind = reader.expect("<Triples>", "<Tuples>")
    width = 3 if kind == "<Triples>" else 4
    tuples = reader.integers(reader.integer() * width).reshape(-1, width)[:, [0, 1, 2, -1]]
    reader.expect(kind.replace("<", "</"))
    reader.expect("<LogProbs>")
    model = TransitionModel(topology, tuples, reader.vector())
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    for phone, step in tuples[:, :2].tolist():
        if phone not in topology.entry_of or not 0 <= step < len(topology.states(phone)) - 1:
            raise reader.error(f"the topology has no state {step} of phone {phone}")
    if not len(tuples) or len(model.log_probs) != model.num_ids + 1:
        raise reader.error(f"{model.num_ids} transition-ids have {len(model.log_probs) - 1} probabilities")
    if not (model.log_probs < np.inf).all():
        raise reader.error("a transition's probability is not a number")
    return model


def write_transition_model(writer: Writer, model: TransitionModel) -> None:
    name, width = ("Triples", 3) if model.topology.is_hmm else ("Tuples", 4)
    writer.token("<TransitionModel>")
    writer.newline()
    write_topology(writer, model.topology)
    writer.token(f"<{name}>")
    for row in [[len(model.tuples)], *model.tuples[:, :width].tolist()]:
        writer.integer(*row)
        writer.newline()
    for token in (f"</{name}>", "<LogProbs>"):
        writer.token(token)
        writer.newline()
    writer.reals(model.log_probs)
    for token in ("</LogProbs>", "</TransitionModel>"):
        writer.token(token)
        writer.newline()
