"""The standard lattice format, as HTK, Sphinx, SRILM and others write it (HTK Book, chapter 20)."""

import logging
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mbrjax.arrays import LOG_ZERO
from mbrjax.errors import InputError
from mbrjax.formats.htk.scripts import listed_files
from mbrjax.formats.htk.strings import STRING, unquote, utterance_ids
from mbrjax.formats.htk.word_graph import Link, WordGraph
from mbrjax.formats.text import read_lines, read_text_head
from mbrjax.limits import MAX_LATTICE_ARCS

logger = logging.getLogger(__name__)

NULL = "!NULL"
SUFFIX = ".lat"  # which HTK's tools look for
_LARGEST_SCALE = 1e6  # over lmscale; scaled scores then stay within float32
_NOT_WORDS = (NULL, "!SENT_START", "!SENT_END")  # the last two are PocketSphinx's
_FIELD = re.compile(rf"(\w+)=({STRING})|(#.*)|\S+", re.ASCII)
_SHORT_NAME = {
    "UTTERANCE": "U", "SUBLAT": "S", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W", "var": "v",
    "START": "S", "END": "E", "div": "d", "acoustic": "a", "language": "l",
}  # fmt: skip


@dataclass
class _Line:
    where: str
    fields: dict[str, str]

    def number(self, name: str, default: float = 0.0) -> float:
        try:
            value = float(self.fields.get(name, default))
        except ValueError:
            value = math.nan
        if math.isnan(value) or value > -LOG_ZERO:
            raise InputError(f"{self.where}: {name}={self.fields[name]} is not a number that we can use")
        return max(value, LOG_ZERO)

    def index(self, name: str) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", self.fields.get(name, "")):
            raise InputError(f"{self.where}: truncated or damaged: {name}= must give a whole number")
        return int(self.fields[name])

    def log(self, name: str, base: float) -> float:
        """As in HTK, a base of 0 means that scores are not logs, and of 1 that they are natural ones."""
        if name not in self.fields:
            return 0.0
        value = self.number(name)
        if base:
            return value if base == 1 else value * math.log(base)
        return math.log(value) if value > 0 else LOG_ZERO

    def word(self) -> str | None:
        word = unquote(self.fields.get("W", NULL), self.where)
        return None if word in _NOT_WORDS else word


@dataclass
class _Section:
    """The lines of one lattice."""

    header: _Line
    nodes: list[_Line] = field(default_factory=list)
    links: list[_Line] = field(default_factory=list)
    times_are_starts: bool = False


def looks_like_slf(text: str) -> bool:
    """Tell from the start of a text whether it is SLF."""
    first = re.search(r"^[ \t]*([^#\s].*)", text, re.MULTILINE)
    names = "VERSION|V|UTTERANCE|U|SUBLAT|NODES|N|base|lmname|vocab|hmms|(?:lm|ac|pr|t)scale|wdpenalty|start"
    return bool(first and re.match(f"({names})=", first[1]))


def read_slf(path: Path) -> list[WordGraph]:
    """Read a file's lattices. Their `utterance` is empty if the header gives none."""
    if not (graphs := [_graph(section, path) for section in _sections(read_lines(path), path)]):
        raise InputError(f"{path}: holds no lattice")
    return graphs


def slf_files_in(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.rglob("*")) if {SUFFIX, ".slf"} & {*file.suffixes[-2:]}]


def _lattice_files(path: Path) -> dict[str, Path]:
    """Name the lattice files that `path` is, holds or lists, by their stems."""
    if path.is_dir():
        files = slf_files_in(path)
    else:
        files = (
            [path] if looks_like_slf(read_text_head(path)) else [entry.path for entry in listed_files(path)]
        )
    if not files:
        raise InputError(f"{path}: holds no lattice, and no file named *.lat or *.slf")
    return dict(zip(utterance_ids([str(file) for file in files], path), files, strict=True))


def find_lattices(path: Path) -> Iterator[tuple[str, WordGraph]]:
    """Yield lattices under their files' stems, as HTK finds them. Several in a file need UTTERANCE=."""
    for stem, file in _lattice_files(path).items():
        graphs = read_slf(file)
        names = utterance_ids([graph.utterance for graph in graphs], file) if len(graphs) > 1 else [stem]
        yield from zip(names, graphs, strict=True)


def _sections(lines: Iterable[tuple[int, str]], path: Path) -> Iterator[_Section]:
    section = _Section(_Line(str(path), {}))
    for number, text in lines:
        line = _Line(f"{path}, line {number}", {})
        for match in _FIELD.finditer(text):
            if match[1]:
                line.fields[_SHORT_NAME.get(match[1], match[1])] = match[2]
            elif not match[3] and text != ".":
                cause = "binary fields are not supported" if "~" in match[0][:3] else "expected name=value"
                raise InputError(f"{line.where}: {cause}, found {match[0][:30]!r}")
        if "J" in line.fields:
            section.links.append(line)
            if len(section.links) > MAX_LATTICE_ARCS:
                raise InputError(f"{line.where}: the lattice has over {MAX_LATTICE_ARCS:,} links; prune it")
        elif "I" in line.fields:
            section.nodes.append(line)
        else:
            if section.links and (text == "." or line.fields):
                yield section
                section = _Section(_Line(str(path), {}))
            section.header.fields.update(line.fields)
            section.times_are_starts |= text.startswith("# Lattice generated by PocketSphinx")
    if section.header.fields or section.nodes or section.links:
        yield section


