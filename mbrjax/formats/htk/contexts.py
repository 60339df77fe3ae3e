"""Which of HTK's models serves a phone between two others, by HVite's rules (HTK Book, section 12.8)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Literal

from mbrjax.errors import InputError
from mbrjax.formats.htk.macros import Hmm, ModelSet, State
from mbrjax.formats.htk.strings import split_fields, unquote
from mbrjax.formats.htk.trees import Trees
from mbrjax.formats.text import read_lines
from mbrjax.language.spelling import find_name

logger = logging.getLogger(__name__)

Expansion = Literal["none", "word-internal", "cross-word"]
Triphone = tuple[str, str, str]  # left, centre and right; "" is no context
Spelling = tuple[str, ...]


def split_name(name: str) -> Triphone:
    left, _, rest = name.partition("-") if "-" in name[1:-1] else ("", "", name)
    centre, _, right = rest.rpartition("+") if "+" in rest[1:-1] and rest[0] != "+" else (rest, "", "")
    return left, centre, right


def join_name(left: str, centre: str, right: str) -> str:
    return f"{left}{'-' * bool(left)}{centre}{'+' * bool(right)}{right}"


def read_model_list(path: Path, models: ModelSet) -> dict[str, str]:
    """Map each logical name, the first on its line, to a physical one, the last."""
    physical_of = {}
    for number, line in read_lines(path):
        where = f"{path}, line {number}"
        names = [unquote(field, where) for field in split_fields(line)]
        if len(names) > 2 or names[-1] not in models.hmms:
            cause = "expected one name or two" if len(names) > 2 else f"there is no HMM {names[-1]!r}"
            raise InputError(f"{where}: {cause}; is this the model's own list?")
        physical_of[names[0]] = names[-1]
    if not physical_of:
        raise InputError(f"{path}: the model list is empty")
    return physical_of


@dataclass(frozen=True, eq=False)
class ModelNames:
    """The logical models: those that a list names, and those that trees can build."""

    models: ModelSet
    physical_of: Mapping[str, str]
    trees: Trees | None = None
    built: dict[Hmm, str] = field(default_factory=dict)  # by the trees, each with its first name

    @cached_property
    def listed(self) -> dict[str, Hmm]:
        hmms = self.models.hmms
        return hmms | {logical: hmms[physical] for logical, physical in self.physical_of.items()}

    @cached_property
    def _triphones(self) -> list[Triphone]:
        return [split_name(name) for name in self.listed]

    @cached_property
    def phones(self) -> list[str]:
        return sorted({centre for _, centre, _ in self._triphones})

    @cached_property
    def _sides(self) -> tuple[set[str], set[str]]:
        lefts, _, rights = zip(*self._triphones, strict=True)
        return set(lefts) - {""}, set(rights) - {""}

    @cached_property
    def contexts(self) -> set[str]:
        """The phones that models' names have as neighbours. The others are *context free*."""
        return self._sides[0] | self._sides[1]

    @cached_property
    def dependent(self) -> set[str]:
        """The phones that have models for some context."""
        return {centre for left, centre, right in self._triphones if left or right}

    @cached_property
    def _prototypes(self) -> dict[str, Hmm]:
        return {split_name(name)[1]: hmm for name, hmm in reversed(self.listed.items())}

    @cached_property
    def _by_parts(self) -> dict[tuple[object, ...], Hmm]:
        return {(hmm.transitions, *hmm.states): hmm for hmm in self.models.hmms.values()}

    def name(self, left: str, centre: str, right: str) -> str:
        if centre not in self.dependent:
            return centre
        left = left if left in self.contexts and self._sides[0] else ""
        right = right if right in self.contexts and self._sides[1] else ""
        return join_name(left, centre, right)

    def find(self, name: str) -> Hmm | None:
        """Return the listed model, or else the one that the trees give, or else the monophone."""
        if name in self.listed:
            return self.listed[name]
        centre = split_name(name)[1]
        return self._from_trees(centre, name) or self.listed.get(centre)

    def _from_trees(self, centre: str, name: str) -> Hmm | None:
        """Build a model as HHEd's AU command does, on the transitions of another model of its phone."""
        if self.trees is None or (prototype := self._prototypes.get(centre)) is None:
            return None
        if (centre, None) in self.trees.trees:
            return self.models.hmms.get(self.trees.leaf(centre, None, name))
        states = []
        for number in range(2, len(prototype.states) + 2):
            if (centre, number) not in self.trees.trees:
                return None
            leaf = self.trees.leaf(centre, number, name)
            if not isinstance(state := self.models.macros.get(("s", leaf)), State):
                raise InputError(f"the trees lead {name!r} to state {leaf!r}, which the model does not have")
            states.append(state)
        if (parts := (prototype.transitions, *states)) not in self._by_parts:
            self._by_parts[parts] = Hmm(states, prototype.transitions)
            self.built[self._by_parts[parts]] = name
        return self._by_parts[parts]

    def is_pause(self, phone: str) -> bool:
        """Tell whether this is a short pause, which contexts look through."""
        is_free = phone in self.listed and phone not in self.contexts and phone not in self.dependent
        return is_free and (phone == "sp" or self.listed[phone].is_tee)

    @cached_property
    def silence(self) -> str | None:
        return find_name(self.phones, ["sil"])

    def choose_expansion(self, spellings: Sequence[Spelling], switches: Mapping[str, bool]) -> Expansion:
        """Use as little context as gives the dictionary its models, as HVite does, unless forced.

        Unlike HVite we allow cross-word contexts by default, if the model has silence as a context.
        """
        crosses = switches.get("ALLOWXWRDEXP", self.silence in self.contexts)
        fullest: Expansion = "cross-word" if crosses else "word-internal"
        if not self.contexts or not (switches.get("ALLOWCXTEXP", True) or switches.get("ALLOWXWRDEXP")):
            return "none"
        if any(switches.get(name) for name in ("FORCECXTEXP", "FORCELEFTBI", "FORCERIGHTBI")):
            return fullest
        spelt = {phone for spelling in spellings for phone in spelling}
        if spelt <= self.listed.keys():
            simplest: Expansion = "none"
        elif all(self.name(*three) in self.listed or three[1] in self.listed for three in inside(spellings)):
            simplest = "word-internal"
        else:
            return fullest
        if simplest != fullest and spelt & self.dependent and spelt <= set(self.phones):
            logger.warning(
                "using %s models as HVite would, since the list has them all; for %s ones, put "
                "FORCECXTEXP = T in --feature-config",
                "monophone" if simplest == "none" else simplest,
                fullest,
            )
        return simplest

    def needed(self, spellings: Sequence[Spelling], expansion: Expansion) -> set[Triphone]:
        """Return each triphone that some sequence of these words has."""
        spelt = {phone for spelling in spellings for phone in spelling}
        alone = {("", phone, "") for phone in spelt if expansion == "none" or self.is_pause(phone)}
        words = {tuple(phone for phone in spelling if ("", phone, "") not in alone) for spelling in spellings}
        before = {"", *(word[-1] for word in words if word and expansion == "cross-word")}
        after = {"", *(word[0] for word in words if word and expansion == "cross-word")}
        return alone.union(
            *(
                product([left] if left else before, [centre], [right] if right else after)
                for left, centre, right in inside(words)
            )
        )

    def find_in_context(self, left: str, centre: str, right: str, expansion: Expansion) -> Hmm | None:
        """A cross-word system seldom lists biphones, so there the utterance's edge may count as silence."""
        name = self.name(left, centre, right)
        if name not in self.listed and expansion == "cross-word" and self.silence:
            name = self.name(left or self.silence, centre, right or self.silence)
        return self.find(name)


def inside(spellings: Sequence[Spelling] | set[Spelling]) -> set[Triphone]:
    """Return the triphones of these words, with no context beyond their edges."""
    return {three for word in spellings for three in zip(("", *word), word, (*word[1:], ""), strict=False)}
