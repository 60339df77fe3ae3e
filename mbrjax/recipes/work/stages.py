"""Stages of work, each kept in a folder named after all that it depends on, and done only once."""

import hashlib
import logging
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import mbrjax
from mbrjax.errors import InputError
from mbrjax.formats.native import FORMAT_VERSION, is_whole, read_json, read_value, write_json, write_value
from mbrjax.formats.native_record import encode_record
from mbrjax.recipes.work.hosts import ALONE, Hosts
from mbrjax.recipes.work.ownership import MARKER, claimed

RECEIPT, SOURCES = "done.json", "sources.mbrjax"
OUTPUTS = ("seed", "ml", "mbr", "adapted", "stages", "results.json", "report.html", "config.toml", "ref.txt")
OTHER_CODE = (
    "mbrjax's source has changed since %r was done, and that and any other finished work are reused. "
    "If the change bears on them, delete %s or choose another --out."
)

Skipped = dict[str, list[str]]  # utterance ids by reason; a stage is given a `defaultdict` to fill
Build = Callable[[Path, Skipped], None]

logger = logging.getLogger(__name__)


def fingerprint(*inputs: Any) -> str:
    """Return a digest of settings, arrays, dataclasses and the keys of earlier stages."""
    return hashlib.sha256(encode_record((mbrjax.__version__, *inputs))).hexdigest()[:16]


@cache
def source_digest() -> str:
    """Identify the package's code, which an edit or a pull changes while the version stays."""
    files = sorted(filter(Path.is_file, Path(mbrjax.__file__).parent.rglob("[!.]*.py")))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()[:16]


def file_stamp(path: Path) -> tuple[str, int, int]:
    """Identify an input file without reading it."""
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns


def check_skipped(skipped: Mapping[str, Sized], total: int, max_share: float) -> None:
    """Stop if so many utterances were skipped that something is wrong with them all."""
    count = sum(map(len, skipped.values()))
    if count > max_share * total or 0 < total == count:
        reasons = "; ".join(f"{reason}: {len(ids)}" for reason, ids in skipped.items() if ids)
        raise InputError(
            f"{count} of {total} utterances were skipped ({reasons}), and data.max_skipped is {max_share:g}"
        )


@dataclass(frozen=True)
class Stage:
    """Finished work. Later stages name `key` among their inputs."""

    key: str
    folder: Path


@dataclass(frozen=True)
class Receipt:
    """What a stage cost, and the archives that it left."""

    name: str
    seconds: float
    cpu_seconds: float
    skipped: Skipped = field(default_factory=dict)
    bytes: dict[str, int] = field(default_factory=dict)
    version: int = FORMAT_VERSION


