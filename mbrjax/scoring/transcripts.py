"""Transcripts as NIST's scoring tools see them: words with alternatives, timed words, and segments."""

from dataclasses import dataclass

NULL_WORD = "@"  # an alternative in which nothing is said

Token = str | tuple["Words", ...]  # a word, or alternatives of which any one is right
Words = tuple[Token, ...]


@dataclass(frozen=True)
class TimedWord:
    """A line of a CTM file. Times are in seconds."""

    recording: str
    channel: str
    start: float
    duration: float
    word: str
    confidence: float | None = None

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def middle(self) -> float:
        return self.start + self.duration / 2


@dataclass(frozen=True)
class TimedAlternatives:
    """Runs of timed words, of which any one is right. At least one run is not empty."""

    recording: str
    channel: str
    runs: tuple[tuple[TimedWord, ...], ...]

    @property
    def word(self) -> Token:
        return tuple(tuple(timed.word for timed in run) or (NULL_WORD,) for run in self.runs)

    @property
    def start(self) -> float:
        return min(timed.start for run in self.runs for timed in run)

    @property
    def end(self) -> float:
        return max(timed.end for run in self.runs for timed in run)

    @property
    def middle(self) -> float:
        """The latest of the words' middles, which decides the segment that they all fall in."""
        return max(timed.middle for run in self.runs for timed in run)


Timed = TimedWord | TimedAlternatives


@dataclass(frozen=True)
class Segment:
    """A line of an STM file."""

    recording: str
    channel: str
    speaker: str
    start: float
    end: float
    words: Words
    labels: str | None = None  # such as <O,F0,male>

    @property
    def is_ignored(self) -> bool:
        plain = [word.upper().replace("_", "") for word in self.words if isinstance(word, str)]
        return "IGNORETIMESEGMENTINSCORING" in plain
