"""The benchmark's sections on speed: one pass, whole commands, and the stages of a run."""

import argparse
import json
import sys
from collections import defaultdict
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import soundfile
from _bench_kaldi import CHECKPOINTED, DECODING, LATTICES, ML, PASS, RUN, TRAIN
from _common import compare, open_experiment
from _timing import Row, Rows, median, time_command, timed, use_one_core, warm

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.ebw import ebw_update
from mbrjax.formats.audio import read_audio
from mbrjax.formats.kaldi.system import KaldiSystem
from mbrjax.padding import pad_like
from mbrjax.recipes.given.examples import ExampleReader, Sources
from mbrjax.recipes.training.mbr import MbrState
from mbrjax.recipes.training.plans import sum_statistics
from mbrjax.recipes.work.checkpoint import Checkpoints
from mbrjax.recipes.work.config import load_config
from mbrjax.risk.batch import Batch, Example, plan_batches
from mbrjax.settings.mbr import MbrSettings

MBRJAX = [sys.executable, "-m", "mbrjax"]
KALDI_MPE = Path(__file__).resolve().parents[1] / "configs/kaldi-mpe.toml"
SOURCES = {"features": "feats.ark", "lattices": "denlats.ark.gz", "alignments": "ali.ark"}
CLOCKS = {"cpu_s": "cpu_seconds", "wall_s": "seconds"}


def read_bench(folder: Path) -> tuple[AcousticModel, list[Example]]:
    system = KaldiSystem(folder / "final.mdl")
    sources = Sources(**{role: [str(folder / name)] for role, name in SOURCES.items()})
    examples = list(ExampleReader(system, sources, max_skipped=0).read(defaultdict(list)))
    return system.model, examples


def planned(model: AcousticModel, examples: list[Example], settings: MbrSettings) -> list[Batch]:
    batches = list(plan_batches(model, examples, settings))
    return [pad_like(batch, batches[-1]) for batch in batches]


def passes(args: argparse.Namespace) -> Rows:
    """One iteration once planned, with Kaldi's settings and with ours. Compiling is timed with no cache."""
    use_one_core()
    jax.config.update("jax_enable_compilation_cache", False)
    model, examples = read_bench(args.bench)

    def iteration(settings: MbrSettings, checkpoints: Checkpoints | None = None) -> Row:
        batches, planning = timed(lambda: planned(model, examples, settings))
        on_device, steps = jax.device_put(batches), count()

        def work() -> Gmm:
            gmm = ebw_update(model.gmm, sum_statistics(model.gmm, on_device, settings), settings)
            if checkpoints:
                checkpoints.save(next(steps), MbrState(jax.device_get(gmm), ()))
            return gmm

        row = warm(work) | {"planning_s": planning["cpu_s"], "batches": len(batches)}
        risk = float(sum_statistics(model.gmm, on_device, settings).risk_per_frame)
        return row | {"risk": risk, "first_batch": batches[0].summary()._asdict()}

    like_kaldi = load_config(KALDI_MPE, {}).mbr
    with TemporaryDirectory() as folder:
        rows = {PASS: iteration(like_kaldi)}
        rows[CHECKPOINTED] = iteration(like_kaldi, Checkpoints(Path(folder), MbrState))
    held = iteration(MbrSettings(error="snfe", boundaries="held", prior="ml"))
    free = iteration(MbrSettings(error="snfe", boundaries="free", prior="ml"))
    free["times_held"] = free["cpu_s"] / held["cpu_s"]
    return rows | {"pass and update, SNFE, held": held, "pass and update, SNFE, free": free}


def train_command(args: argparse.Namespace) -> Rows:
    """Four iterations on Kaldi's files, first with an empty cache of JAX's compilations."""
    use_one_core()
    sources = [f"--{role}={args.bench / name}" for role, name in SOURCES.items()]
    command = [*MBRJAX, "train", KALDI_MPE, f"--model={args.bench / 'final.mdl'}", *sources]
    with TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        cold, *rest = (time_command([*command, f"--out={folder}/{at}"], cache) for at in range(4))
        risk = json.loads(Path(folder, "1/results.json").read_bytes())["risk"]
    return {"mbrjax train, cold": cold, TRAIN: median(rest) | {"first_risk": risk[0], "last_risk": risk[-1]}}


def start_up(args: argparse.Namespace) -> Rows:
    """`--help`, and `decode` of the test sentence of median length."""
    with open_experiment(args) as experiment:
        corpus = experiment.corpus
    sentence = sorted(corpus.test, key=lambda each: corpus.seconds[each.id])[len(corpus.test) // 2]
    with TemporaryDirectory() as folder:
        wave = Path(folder, "sentence.wav")
        soundfile.write(wave, read_audio(sentence.audio, corpus.sample_rate) / (1 << 15), corpus.sample_rate)
        _, *decodes = (
            time_command([*MBRJAX, "decode", f"--model={args.out / 'ml'}", wave]) for _ in range(4)
        )
    helping = median([time_command([*MBRJAX, "--help"]) for _ in range(3)])
    del helping["peak_mb"]  # a small child reports its parent's
    return {
        "mbrjax --help": helping,
        "mbrjax decode, one sentence": median(decodes) | {"speech_s": corpus.seconds[sentence.id]},
    }


def whole_run(args: argparse.Namespace) -> Rows:
    """Read the stages' times, as they were measured when the run did them."""
    path = args.out / "results.json"
    results = json.loads(path.read_bytes()) if path.is_file() else {}
    if "ML training" not in results.get("cpu_seconds", {}):
        raise InputError(f"{args.out}: holds no finished `mbrjax run`")
    wer = {f"wer_{name}": system["wer"] for name, system in results["systems"].items()}
    wall, cpu = results["seconds"], results["cpu_seconds"]
    rows = {RUN: {"cpu_s": sum(cpu.values()), "wall_s": sum(wall.values())} | wer}
    decodes = len({"ml", "mbr"} & results["systems"].keys())
    for name, stage, times in (
        (ML, "ML training", 1),
        (LATTICES, LATTICES, 1),
        (DECODING, "test decoding", decodes),
    ):
        if stage in cpu:
            rows[name] = {"cpu_s": cpu[stage] / times, "wall_s": wall[stage] / times} | wer
    return rows


def wide_beam(args: argparse.Namespace) -> Rows:
    """What the search's pruning costs in errors."""
    with open_experiment(args) as experiment:
        usual, test, pipeline = experiment.ml, experiment.test, experiment.pipeline
        search = replace(usual.search, beam=usual.search.beam + 4, max_active=4 * usual.search.max_active)
        wide = replace(usual, search=search)
        baseline = experiment.errors(usual, test, pipeline.decode(usual, test, "test decoding"))
        errors = experiment.errors(wide, test, pipeline.decode(wide, test, "wide decoding"))
        found = compare(baseline, errors)
        row = {key: pipeline.stages.seconds(clock)["wide decoding"] for key, clock in CLOCKS.items()}
    name = f"decoding at beam {search.beam:g}, {search.max_active} active"
    return {name: row | {key: found[key] for key in ("wer", "change", "interval")}}
