"""Parameter kinds such as MFCC_0_D_A_Z, and the conversions that HTK makes as it loads a file."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from mbrjax.errors import InputError
from mbrjax.features.transforms import add_deltas

_BASES = (
    "WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC", "MFCC", "FBANK", "MELSPEC", "USER",
    "DISCRETE", "PLP",
)  # fmt: skip
_BITS = {letter: 64 << place for place, letter in enumerate("ENDACZK0VT")}
_PRINTED_ORDER = "EDNATCKZ0V"
_DIFFERENCES = "DAT"


@dataclass(frozen=True)
class Kind:
    base: str
    qualifiers: frozenset[str] = frozenset()

    @classmethod
    def from_name(cls, name: str) -> "Kind | None":
        base, *qualifiers = name.upper().split("_")
        return cls(base, frozenset(qualifiers)) if base in _BASES and set(qualifiers) <= set(_BITS) else None

    @classmethod
    def from_code(cls, code: int) -> "Kind | None":
        qualifiers = frozenset(letter for letter, bit in _BITS.items() if code & bit)
        return cls(_BASES[code % 64], qualifiers) if code % 64 < len(_BASES) else None

    @property
    def code(self) -> int:
        return _BASES.index(self.base) + sum(_BITS[letter] for letter in self.qualifiers)

    def without(self, letters: str) -> "Kind":
        return Kind(self.base, self.qualifiers - set(letters))

    def __contains__(self, letter: str) -> bool:
        return letter in self.qualifiers

    def __str__(self) -> str:
        return "_".join([self.base, *(letter for letter in _PRINTED_ORDER if letter in self)])


def convert_kind(
    values: Float[np.ndarray, "frames dim"],
    source: Kind,
    target: Kind,
    windows: tuple[int, int, int] = (2, 2, 2),
    *,
    where: object,
) -> Float[np.ndarray, "frames new_dim"]:
    """Drop or add differences, drop energies, and subtract the mean. Stored differences are kept."""
    source, target = source.without("CK"), target.without("CK")
    if source == target:
        return values
    orders = 1 + sum(letter in source for letter in _DIFFERENCES)
    energies = [letter for letter in "0E" if letter in source]
    cannot_make = any(letter in target and letter not in source for letter in "0E")
    cannot_undo = "N" in source or ("Z" in source and "Z" not in target)
    is_misshapen = values.shape[1] % orders or values.shape[1] // orders <= len(energies) or not len(values)
    if source.base != target.base or cannot_make or cannot_undo or is_misshapen:
        raise InputError(f"{where}: features of kind {source} cannot be made into the model's {target}")

    cepstra = values.shape[1] // orders - len(energies)
    kept = [*range(cepstra), *(cepstra + at for at, letter in enumerate(energies) if letter in target)]
    blocks = [block[:, kept] for block in np.split(values, orders, axis=1)]
    wanted = 1 + sum(letter in target for letter in _DIFFERENCES)
    while len(blocks) < wanted:
        blocks.append(add_deltas(blocks[-1], (windows[len(blocks) - 1],))[:, len(kept) :])
    if "Z" in target and "Z" not in source:
        centred = blocks[0][:, : cepstra + ("0" in target)]  # c0 is centred, and energy is not
        centred -= centred.mean(axis=0, dtype=np.float64)
    if "N" in target:
        blocks[0] = blocks[0][:, :-1]
    return np.hstack(blocks[:wanted])
