"""Kaldi's decision trees (`ContextDependency`), kept as their nodes in the file's depth-first order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.kaldi.stream import Reader, open_object
from mbrjax.formats.kaldi.writer import Writer

PDF_CLASS = -1  # the key that asks about the HMM state; the others are places in the window of phones


class Node(NamedTuple):
    """A leaf (CE), a question (SE), a table with a child for each value (TE), or no answer (NULL)."""

    kind: str
    number: int = 0  # a leaf's pdf, or the key that is asked about
    members: tuple[int, ...] = ()  # the values that lead to a question's first child
    num_children: int = 0


@dataclass(frozen=True)
class KaldiTree:
    width: int
    centre: int
    nodes: tuple[Node, ...]

    @property
    def pdfs(self) -> set[int]:
        return {node.number for node in self.nodes if node.kind == "CE"}


def _closers(open_nodes: list[tuple[str, int]], node: Node) -> Iterator[str]:
    """Track the nodes that still await children, and yield the brackets that close after this one."""
    open_nodes.append(({"SE": "}", "TE": ")"}.get(node.kind, ""), node.num_children))
    while open_nodes and open_nodes[-1][1] == 0:
        if bracket := open_nodes.pop()[0]:
            yield bracket
        if open_nodes:
            open_nodes[-1] = open_nodes[-1][0], open_nodes[-1][1] - 1


def _read_node(reader: Reader, width: int) -> Node:
    kind = reader.expect("CE", "SE", "TE", "NULL")
    if kind == "NULL":
        return Node(kind)
    number = reader.integer()
    if kind == "CE":
        return Node(kind, number)
    if not PDF_CLASS <= number < width:
        raise reader.error(f"the tree asks about place {number} of {width} phones")
    if kind == "SE":
        node = Node(kind, number, tuple(reader.integer_vector().tolist()), 2)
    else:
        node = Node(kind, number, (), reader.integer())
    reader.expect("{" if kind == "SE" else "(")
    return node


def _read_nodes(reader: Reader, width: int) -> tuple[Node, ...]:
    nodes: list[Node] = []
    open_nodes: list[tuple[str, int]] = []
    while open_nodes or not nodes:
        nodes.append(_read_node(reader, width))
        for bracket in _closers(open_nodes, nodes[-1]):
            reader.expect(bracket)
    return tuple(nodes)


def read_tree(path: PathLike) -> KaldiTree:
    reader = open_object(path)
    reader.expect("ContextDependency")
    width, centre = reader.integer(), reader.integer()
    if not 0 <= centre < width:
        raise reader.error(f"the central phone is number {centre} of {width}")
    if reader.expect("ToPdf", "ToLength") == "ToLength":  # early files have a second tree, now unused
        _read_nodes(reader, width)
        reader.expect("ToPdf")
    nodes = _read_nodes(reader, width)
    reader.expect("EndContextDependency")
    return KaldiTree(width, centre, nodes)


def _write_nodes(writer: Writer, nodes: Sequence[Node]) -> None:
    open_nodes: list[tuple[str, int]] = []
    for node in nodes:
        writer.token(node.kind)
        if node.kind != "NULL":
            writer.integer(node.number)
        if node.kind == "SE":
            writer.integer_vector(node.members)
            writer.token("{")
        elif node.kind == "TE":
            writer.integer(node.num_children, signed=False)
            writer.token("(")
        for bracket in _closers(open_nodes, node):
            writer.token(bracket)
            writer.newline()


def write_tree(path: PathLike, tree: KaldiTree, binary: bool = True) -> None:
    writer = Writer(binary)
    writer.token("ContextDependency")
    writer.integer(tree.width, tree.centre)
    writer.token("ToPdf")
    _write_nodes(writer, tree.nodes)
    writer.token("EndContextDependency")
    with atomic_write(path) as stream:
        stream.write(writer.data)
