"""The questions and decision trees that HHEd saves with ST and loads with LT."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mbrjax.errors import InputError
from mbrjax.formats.files import atomic_write
from mbrjax.formats.htk.strings import quote, split_fields, unquote, wildcards
from mbrjax.formats.text import read_lines

Branch = int | str  # a node's number, which is 0 or negative, or a leaf's macro name
_PATTERN = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s,]+)"""
_NODE_NUMBER = re.compile(r"0|-[0-9]{1,9}")


@dataclass(frozen=True)
class Tree:
    root: Branch
    nodes: dict[int, tuple[str, Branch, Branch]]  # the question, then where no and yes lead


@dataclass(frozen=True)
class Trees:
    questions: dict[str, tuple[str, ...]]  # patterns of models' names, with * and ?
    trees: dict[tuple[str, int | None], Tree]  # by phone and state number, or None for whole models

    @cached_property
    def leaves(self) -> set[str]:
        branches = [tree.root for tree in self.trees.values()]
        branches += [to for tree in self.trees.values() for node in tree.nodes.values() for to in node[1:]]
        return {branch for branch in branches if isinstance(branch, str)}

    @cached_property
    def _matchers(self) -> dict[str, re.Pattern[str]]:
        return {name: wildcards(some) for name, some in self.questions.items()}

    def leaf(self, phone: str, state: int | None, model_name: str) -> str:
        tree = self.trees[phone, state]
        branch = tree.root
        while isinstance(branch, int):
            question, no, yes = tree.nodes[branch]
            branch = yes if self._matchers[question].fullmatch(model_name) else no
        return branch


def read_trees(path: Path) -> Trees:
    questions, trees = {}, {}
    lines = ((f"{path}, line {number}", line) for number, line in read_lines(path))
    for where, line in lines:
        if question := re.fullmatch(r"QS\s+(\S+)\s+\{(.*)\}", line):
            patterns = tuple(unquote(field, where) for field in re.findall(_PATTERN, question[2]))
            questions[unquote(question[1], where)] = patterns
            continue
        if (title := re.fullmatch(r"(\S+?)(?:\[([0-9]{1,4})\])?", line)) is None:
            raise InputError(f"{where}: expected a question (QS) or a tree's name, found {line[:40]!r}")
        key = unquote(title[1], where), int(title[2]) if title[2] else None
        where, first = next(lines, (where, ""))
        if first != "{":
            if len(split_fields(first)) != 1 or first.count('"') == 1:
                raise InputError(f"{where}: truncated or damaged: tree {line!r} has no leaf")
            trees[key] = Tree(unquote(first, where), {})
            continue
        nodes, awaited = {}, {0}
        for where, row in lines:
            if row == "}":
                break
            fields = [
                int(field) if _NODE_NUMBER.fullmatch(field) else unquote(field, where)
                for field in split_fields(row)
            ]
            if (
                len(fields) != 4
                or fields[0] not in awaited
                or fields[0] in nodes
                or fields[1] not in questions
            ):
                raise InputError(f"{where}: expected a new node, a known question and two branches")
            nodes[int(fields[0])] = str(fields[1]), fields[2], fields[3]
            children = {child for child in fields[2:] if isinstance(child, int)}
            if children & nodes.keys():
                raise InputError(f"{where}: tree {line!r} has a cycle")
            awaited |= children
        else:
            raise InputError(f"{path}: truncated inside tree {line!r}")
        if awaited != nodes.keys():
            raise InputError(f"{where}: tree {line!r} lacks node {max(awaited - nodes.keys())}")
        trees[key] = Tree(0, nodes)
    if not trees:
        raise InputError(f"{path}: holds no trees")
    return Trees(questions, trees)


def write_trees(path: Path, trees: Trees) -> None:
    def fields(branches: Sequence[Branch], separator: str = " ") -> str:
        return separator.join(quote(at, always=True) if isinstance(at, str) else str(at) for at in branches)

    lines = [
        f"QS {fields([name])} {{ {fields(patterns, ',')} }}" for name, patterns in trees.questions.items()
    ]
    for (phone, state), tree in trees.trees.items():
        rows = [f"   {fields([number, *node])}" for number, node in tree.nodes.items()]
        lines += ["", quote(phone) + ("" if state is None else f"[{state}]")]
        lines += ["{", *rows, "}"] if rows else [f"   {fields([tree.root])}"]
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())
