"""Item lists that name Gaussians, such as `{(sil,sp).state[2-4].mix[1-8]}` (HTK Book, chapter 10)."""

import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from mbrjax.errors import InputError
from mbrjax.formats.htk.macros import State
from mbrjax.formats.htk.model import HtkModel
from mbrjax.formats.htk.strings import quote, unquote, wildcards

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*\'"""
_NAME = rf"""(?:{QUOTED}|(?:\\.|[^\s.,)}}\\"'(])(?:\\.|[^\s.,)}}\\])*+)"""
_INDEX = r"\s*\[([-\d,\s]+)\]"
_ITEM = re.compile(
    rf"\s*(?:\(((?:\s*{_NAME}\s*,?)++)\)|({_NAME}))\s*\.\s*state{_INDEX}(?:\s*\.\s*stream{_INDEX})?"
    rf"\s*\.\s*mix{_INDEX}(?:\s*\.\s*(?:mean|cov))?\s*(?:,|\Z)",
    re.IGNORECASE,
)


class Items:
    """Translates between a model's Gaussians and HTK's names for them."""

    def __init__(self, model: HtkModel) -> None:
        self._names = model.names
        self._first = dict(zip(model.states, model.acoustic.gmm.offsets.tolist(), strict=False))
        self._gaussians = [gaussian for state in model.states for gaussian in state.gaussians]
        self.num_gaussians = len(self._gaussians)

    def parse(self, text: str, where: str) -> Int[np.ndarray, " members"]:
        """Return the Gaussians that the text between the braces names."""
        members, at = set[int](), 0
        while at < len(text):
            if (item := _ITEM.match(text, at)) is None:
                raise InputError(f"{where}: expected MODEL.state[..].mix[..], found {text[at : at + 40]!r}")
            at, steps, components = item.end(), _spans(item[3], where), _spans(item[5], where)
            for field in re.findall(_NAME, item[1] or item[2]):
                for state in set(self._states(unquote(field, where), steps, where)) & self._first.keys():
                    places = enumerate(state.numbers, self._first[state])
                    members.update(place for place, number in places if any(number in s for s in components))
        return np.array(sorted(members), int)

    def _states(self, pattern: str, steps: list[range], where: str) -> Iterator[State]:
        hmms = self._names.models.hmms
        if "*" in pattern or "?" in pattern:
            wildcard = wildcards([pattern])
            matches = [hmm for name, hmm in hmms.items() if wildcard.fullmatch(name)]
        elif hmm := hmms.get(pattern) or self._names.find(pattern):
            matches = [hmm]
        else:
            raise InputError(f"{where}: the model has no HMM {pattern!r}")
        for hmm in matches:
            yield from (state for at, state in enumerate(hmm.states, 2) if any(at in span for span in steps))

    def spread(self, class_of: Int[np.ndarray, " gaussians"]) -> Int[np.ndarray, " gaussians"]:
        """Give the class of a shared Gaussian (~m), which a list names once, to all our copies of it."""
        named = {each: own for each, own in zip(self._gaussians, class_of.tolist(), strict=True) if own >= 0}
        return np.array([named.get(gaussian, -1) for gaussian in self._gaussians])

    def format(self, class_of: Int[np.ndarray, " gaussians"]) -> list[str]:
        """Return each class's item list. HTK wants every Gaussian of the set named, and a shared one once."""
        lists: list[list[str]] = [[] for _ in range(class_of.max() + 1)]
        seen = set()
        for name, hmm in self._names.models.hmms.items():
            field = quote(name, always=bool(re.search(r"[.,(){}]", name)))
            for step, state in enumerate(hmm.states, 2):
                numbers: dict[int, list[str]] = {}
                for place, (number, gaussian) in enumerate(zip(state.numbers, state.gaussians, strict=True)):
                    if gaussian not in seen:
                        seen.add(gaussian)
                        own = class_of[self._first[state] + place] if state in self._first else 0
                        numbers.setdefault(own, []).append(str(number))
                for own, listed in numbers.items():
                    lists[own].append(f"{field}.state[{step}].mix[{','.join(listed)}]")
        return ["{" + ",".join(items) + "}" for items in lists]


def _spans(index: str, where: str) -> list[range]:
    parts = [re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part) for part in index.split(",")]
    if not all(parts):
        raise InputError(f"{where}: [{index[:40]}] is not a list of numbers and ranges")
    return [range(int(part[1]), int(part[2] or part[1]) + 1) for part in parts if part]
