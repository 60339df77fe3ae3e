"""A model's phones, which may be marked with their position in the word."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from mbrjax.errors import InputError

EDGE_CONTEXT = 0  # the neighbour of an utterance's first and last phones
TRANSPARENT = -1  # the context of a pause that its neighbours look through, such as HTK's `sp`


class Position(IntEnum):
    ANY = 0
    BEGIN = 1
    END = 2
    INTERNAL = 3
    SINGLE = 4


@dataclass(frozen=True, eq=False)
class PhoneSet:
    """Model phones. `AH_B` and `AH_E` are two of them, and share the dictionary's base phone `AH`."""

    names: tuple[str, ...]
    base_names: tuple[str, ...]
    base: Int[np.ndarray, " phones"]
    position: Int[np.ndarray, " phones"]
    context: Int[np.ndarray, " phones"]  # the class that a phone counts as to its neighbours
    is_silence: Bool[np.ndarray, " phones"]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _by_base_and_position(self) -> dict[tuple[str, int], int]:
        pairs = zip(self.base.tolist(), self.position.tolist(), strict=True)
        return {(self.base_names[base], position): phone for phone, (base, position) in enumerate(pairs)}

    def find(self, base_name: str, position: Position = Position.ANY) -> int:
        """Return the model phone for a base phone at a position, or else its unmarked form."""
        table = self._by_base_and_position
        phone = table.get((base_name, position), table.get((base_name, Position.ANY)))
        if phone is None:
            raise InputError(f"the model has no phone {base_name!r}")
        return phone

    def spell(self, base_names: Sequence[str]) -> list[int]:
        """Return the model phones of one pronunciation. A transparent pause lies outside the word."""
        if len(base_names) > 1:
            pause = self._by_base_and_position.get((base_names[-1], Position.ANY))
            if pause is not None and self.context[pause] == TRANSPARENT:
                return [*self.spell(base_names[:-1]), pause]
        inside = [Position.INTERNAL] * (len(base_names) - 2)
        positions = [Position.SINGLE] if len(base_names) == 1 else [Position.BEGIN, *inside, Position.END]
        return [self.find(name, position) for name, position in zip(base_names, positions, strict=True)]
