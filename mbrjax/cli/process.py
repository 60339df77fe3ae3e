"""What a command sets up for the whole process: its log, its compilation caches and Ctrl-C."""

import atexit
import gc
import logging
import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

INTERRUPTED = 130
LONGEST_MESSAGE = 2000
# With those that break a line or reverse its direction. Joiners and direction marks are parts of words.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Escape control characters, so that an id or a word cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def message_line(text: str) -> str:
    """Cut the middle out of a message that quotes a huge word or line, and escape the rest."""
    half = LONGEST_MESSAGE // 2
    return printable(f"{text[:half]} [...] {text[-half:]}" if len(text) > LONGEST_MESSAGE else text)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.WARNING: "warning: ", logging.ERROR: "mbrjax: "}.get(record.levelno, "")
        # A progress bar replaces `sys.stderr` while it shows, so that is looked up each time.
        print(prefix + "\n".join(map(message_line, record.getMessage().split("\n"))), file=sys.stderr)


@contextmanager
def logging_to_stderr(*, quiet: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("mbrjax"), _Handler()
    level, placeholder = logger.level, logging.NullHandler()
    logging.root.addHandler(placeholder)  # or orbax would give the root one, and each line would print twice
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logging.root.removeHandler(placeholder)


def cache_folder() -> Path | None:
    """Return the user's cache folder, or None if it cannot be written."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser()
        folder = Path(os.environ.get("MBRJAX_CACHE_DIR") or base / "mbrjax")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


@contextmanager
def compilation_caches() -> Iterator[None]:
    """Keep what JAX and numba compile. Both read these variables on import, and the user's own win."""
    if folder := cache_folder():
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "jax"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        yield  # numba keeps its own beside the package, or else under the user's home
    else:  # numba refuses to start with nowhere to write
        with tempfile.TemporaryDirectory() as temporary:
            os.environ.setdefault("NUMBA_CACHE_DIR", temporary)
            yield


def use_one_blas_thread() -> None:
    """We share out NumPy's small products among threads ourselves. OpenBLAS's own would only spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def collect_garbage_seldom() -> None:
    """Spare the collector from walking JAX's and numba's modules during their import, and again at exit."""
    gc.set_threshold(100_000, 50, 100)
    atexit.register(gc.freeze)


def ignore_abandoned_writes() -> None:
    """After one of a checkpoint's writes fails, TensorStore reports the others to a loop that has closed."""

    def report(fault: "sys.UnraisableHookArgs") -> None:
        if str(fault.exc_value) != "Event loop is closed":
            sys.__unraisablehook__(fault)

    sys.unraisablehook = report


def exit_at_once_on_interrupt() -> None:
    """Do not wait for threads in compiled code. All is written atomically, so this is as safe as a kill."""

    def stop(number: int, frame: FrameType | None) -> None:
        show_cursor = b"\x1b[?25h\n" if sys.stderr.isatty() else b""
        os.write(2, show_cursor + b"mbrjax: interrupted\n")
        os._exit(INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, stop)
