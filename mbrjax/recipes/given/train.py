"""MBR training of a given model on given features, lattices and alignments."""

import filecmp
import logging
import re
import time
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

from mbrjax.errors import InputError
from mbrjax.formats.detect import KALDI, detect, model_file
from mbrjax.formats.kaldi.tables import locate, table_files
from mbrjax.formats.native import write_json
from mbrjax.formats.system import SystemFiles
from mbrjax.formats.text import read_lines
from mbrjax.recipes.given.examples import ExampleReader, Sources
from mbrjax.recipes.models.systems import load_system
from mbrjax.recipes.run.results import stage_results
from mbrjax.recipes.training.fd import FdTraining
from mbrjax.recipes.training.mbr import MbrTraining
from mbrjax.recipes.work.config import Config
from mbrjax.recipes.work.hosts import ALONE, Hosts
from mbrjax.recipes.work.ownership import atomic_entries
from mbrjax.recipes.work.stages import Stages, file_stamp, open_output
from mbrjax.settings.mbr import MIXED_LEVELS

DEFAULT_ITERATIONS = 4  # nothing is decoded here, so the number cannot be chosen on held-out speech

# Files that are read unasked from beside the model or the data.
_COMPANION = re.compile(
    r"text.*|utt2spk|cmvn.*|trans\..*|.*_opts|final\.mat|words\.txt|.*(dic|lexicon|conf).*"
)
_LISTED_FILE = re.compile(r"([^\s=]+?)(?::\d+)?(?:\[[^\]]*\])?$")

logger = logging.getLogger(__name__)


def train_model(
    model: Path, sources: Sources, files: SystemFiles, config: Config, out: Path, hosts: Hosts = ALONE
) -> dict[str, Any]:
    """Write the trained model into `out`, in its own format and under its own name. Return results.json."""
    system, model = load_system(model, files), model_file(model)
    if (out / model.resolve().name).resolve() == model.resolve() or out.resolve() == model.parent.resolve():
        raise InputError(f"{out}: the new model would replace {model}. Choose another --out.")
    is_fd = config.mbr.criterion == "fd"
    if is_fd and sources.lattices:
        logger.warning("mbr.criterion = fd uses no lattices, so %s is not read", sources.lattices[0])
        sources = replace(sources, lattices=())
    if not is_fd and not sources.lattices:
        raise InputError(f"mbr.criterion = {config.mbr.criterion} needs --lattices; only fd does without")
    _check_kinds(sources)
    level = config.mbr.level
    reader = ExampleReader(system, sources, config.data.max_skipped, level == "word" or level in MIXED_LEVELS)
    outputs = (model.name or model.resolve().name, "macros", "stages", "results.json")
    with open_output(out, outputs, hosts, command="train") as stages:
        if (system.model.hmms.hmm_of < 0).all():  # with no tree, a first reading finds the HMMs
            deque(reader.read(defaultdict(list)), maxlen=0)
        inputs = sorted(set(_stamps(model, sources, files))), config.data.max_skipped
        training = _training(stages, reader, config, inputs)
        reader.report(stages.skipped())
        iterations = DEFAULT_ITERATIONS if config.mbr.iterations is None else config.mbr.iterations
        state = training.train(iterations)
        results = {"risk": list(state.risk), "iterations": iterations} | stage_results(stages)

        def write() -> str:
            with atomic_entries(out) as new:
                name = system.save(state.gmm, new).name
                _leave_out_copies(new, out, outputs)
                write_json(new / "results.json", {"model": name} | results)
            return name

        return {"model": hosts.on_first(write)} | results


def _leave_out_copies(new: Path, out: Path, outputs: tuple[str, ...]) -> None:
    """Kaldi's `tree` and the like go with a model. Those that are in `out` already may be the user's."""
    for copy in list(new.iterdir()):
        if copy.name not in outputs and (there := out / copy.name).exists():
            if not filecmp.cmp(copy, there, shallow=False):
                logger.warning("%s is left as it is, though it differs from the model's own", there)
            copy.unlink()


def _training(stages: Stages, reader: ExampleReader, config: Config, inputs: object) -> MbrTraining:
    model = reader.system.model
    if config.mbr.criterion == "fd":
        return FdTraining(stages, model, reader.read, config.mbr, config.fd, inputs)
    if config.fd.before:
        first = FdTraining(stages, model, reader.read, config.mbr, config.fd, inputs)
        model = replace(model, gmm=first.train(config.fd.before).gmm)
    return MbrTraining(stages, model, reader.read, config.mbr, inputs, reader.max_skipped)


def _check_kinds(sources: Sources) -> None:
    """Name a Kaldi archive that was given for the wrong flag: its reader would only speak of bytes."""
    given = asdict(sources)
    for flag, source in [(flag, names[0]) for flag, names in given.items() if names]:
        found = None
        with suppress(InputError):  # its reader will say what is wrong
            found = detect(source) if table_files(source)[0][0].is_file() else None
        if found and found.format == KALDI and found.kind in given.keys() - {flag}:
            raise InputError(f"{source}: holds {found.kind}, and was given as --{flag}")


def _stamps(model: Path, sources: Sources, files: SystemFiles) -> list[tuple[str, int, int]]:
    """Identify every file that a stored plan may depend on."""
    named = [path for part in astuple(sources) for path, _ in table_files(part)]
    named += [path for path in astuple(files) if isinstance(path, Path)]
    paths = {inside for path in named for inside in (path.iterdir() if path.is_dir() else [path])}
    for folder in {model.parent, *(path.parent for path in named)}:
        paths.update(path for path in folder.glob("*") if _COMPANION.fullmatch(path.name))
    for script in [path for path in paths if path.suffix in (".scp", ".lst", ".list")]:
        with suppress(InputError):  # its reader will say what is wrong
            listed = {match[1] for _, line in read_lines(script) if (match := _LISTED_FILE.search(line))}
            paths.update(locate(Path(name), script) for name in listed)
    pipes = [(str(path), 0, time.time_ns()) for path in paths if path.is_fifo()]  # never the same twice
    return pipes + [file_stamp(path) for path in paths if path.is_file()]