def _check(section: _Section, where: str) -> None:
    header = section.header
    if "S" in header.fields or any("L" in node.fields for node in section.nodes):
        raise InputError(f"{where}: sub-lattices are not supported; expand them with HBuild -x")
    nodes, links = header.index("N"), header.index("L")
    counts = (
        f"declares {nodes} nodes and {links} links, and has {len(section.nodes)} and {len(section.links)}"
    )
    if not section.links:
        raise InputError(f"{where} is empty or truncated: it {counts}")
    if len(section.links) < links and not _is_whole(section):
        raise InputError(f"{where} is truncated: it {counts}")
    if links != len(section.links) or (section.nodes and nodes != len(section.nodes)):
        logger.warning("%s %s", where, counts)
    if min(header.number("base"), header.number("lmscale"), header.number("acscale")) < 0:
        raise InputError(f"{where}: base=, lmscale= and acscale= cannot be negative")


def _is_whole(section: _Section) -> bool:
    """Tell a miscount from a loss: every node must be entered, and left, but for one of each."""
    nodes = {node.index("I") for node in section.nodes}
    return all(len(nodes - {link.index(end) for link in section.links}) == 1 for end in "SE")


def _graph(section: _Section, path: Path) -> WordGraph:
    header = section.header
    utterance = unquote(header.fields.get("U", ""), str(path))
    where = f"{path}: lattice {utterance!r}" if utterance else f"{path}: the lattice"
    _check(section, where)
    ends = [(link.index("S"), link.index("E")) for link in section.links]
    nodes = {node.index("I"): node for node in section.nodes}
    if len(nodes) < len(section.nodes):
        raise InputError(f"{where} defines a node twice")
    nodes = nodes or {number: _Line(where, {}) for pair in ends for number in pair}
    place = {number: at for at, number in enumerate(nodes)}
    named = [header.index(name) for name in ("start", "end") if name in header.fields]
    if missing := {number for pair in [*ends, named] for number in pair} - place.keys():
        raise InputError(f"{where} refers to node {min(missing)}, which it does not define")
    times = [node.number("t") * header.number("tscale", 1.0) for node in nodes.values()]
    node_words = [node.word() for node in nodes.values()]

    base, lm_scale = header.number("base", 1.0), header.number("lmscale", 1.0)
    unit = lm_scale or 1.0
    acoustic_scale, pronunciation_scale = (header.number(name, 1.0) / unit for name in ("acscale", "prscale"))
    word_penalty = -header.number("wdpenalty") / unit
    if max(map(abs, (acoustic_scale, pronunciation_scale, word_penalty))) > _LARGEST_SCALE:
        raise InputError(f"{where}: acscale=, prscale= or wdpenalty= is over a million times lmscale=")
    links = []
    for line, (src, dst) in zip(section.links, ends, strict=True):
        word = line.word() or node_words[place[src if section.times_are_starts else dst]]
        scores = (
            line.log("a", base),
            line.log("l", base) * bool(lm_scale),
            line.log("r", base) * pronunciation_scale,
        )
        links.append(
            Link(place[src], place[dst], word, *scores, unquote(line.fields.get("d", ""), line.where))
        )

    sources, targets = {link.src for link in links}, {link.dst for link in links}
    starts = [place[header.index("start")]] if "start" in header.fields else sorted(sources - targets)
    finals = [place[header.index("end")]] if "end" in header.fields else sorted(targets - sources)
    if not starts or not finals:
        raise InputError(f"{where} has a cycle through its {'end' if starts else 'start'}")
    # Nodes that begin later or end sooner are what pruning left behind.
    first, last = min(times[node] for node in starts), max(times[node] for node in finals)
    starts = [node for node in starts if times[node] == first]
    finals = [node for node in finals if times[node] == last]
    # A word on the node at one end has no link to move to, and needs a new one.
    words_before = [None if section.times_are_starts else node_words[node] for node in starts]
    if words_before != [None] or first > 0:
        links += [Link(len(times), node, word) for node, word in zip(starts, words_before, strict=True)]
        starts, times = [len(times)], [*times, 0.0]
    if section.times_are_starts and any(node_words[node] for node in finals):
        links += [Link(node, len(times), node_words[node]) for node in finals]
        finals, times = [len(times)], [*times, last]
    scales = acoustic_scale, word_penalty
    return WordGraph(
        where, utterance, len(nodes), len(section.links), times, links, starts[0], finals, *scales
    )
