"""What the benchmark measures with: clocks, peak memory, and a count of compilations. POSIX only."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax

from mbrjax.errors import InputError

Value = TypeVar("Value")
Row = dict[str, Any]
Rows = dict[str, Row]  # by the name of the work

_compilations: list[str] = []


def _note(event: str, *_: Any, **__: Any) -> None:
    if event.endswith("backend_compile_duration"):
        _compilations.append(event)


jax.monitoring.register_event_duration_secs_listener(_note)


def _megabytes(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def timed(work: Callable[[], Value]) -> tuple[Value, Row]:
    """Do the work once. Peak memory is the process's so far, which is why each section has its own."""
    wall, cpu, before = time.perf_counter(), time.process_time(), len(_compilations)
    value = work()
    return value, {
        "cpu_s": time.process_time() - cpu,
        "wall_s": time.perf_counter() - wall,
        "peak_mb": _megabytes(resource.getrusage(resource.RUSAGE_SELF)),
        "compilations": len(_compilations) - before,
    }


def median(rows: Sequence[Row]) -> Row:
    return {key: statistics.median_low(row[key] for row in rows) for key in rows[0]}


def warm(work: Callable[[], object], repeats: int = 7) -> Row:
    """Return the median of the calls after the first. What the first took beyond it is compiling."""
    first, *rest = (timed(lambda: jax.block_until_ready(work()))[1] for _ in range(1 + repeats))
    row = median(rest)
    return row | {"compilations": first["compilations"], "compile_s": max(first["cpu_s"] - row["cpu_s"], 0.0)}


def time_command(command: Sequence[object], variables: Mapping[str, str] | None = None) -> Row:
    """Run a program. CPU time is user and system, of it and its children."""
    words, wall = list(map(str, command)), time.perf_counter()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        environment = {**os.environ, **(variables or {})}
        process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise InputError(f"{' '.join(words)} failed: {log.read().strip()[-300:]}")
    cpu = usage.ru_utime + usage.ru_stime
    return {"cpu_s": cpu, "wall_s": time.perf_counter() - wall, "peak_mb": _megabytes(usage)}


def use_one_core() -> None:
    """Confine this process and its children, as Kaldi's were. It must come before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
