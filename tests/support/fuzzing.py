"""Damage a file in many ways, and report what comes out of its reader, other than a clear InputError."""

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
from mbrjax.formats.system import UnusableUtterance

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
    if choice < 0.66:  # to find what takes more than linear time
        stretch = rng.choice([data[at : at + rng.randint(1, 12)], rng.choice(lines)[:200]])
        return data[:at] + stretch * rng.choice([3, 40, 40, 3000]) + data[at:]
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
        logging.disable(logging.NOTSET)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def fuzz(target: Target, seed: str, keep: Path, *, cases: int, seconds: float = 0.0) -> Outcome:
    """Try at least so many cases, for at least so much CPU time. The files at fault are put in `keep`.

    Damage builds up: half of the cases start from an earlier one that was read, or was refused in a new way.
    """
    rng, outcome, original = random.Random(seed), Outcome(), target.path.read_bytes()
    target.path.write_bytes(target.encode(target.content))
    target.read()  # so that a sample which is refused when whole cannot pass for a test
    started, earlier = time.process_time(), {"": target.content}
    with _capped():
        while outcome.cases < cases or outcome.seconds < seconds:
            data = rng.choice([target.content, rng.choice(list(earlier.values()))])
            for _ in range(rng.choice([1, 1, 1, 2, 4])):
                data = mutate(data, rng)
            target.path.write_bytes(target.encode(data))
            errors = [_attempt(read) for read in (target.read, *target.also)]
            for error in filter(None, errors):
                if (fault := _fault(error, keep.parent)) and fault not in outcome.faults:
                    outcome.faults[fault] = kept = keep / f"{len(outcome.faults)}-{target.path.name}"
                    kept.write_bytes(target.encode(data))
                    print(f"{kept}: {fault}: {str(error)[:200]!a}", flush=True)
            if len(data) < len(target.content) + 1000:
                earlier[_place(errors[0]) if errors[0] else f"read {outcome.cases % 20}"] = data
            outcome.refused += isinstance(errors[0], InputError)
            outcome.cases, outcome.seconds = outcome.cases + 1, time.process_time() - started
    target.path.write_bytes(original)
    return outcome


def _attempt(read: Callable[[], object]) -> BaseException | None:
    try:
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        read()
    except (Exception, TooSlow) as error:
        return error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def _fault(error: BaseException, folder: Path) -> str | None:
    """A refusal must name a file, unless it is of one utterance, which the command that skips it names."""
    if isinstance(error, UnusableUtterance) or (isinstance(error, InputError) and str(folder) in str(error)):
        return None
    return f"{'Nameless ' * isinstance(error, InputError)}{type(error).__name__} at {_place(error)}"


def _place(error: BaseException) -> str:
    """Name our last two calls, since the very last may be one that raises every error of its reader."""
    while isinstance(error, InputError) and isinstance(error.__context__, InputError):
        error = error.__context__
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    ours = [f"{name.rpartition('/mbrjax/')[2]}:{line}" for name, line in frames if "/mbrjax/" in name]
    return " > ".join(ours[-2:])