class Stages:
    """A cache folder, and an account of the time and the utterances that its stages cost."""

    def __init__(self, folder: Path, hosts: Hosts = ALONE) -> None:
        self.folder, self.hosts = folder, hosts
        self._receipts: dict[str, Receipt] = {}
        self.unnamed: dict[str, int] = {}  # skipped utterances by reason, where a device only counts them
        self.from_other_code: set[str] = set()  # the names of the reused stages that other code worked on

    def place(self, name: str, inputs: Any) -> Stage:
        """Return the folder for these inputs, with whatever an interrupted attempt left in it."""
        stage = self._locate(name, inputs)
        if self.hosts.is_first:
            self._compare_source(name, stage, is_done=False)
        return stage

    def run(
        self, name: str, inputs: Any, build: Build, *, announce: bool = True, together: bool = False
    ) -> Stage:
        """Call `build(folder, skipped)` unless it has finished before. The folder outlasts a kill.

        The first host builds by itself, unless `build` is written for all to call `together`.
        """
        stage, hosts = self._locate(name, inputs), self.hosts
        if all(hosts.gather(stage.key in self._receipts, bool)):
            return stage
        receipt = hosts.on_first(lambda: _read_receipt(stage.folder), Receipt)
        if hosts.is_first:
            self._compare_source(name, stage, is_done=receipt is not None)
        level = logging.INFO if announce else logging.DEBUG
        logger.log(level, "%s: already done" if receipt else "%s", name)
        if receipt is None:
            made = self._build(name, stage, build, hosts) if together else None
            hosts.gather(None, None)  # until every host has written its part
            receipt = hosts.on_first(
                lambda: _finish(stage, made or self._build(name, stage, build, ALONE)), Receipt
            )
        self._receipts[stage.key] = receipt
        return stage

    def _locate(self, name: str, inputs: Any) -> Stage:
        key = f"{name.replace(' ', '-')}-{fingerprint(inputs)}"
        self.hosts.agree(key, name)
        (self.folder / key).mkdir(parents=True, exist_ok=True)
        return Stage(key, self.folder / key)

    def _compare_source(self, name: str, stage: Stage, *, is_done: bool) -> None:
        """Say if other code has worked on a stage. To redo it unasked could cost hours for a comment."""
        sources = {source_digest()}
        if is_done or any(stage.folder.glob("*/")):  # of unfinished work, only checkpoints are reused
            earlier = {"unknown"}
            with suppress(InputError):
                earlier = set(read_value(stage.folder / SOURCES, "sources", tuple))
            sources |= earlier
        if len(sources) > 1:
            if not self.from_other_code:
                logger.warning(OTHER_CODE, name, self.folder)
            self.from_other_code.add(name)
        if not is_done:
            write_value(stage.folder / SOURCES, "sources", sorted(sources))

    def _build(self, name: str, stage: Stage, build: Build, builders: Hosts) -> Receipt:
        wall, cpu = time.perf_counter(), time.process_time()
        skipped: Skipped = defaultdict(list)
        everyone, self.hosts = self.hosts, builders
        try:
            build(stage.folder, skipped)
        finally:
            self.hosts = everyone
        wall, cpu = time.perf_counter() - wall, sum(builders.gather(time.process_time() - cpu, float))
        return Receipt(name, wall, cpu, dict(skipped))

    def account(self, key: str, name: str, seconds: float, cpu_seconds: float) -> None:
        """Record the time so far of work that keeps checkpoints of its own, in a `place`."""
        self._receipts[key] = Receipt(name, seconds, cpu_seconds)

    def seconds(self, clock: str = "seconds") -> dict[str, float]:
        """Return each stage's `seconds` or `cpu_seconds`, as measured when it was done."""
        totals: Counter[str] = Counter()
        for receipt in self._receipts.values():
            totals[receipt.name] += getattr(receipt, clock)
        return {name: round(total, 2) for name, total in totals.items()}

    def skipped(self, stage: Stage | None = None) -> Skipped:
        """Return the ids of the utterances that a stage, or any stage so far, skipped, by reason."""
        found: dict[str, set[str]] = {}
        for receipt in [self._receipts[stage.key]] if stage else self._receipts.values():
            for reason, ids in receipt.skipped.items():
                found.setdefault(reason, set()).update(ids)
        return {reason: sorted(ids) for reason, ids in found.items() if ids}


def _read_receipt(folder: Path) -> Receipt | None:
    """Return a finished stage's receipt, unless it or a byte of a file that it lists has changed since."""
    if not (folder / RECEIPT).exists():
        return None
    try:
        receipt, sizes = read_json(folder / RECEIPT, "stage", Receipt), _file_sizes(folder)
    except InputError:
        damaged = [RECEIPT]
    else:
        listed = receipt.bytes.items()
        damaged = [name for name, size in listed if sizes.get(name) != size or not is_whole(folder / name)]
    if not damaged:
        return receipt
    logger.warning("%s is damaged or lost, so its stage is done again", folder / damaged[0])
    (folder / RECEIPT).unlink()
    return None


def _file_sizes(folder: Path) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in sorted(folder.glob("*.mbrjax"))}


def _finish(stage: Stage, receipt: Receipt) -> Receipt:
    write_json(stage.folder / RECEIPT, asdict(replace(receipt, bytes=_file_sizes(stage.folder))))
    return receipt


@contextmanager
def open_output(
    folder: Path, outputs: tuple[str, ...] = OUTPUTS, hosts: Hosts = ALONE, *, command: str = "run"
) -> Iterator[Stages]:
    """Lock an output folder for this job. Refuse one in which `outputs` would replace others' files."""
    with ExitStack() as stack:
        hosts.on_first(lambda: stack.enter_context(claimed(folder, outputs, command)))
        if hosts.count > 1:
            _check_shared(folder, hosts)
        yield Stages(folder / "stages", hosts)


def _check_shared(folder: Path, hosts: Hosts) -> None:
    probe = folder / hosts.on_first(lambda: f"{MARKER}-{secrets.token_hex(8)}")
    hosts.on_first(probe.touch)
    is_seen = hosts.gather(probe.exists(), bool)
    hosts.on_first(probe.unlink)
    if not all(is_seen):
        raise InputError(f"{folder}: host {is_seen.index(False)} sees another folder. All must share --out.")
