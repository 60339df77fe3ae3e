"""What every layout is read into: utterances, and what was found wrong on the way."""

import logging
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from mbrjax.errors import InputError
from mbrjax.formats.audio import AudioSource
from mbrjax.formats.files import first_file
from mbrjax.language.spelling import listing

logger = logging.getLogger(__name__)

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".opus", ".ogg", ".oga", ".sph", ".nist", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".au", ".caf", ".w64"),
)
_MAX_ERRORS_SHOWN = 10


@dataclass(frozen=True)
class Utterance:
    id: str
    speaker: str
    audio: AudioSource
    words: tuple[str, ...] | None = None  # in the lexicon's spelling; those that it lacks are as written
    text: str | None = None  # the transcript as written; None if there is none


@dataclass
class Findings:
    """Errors stop a run. Warnings do not, nor do skipped utterances while they are few."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))

    def skip(self, reason: str, utterance_id: str, detail: str) -> None:
        """Two sets or folders may each have lost an utterance of one name, and both must count."""
        details = self.skipped[reason]
        details[f"{utterance_id}#{len(details)}" if utterance_id in details else utterance_id] = detail

    def warn_of(self, what: str, items: Sequence[str] | Counter[str]) -> None:
        if items:
            self.warnings.append(f"{what} ({len(items)}): {listing(items)}")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note the block's `InputError` and go on, so that one pass finds every problem."""
        try:
            yield
        except InputError as error:
            self.errors.append(str(error))

    def settle(self) -> None:
        """Log the warnings and what was skipped, and raise the errors as one."""
        for warning in self.warnings:
            logger.warning("%s", warning)
        for reason, details in self.skipped.items():
            first = next(iter(details.values()))
            logger.warning("skipped, %s (%d): %s; %s", reason, len(details), listing(details), first)
        if self.errors:
            rest = len(self.errors) - _MAX_ERRORS_SHOWN
            more = [f"and {rest} more, which `mbrjax check` lists"] if rest > 0 else []
            raise InputError("; ".join(self.errors[:_MAX_ERRORS_SHOWN] + more))


def locate(name: str, bases: Sequence[Path]) -> Path:
    """Return the file that a list names: under the first folder that has it, or else the first of all."""
    # Our text is composed, but a name on disk may not be; and a list made on Windows has backslashes.
    spellings = dict.fromkeys([name, unicodedata.normalize("NFD", name), name.replace("\\", "/").strip('"')])
    return first_file(base / spelling for base in bases for spelling in spellings) or bases[0] / name


def as_id(name: str) -> str:
    """Return a file's or folder's name as one field of a line of text."""
    printable = name.encode(errors="backslashreplace").decode()  # the name on disk may not be UTF-8
    return "_".join(unicodedata.normalize("NFC", printable).split())


def lack_speakers(utterances: Sequence[Utterance]) -> bool:
    """Tell whether nothing says who spoke, so that each of several utterances is a speaker of its own."""
    return len(utterances) > 1 and all(each.speaker == each.id for each in utterances)


def ids_of_paths(paths: Sequence[PurePath]) -> list[str]:
    """Name utterances after their files, adding as many folders as it takes to tell all apart."""
    ids: list[str] = []
    for depth in range(1, max((len(path.parts) for path in paths), default=0) + 2):
        ids = [as_id("-".join(path.parts[-depth:])) for path in paths]
        if len(set(ids)) == len(set(paths)):
            break
    return ids


def refuse_commands(path: Path, ids: Sequence[str]) -> InputError:
    return InputError(
        f"{path}: the audio of {listing(ids, 3)} comes from shell commands; "
        "if you trust the file, give --allow-pipes to run them"
    )
