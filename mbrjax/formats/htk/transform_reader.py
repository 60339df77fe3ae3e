"""Read HTK's speaker transforms (~a) and base classes (~b), in text or binary (HTK Book, chapter 9)."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from mbrjax.acoustic.speaker import SpeakerTransform
from mbrjax.errors import InputError
from mbrjax.estimate.affine import compose, identity
from mbrjax.formats.content import read_head
from mbrjax.formats.files import first_file
from mbrjax.formats.htk.items import QUOTED, Items
from mbrjax.formats.htk.model import HtkModel
from mbrjax.formats.htk.scanner import END, Scanner
from mbrjax.formats.text import decode_text
from mbrjax.limits import MAX_PARENT_TRANSFORMS

_ITEM_LIST = re.compile(rf"\s*\{{((?:(?<=[\s{{(,])(?:{QUOTED})|[^}}])*+)\}}".encode())
_WORD = re.compile(rb'\s*"?(\w+)"?')


def looks_like_transform(path: Path) -> bool:
    return bool(re.match(rb'[\s\xef\xbb\xbf\xff\xfe]*~a[\s"]', read_head(path, 256).replace(b"\0", b"")))


class TransformFolder(Mapping[str, SpeakerTransform]):
    """Files named SPEAKER.EXTENSION. Of a speaker's several, the one that is no other's parent is taken."""

    def __init__(self, files: Sequence[Path], model: HtkModel) -> None:
        self.item_lists, self.dim = Items(model), model.acoustic.gmm.dim
        self.classes: dict[tuple[Path, str], tuple[np.ndarray, int]] = {}  # by folder and macro name
        self._files: dict[str, list[Path]] = {}
        for path in files:
            self._files.setdefault(path.stem, []).append(path)

    def __getitem__(self, speaker: str) -> SpeakerTransform:
        parsers = [_Parser(path, self, []) for path in self._files[speaker]]
        found = {parser.path: parser.read_transform() for parser in parsers}
        last = sorted(found.keys() - {parent for parser in parsers for parent in parser.parents})
        if len(last) != 1:
            names = " and ".join(path.name for path in last or found)
            raise InputError(f"{parsers[0].path.parent}: {names} are all for {speaker!r}; name one file")
        return found[last[0]]

    def __contains__(self, speaker: object) -> bool:
        return speaker in self._files

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


class _Parser(Scanner):
    """A macro of another file is sought beside this one, and then in `classes` and the folders about it."""

    def __init__(self, path: Path, folder: TransformFolder, parents: list[Path]) -> None:
        super().__init__(path)
        self.folder, self.parents = folder, parents

    def wide(self) -> int:
        """Transforms keep most of their counts in four bytes."""
        return int.from_bytes(self.take(4), "big") if self.binary else self.integer()

    def counted(self, symbol: str, expected: int | None = None) -> int:
        self.expect(symbol)
        if (value := self.wide()) != expected and expected is not None:
            self.fail(f"expected {symbol} {expected}, found {value}")
        self.advance()
        return value

    def word(self, symbol: str) -> str:
        self.expect(symbol)
        word = self.match(_WORD, "a word").decode().upper()
        self.advance()
        return word

    def skip(self, symbol: str) -> None:
        self.expect(symbol)
        self.advance()

    def find(self, name: str) -> Path:
        here = self.path.resolve().parent
        places = (
            folder / below / name for folder in (here, here.parent) for below in ("", "classes", "xforms")
        )
        if (path := first_file([*places, here / Path(name).name])) is None:
            self.fail(f"found no file for the macro {name!r}; put it beside this one")
        return path

    def read_classes(self) -> tuple[np.ndarray, int]:
        self.expect("~b")
        self.name()
        return self.base_classes()

    def read_transform(self) -> SpeakerTransform:
        while self.symbol == "~b":  # defined ahead of its use
            name = self.name()
            self.folder.classes[self.path.parent, name] = self.base_classes()
        self.expect("~a")
        self.name()
        transform = self.transform()
        self.expect(END)
        return transform

    def base_classes(self) -> tuple[np.ndarray, int]:
        """Return each Gaussian's class, and their number."""
        if self.symbol == "~b":
            if (key := (self.path.parent, self.name())) not in self.folder.classes:
                parser = self.follow(key[1])
                self.folder.classes[key] = parser.read_classes()
            return self.folder.classes[key]
        self.expect("<MMFIDMASK>")
        self.name()
        self.word("<PARAMETERS>")
        if self.symbol == "<STREAMINFO>":
            if (self.wide(), self.wide()) != (1, self.folder.dim):
                self.fail(f"the model has one stream, of dimension {self.folder.dim}")
            self.advance()
        count, class_of = self.counted("<NUMCLASSES>"), np.full(self.folder.item_lists.num_gaussians, -1)
        for index in range(count):
            self.expect("<CLASS>")
            if self.wide() != index + 1:
                self.fail(f"expected <CLASS> {index + 1}")
            text = decode_text(self.match(_ITEM_LIST, "an item list"), self.path)
            members = self.folder.item_lists.parse(text, f"{self.path}, class {index + 1}")
            if (class_of[members] >= 0).any():
                self.fail(f"class {index + 1} has Gaussians of an earlier class")
            class_of[members] = index
            self.advance()
        class_of = self.folder.item_lists.spread(class_of)
        if missing := (class_of < 0).sum():
            self.fail(f"{missing} of the model's {len(class_of)} Gaussians are in no class")
        return class_of, count

    def follow(self, name: str) -> "_Parser":
        self.parents.append(self.path.parent / name)
        if len(self.parents) > MAX_PARENT_TRANSFORMS:
            self.fail("the macros refer to each other in a circle")
        return _Parser(self.find(name), self.folder, self.parents)

    def transform(self, depth: int = 0) -> SpeakerTransform:
        if self.symbol == "~a":
            return self.follow(self.name()).read_transform()
        if depth > MAX_PARENT_TRANSFORMS:
            self.fail("the transform has too many parents")
        self.word("<ADAPTKIND>")
        self.skip("<BASECLASS>")
        (base_of, num_bases), parent = self.base_classes(), SpeakerTransform()
        if self.symbol == "<PARENTXFORM>":
            self.advance()
            parent = self.transform(depth + 1)
        self.skip("<XFORMSET>")
        if (kind := self.word("<XFORMKIND>")) not in ("MLLRMEAN", "CMLLR"):
            self.fail(f"{kind} transforms are not supported, only MLLRMEAN and CMLLR")
        matrices = [identity(self.folder.dim)]  # number 0 stands for none
        matrices += [self.matrix(number + 1) for number in range(self.counted("<NUMXFORMS>"))]
        self.skip("<XFORMWGTSET>")
        number_of = np.array([self.assignment(base + 1, len(matrices)) for base in range(num_bases)])[base_of]
        if kind == "CMLLR":
            if np.ptp(number_of):
                self.fail("CMLLR with more than one class is not supported")
            inner = matrices[0] if parent.features is None else parent.features
            return replace(parent, features=compose(matrices[number_of[0]], inner))
        inner_means = matrices[0][None] if parent.means is None else parent.means
        inner_class = np.zeros_like(number_of) if parent.class_of is None else parent.class_of
        pairs, class_of = np.unique([number_of, inner_class], axis=1, return_inverse=True)
        means = np.stack([compose(matrices[outer], inner_means[inner]) for outer, inner in pairs.T])
        return replace(parent, means=means, class_of=class_of.ravel())

    def assignment(self, base: int, limit: int) -> int:
        self.expect("<CLASSXFORM>")
        if self.wide() != base or (number := self.wide()) >= limit:
            self.fail(f"expected <CLASSXFORM> {base}, and a transform's number up to {limit - 1}")
        self.advance()
        return number

    def matrix(self, number: int) -> Float[np.ndarray, "dim columns"]:
        self.counted("<LINXFORM>", number)
        dim = self.counted("<VECSIZE>", self.folder.dim)
        matrix = np.zeros((dim, dim + 1), np.float32)
        if self.symbol == "<OFFSET>":
            self.advance()
            self.expect("<BIAS>")
            if self.integer() != dim:
                self.fail(f"expected a bias of dimension {dim}")
            matrix[:, -1] = self.floats(dim)
        if self.symbol == "<LOGDET>":
            self.floats(1)
        self.expect("<BLOCKINFO>")
        if sum(sizes := [self.wide() for _ in range(min(self.wide(), dim + 1))]) != dim:
            self.fail(f"the blocks' sizes do not add up to {dim}")
        self.advance()
        for block, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True), 1):
            self.counted("<BLOCK>", block)
            self.expect("<XFORM>")
            if (self.integer(), self.integer()) != (size, size):
                self.fail(f"block {block} should be {size} by {size}")
            matrix[end - size : end, end - size : end] = self.floats(size * size).reshape(size, size)
        return matrix
