"""Progress with the time left. It shows only when the `mbrjax` logger is at INFO, as in the commands."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence, Sized
from datetime import timedelta
from itertools import repeat
from typing import TypeVar

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 20.0

logger = logging.getLogger(__name__)


def track(
    items: Iterable[Item], description: str, total: int | None = None, *, costs: Sequence[float] | None = None
) -> Iterator[Item]:
    """Yield the items, with a bar on a terminal and an occasional line anywhere else.

    `costs` are the items' relative times, if they differ.
    """
    if not logger.isEnabledFor(logging.INFO):
        return iter(items)
    if total is None and isinstance(items, Sized):
        total = len(items)
    work = zip(items, costs or repeat(1.0), strict=False)
    return (_with_bar if sys.stderr.isatty() else _with_lines)(
        work, description, sum(costs) if costs else total
    )


def _with_bar(work: Iterable[tuple[Item, float]], description: str, total: float | None) -> Iterator[Item]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(description, total=total)
        for item, cost in work:
            yield item
            bar.advance(task, cost)


def _with_lines(work: Iterable[tuple[Item, float]], description: str, total: float | None) -> Iterator[Item]:
    last_line, done = time.monotonic(), 0.0
    first: tuple[float, float] | None = None  # the pace is timed from here, since the first item compiles
    for item, cost in work:
        yield item
        now, done = time.monotonic(), done + cost
        first = first or (now, done)
        if now - last_line < SECONDS_BETWEEN_LINES or done == first[1] or (total and done >= total):
            continue
        last_line = now
        if total:
            left = timedelta(seconds=round((now - first[0]) * (total - done) / (done - first[1])))
            logger.info("  %s: %.0f%%, %s left", description, 100 * done / total, left)
        else:
            logger.info("  %s: %d", description, done)
