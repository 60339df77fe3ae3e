"""What the commands need of an acoustic model and its companion files, whichever toolkit made them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from mbrjax.errors import InputError
from mbrjax.limits import MAX_UTTERANCE_FRAMES

if TYPE_CHECKING:  # the command line builds its flags from this module, and must not wait for JAX
    import numpy as np

    from mbrjax.acoustic.gmm import Gmm
    from mbrjax.acoustic.model import AcousticModel
    from mbrjax.features.front_end import FrontEnd
    from mbrjax.language.lexicon import Lexicon
    from mbrjax.lattice.lattice import Lattice


class UnusableUtterance(InputError):
    """A fault that spoils one utterance only. Such utterances are counted by `reason`, a short phrase."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(detail or reason)
        self.reason = reason


def check_frames(count: int, name: str) -> None:
    if count > MAX_UTTERANCE_FRAMES:
        detail = f"{name} has {count:,} frames; cut it into segments of at most {MAX_UTTERANCE_FRAMES:,}"
        raise UnusableUtterance("utterance too long", detail)


class ViewedMapping(Mapping[str, Any]):
    """A mapping whose values go through `view(key, value)` when they are asked for."""

    def __init__(self, source: Mapping[str, Any], view: Callable[[str, Any], Any]) -> None:
        self._source, self._view = source, view

    def __getitem__(self, key: str) -> Any:
        return self._view(key, self._source[key])

    def __contains__(self, key: object) -> bool:
        return key in self._source

    def __iter__(self) -> Iterator[str]:
        return iter(self._source)

    def __len__(self) -> int:
        return len(self._source)


@dataclass(frozen=True)
class SystemFiles:
    """Files that go with a model. Those that are not given are looked for beside it."""

    lexicon: Path | None = None
    transcripts: Path | None = None
    words: Path | None = None
    phones: Path | None = None
    silence: Path | None = None
    word_boundary: Path | None = None
    tree: Path | None = None
    model_list: Path | None = None
    feature_config: Path | None = None
    utt2spk: Path | None = None
    cmvn: Path | None = None
    transforms: Path | None = None
    before_fmllr: bool = False  # stop short of any transforms, for a caller that applies or estimates its own


class System(Protocol):
    """A model with the means to read its toolkit's files, and to write it back.

    Lattices and alignments are read in the toolkit's own form, and then marked one by one. Marking, and
    looking up one utterance's features or alignment, may raise `UnusableUtterance`.
    """

    @property
    def model(self) -> "AcousticModel": ...

    @property
    def lexicon(self) -> "Lexicon | None": ...

    @property
    def front_end(self) -> "FrontEnd | None":
        """The way from audio to the model's features, if it is known."""

    def features(self, sources: Sequence[str]) -> "Mapping[str, np.ndarray]": ...

    def lattices(self, sources: Sequence[str]) -> Iterator[tuple[str, Any]]: ...

    def alignments(self, sources: Sequence[str]) -> Mapping[str, Any]: ...

    def mark_lattice(self, lattice: Any, features: "np.ndarray") -> "Lattice": ...

    def mark_alignment(self, alignment: Any, features: "np.ndarray") -> "Lattice": ...

    def save(self, gmm: "Gmm", folder: Path) -> Path:
        """Write the model with these Gaussians into `folder`, in the format and under the name it came in."""
