"""Search graphs of large language models, kept for the user between commands."""

import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mbrjax.errors import InputError
from mbrjax.formats.native import read_value, write_value
from mbrjax.language.grammar import Grammar
from mbrjax.recipes.work.stages import source_digest
from mbrjax.search.graph import SearchGraph

KEPT_GRAPHS = 4  # the most recently used; one takes about 100 MB

logger = logging.getLogger(__name__)


class Compiled(NamedTuple):
    grammar: Grammar
    graph: SearchGraph


def cached_graph(folder: Path, key: str, build: Callable[[], Compiled]) -> Compiled:
    """Return what `build` returned for this key, calling it only if this very code has not kept that."""
    path = folder / f"{key}-{source_digest()}.mbrjax"
    try:
        compiled = read_value(path, "graph", Compiled)
    except InputError as error:
        if isinstance(error.__cause__, FileNotFoundError):
            logger.info("building the search graph, which is kept in %s", folder)
        else:
            logger.warning("building the search graph again: %s", error)
    else:
        with suppress(OSError):
            path.touch()
        return compiled
    compiled = build()
    try:
        write_value(path, "graph", compiled)
        for old in sorted(folder.glob("*.mbrjax"), key=lambda each: each.stat().st_mtime_ns)[:-KEPT_GRAPHS]:
            old.unlink(missing_ok=True)
    except (InputError, OSError) as error:
        logger.warning("the search graph is not kept: %s", error)
    return compiled
