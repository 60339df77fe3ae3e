"""Damage a file in many ways, and report whatever comes out of its reader other than an InputError."""

import logging
import random
import re
import resource
import signal
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from mbrjax.errors import InputError

MEMORY_BYTES = 1 << 30  # on top of what the process has
CPU_SECONDS = 10  # for one case, which may be the first to need a compilation
NUMBERS = (
    *(b"0", b"1", b"2", b"-1", b"0.5", b"255", b"65536", b"999999999", b"2147483647", b"-2147483649"),
    *(b"9" * 20, b"9" * 5000, b"1e30", b"-1e39", b"1e308", b"1e999", b"1e-40", b"nan", b"inf", b"-inf"),
    *("²".encode(), "٣".encode(), b"1_0", b"", b"null", b"true", b'"a"', b"[]", b"{}"),
)
PIECES = (
    *(bytes([byte]) for byte in b"\0\1\4\x7f\x80\xff\n\r\t \"'\\/=.,:;*?~#|()[]{}<>@-+_"),
    *(b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\xff" * 4, b"\0\0\0\x80", b"\0\0\x80\x7f", b"\0" * 4),
    *(b"\\000", b"\\777", b"\\u0000", b"\\ud800", b"../", b"a" * 5000, b"[" * 2000, b" " * 5000),
    *("\u2028".encode(), "\x85".encode(), "\ufeff".encode()),
)


@dataclass(frozen=True)
class Target:
    """`read()` reads the file at `path`, which holds `encode` of a damaged `content`."""

    path: Path
    read: Callable[[], object]
    content: bytes
    encode: Callable[[bytes], bytes] = bytes
    also: tuple[Callable[[], object], ...] = ()  # readers that may refuse even the whole file


@dataclass
class Outcome:
    cases: int = 0
    refused: int = 0
    seconds: float = 0.0
    faults: dict[str, Path] = field(default_factory=dict)  # a file that shows each


def mutate(data: bytes, rng: random.Random) -> bytes:
    """Change a byte, a number, a token or a line, most often near the start, where the sizes are."""
    at = rng.randrange(min(len(data), rng.choice([60, 600, len(data), len(data)])) + 1)
    choice, lines = rng.random(), data.splitlines(keepends=True) or [b""]
    if choice < 0.25 and (number := re.compile(rb"-?\d[\d.]*").search(data, at)):
        return data[: number.start()] + rng.choice(NUMBERS) + data[number.end() :]
    if choice < 0.35 and (token := re.compile(rb"[\w<>~!.-]+").search(data, at)):
        other = rng.choice([b"", *re.findall(rb"[\w<>~!.-]+", data[:4000])])
        return data[: token.start()] + other + data[token.end() :]
    if choice < 0.5:
        line = rng.randrange(len(lines))
        lines[line : line + rng.randrange(2)] = rng.choice([[], [rng.choice(lines)]])
        return b"".join(lines)
    if choice < 0.55:
        return data[:at]
    if choice < 0.65:
        return data[:at] + data[at + rng.choice([1, 4, 20]) :]
    piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), rng.randbytes(1)])
    return data[:at] + piece + data[at + rng.choice([0, len(piece), len(piece)]) :]


class TooSlow(BaseException):
    pass


@contextmanager
def _capped():
    def stop(number, frame):
        raise TooSlow

    status, limits = Path("/proc/self/status"), resource.getrlimit(resource.RLIMIT_DATA)
    if status.exists() and limits[0] == resource.RLIM_INFINITY:
        used = int(re.search(r"VmData:\s*(\d+)", status.read_text())[1]) << 10
        resource.setrlimit(resource.RLIMIT_DATA, (used + MEMORY_BYTES, limits[1]))
    handler = signal.signal(signal.SIGPROF, stop)
    logging.disable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's, which a user would see
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        logging.disable(logging.NOTSET)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def fuzz(target: Target, seed: str, keep: Path, *, cases: int, seconds: float = 0.0) -> Outcome:
    """Try at least so many cases, for at least so much CPU time. The files at fault are put in `keep`."""
    rng, outcome, original = random.Random(seed), Outcome(), target.path.read_bytes()
    target.path.write_bytes(target.encode(target.content))
    target.read()  # so that a sample which is refused when whole cannot pass for a test
    started = time.process_time()
    with _capped():
        while outcome.cases < cases or outcome.seconds < seconds:
            data = target.content
            for _ in range(rng.choice([1, 1, 1, 2, 4])):
                data = mutate(data, rng)
            target.path.write_bytes(target.encode(data))
            for read in (target.read, *target.also):
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
                try:
                    read()
                except InputError:
                    outcome.refused += read is target.read
                except (Exception, TooSlow) as error:
                    if (fault := _describe(error)) not in outcome.faults:
                        outcome.faults[fault] = kept = keep / f"{len(outcome.faults)}-{target.path.name}"
                        kept.write_bytes(target.encode(data))
            outcome.cases, outcome.seconds = outcome.cases + 1, time.process_time() - started
    target.path.write_bytes(original)
    return outcome


def _describe(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    last = next((each for each in reversed(frames) if "mbrjax" in Path(each.filename).parts), frames[-1])
    return f"{type(error).__name__} at {'/'.join(Path(last.filename).parts[-2:])}:{last.lineno}: {last.line}"
