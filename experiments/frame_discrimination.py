"""Frame discrimination against extra ML iterations, MMI and MBR; and the ways of selecting Gaussians."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from _common import Experiment, compare, make_parser, open_experiment
from scipy.special import logsumexp

from mbrjax.acoustic.codebook import Codebook, Points, divergence_tree, quantise
from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.links import build_links
from mbrjax.acoustic.roadmap import roadmap_statistics, search_roadmap
from mbrjax.estimate.fd import fd_step
from mbrjax.estimate.ml import accumulate_alignments, ml_update
from mbrjax.estimate.split import allocate_gaussians, split_gaussians
from mbrjax.formats.native import Archive, write_json
from mbrjax.parallel import thread_map
from mbrjax.recipes.models.lattices import TrainingLattices
from mbrjax.recipes.models.rescoring import Rescorer
from mbrjax.recipes.training.fd import FdTraining, survey_states
from mbrjax.recipes.training.plans import Plans
from mbrjax.recipes.work.stages import Skipped
from mbrjax.risk.batch import Example
from mbrjax.risk.frames import accumulate_fd, dense_statistics

ITERATIONS = 2
RIVALS = {"fd, then mbr": "mbr", "fd once, no priors": "fd once"}  # the others' is more ML training
STRETCHES, STRETCH_FRAMES = 20, 300  # of the training speech, on which selection is measured
# Each level's centres, the leaves that list a Gaussian (none for the tree), and the beams to try.
CODEBOOKS: dict[str, tuple[list[int], int | None, list[list[int]]]] = {
    "flat VQ": ([256], 8, [[1], [4]]),
    "two-level VQ": ([32, 1024], 24, [[2, 1], [6, 6]]),
    "divergence tree": ([16, 128, 1024], None, [[4, 10, 24], [8, 24, 64]]),
}

Value = TypeVar("Value")
Row = dict[str, Any]
logger = logging.getLogger("mbrjax.experiments")


def train_all(experiment: Experiment) -> Iterator[tuple[str, Gmm, tuple[float, ...]]]:
    """Yield each system's name, GMM and risks. All use the same reference alignments."""
    pipeline, config, train = experiment.pipeline, experiment.config, experiment.train
    ml, iterations = pipeline.ml(train, config.ml), config.mbr.iterations or ITERATIONS
    lattices = pipeline.lattices(ml, train, config.lattices)
    archive = Archive(lattices.folder / "lattices.mbrjax", "training-lattices", TrainingLattices)
    references = {name: made.reference for name, made in archive.items()}

    def examples(*_: object) -> Iterator[Example]:
        return (Example(train.features[name], path, path, name=name) for name, path in references.items())

    def aligned() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for name, path in references.items():
            yield train.features[name], np.repeat(path.require_marks().state, path.require_marks().length)

    gmm = ml.model.gmm
    for _ in range(iterations):
        floors = {
            "variance_floor": config.ml.variance_floor,
            "variance_smoothing": config.ml.variance_smoothing,
        }
        gmm = ml_update(gmm, accumulate_alignments(gmm, aligned())[0], **floors, min_count=0)
    yield "more ml", gmm, ()
    with_priors = replace(config.fd, state_priors=True)
    fd = FdTraining(pipeline.stages, ml.model, examples, config.mbr, with_priors, lattices.key)
    state = fd.train(iterations)
    yield "fd", state.gmm, state.risk

    mbr, after_fd = replace(config.mbr, criterion="mbr"), replace(ml, model=replace(ml.model, gmm=state.gmm))
    on_lattices = {
        "mmi": (ml, replace(mbr, criterion="mmi")),
        "mbr": (ml, mbr),
        "fd, then mbr": (after_fd, mbr),
    }
    for name, (start, settings) in on_lattices.items():
        state = pipeline.mbr(start, train, [lattices], settings).train(iterations)
        yield name, state.gmm, state.risk
    state = fd.train(1)
    yield "fd once", state.gmm, state.risk

    # One bare update, which spares the loop's second pass.
    batches = Plans(fd.planning.folder, pipeline.hosts).batches()
    each = thread_map(lambda batch: jax.device_get(accumulate_fd(ml.model.gmm, batch)), batches)
    stats, (_, phone) = sum(each, next(each)), survey_states(ml.model, examples())
    gmm, _ = fd_step(ml.model.gmm, stats, phone, fd.settings, fd.fd)
    yield "fd once, no priors", gmm, (float(stats.risk_per_frame),)


def compare_training(experiment: Experiment) -> dict[str, Row]:
    """Score every system by rescoring the ML system's test lattices."""
    ml, test = experiment.ml, experiment.test
    lattices = dict(experiment.pipeline.decode(ml, test, "test decoding"))
    rescorer = Rescorer(lattices, test.features, ml.model.gmm)
    errors = {"ml": experiment.errors(ml, test, lattices)}
    systems = {"ml": compare(errors["ml"], errors["ml"])}
    for name, gmm, risk in train_all(experiment):
        errors[name] = experiment.errors(ml, test, rescorer.rescore(gmm))
        rival = RIVALS.get(name, "more ml")
        against = {key: compare(errors[rival], errors[name])[key] for key in ("change", "interval")}
        systems[name] = compare(errors["ml"], errors[name]) | {
            "against": {"system": rival} | against,
            "risk": risk,
        }
        logger.info("%s: %s", name, systems[name])
    return systems


def cpu_seconds(work: Callable[[], Value]) -> tuple[Value, float]:
    start = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - start


def roadmap_rows(gmm: Gmm, features: np.ndarray, budgets: list[int]) -> Iterator[Row]:
    """Times are those of the whole denominator, statistics included, once compiled."""
    dense = partial(dense_statistics, gmm, features)
    jax.block_until_ready(dense(np.zeros(len(features), bool)))
    (_, total), seconds = cpu_seconds(partial(dense, np.ones(len(features), bool)))
    yield {"scheme": "dense", "share": 1.0, "loss": 0.0, "microseconds": 1e6 * seconds / len(features)}
    links, building = cpu_seconds(partial(build_links, gmm))
    for budget in budgets:
        scored = sum(len(found.score) for found in search_roadmap(gmm, links, features, budget))
        (_, listed), seconds = cpu_seconds(partial(roadmap_statistics, gmm, links, features, budget))
        yield {
            "scheme": f"Roadmap, budget {budget}",
            "share": scored / len(features) / gmm.num_gaussians,
            "loss": (float(total) - listed) / len(features),
            "microseconds": 1e6 * seconds / len(features),
            "build_seconds": building,
        }


def codebook_rows(gmm: Gmm, features: np.ndarray) -> Iterator[Row]:
    scores = Points(np.asarray(gmm.mean), np.asarray(gmm.variance)).scores(features) + gmm.log_weight
    scores -= logsumexp(scores, 1, keepdims=True)
    for name, (sizes, attachments, beams) in CODEBOOKS.items():
        codebook: Codebook = quantise(gmm, sizes, attachments) if attachments else divergence_tree(gmm, sizes)
        for widths in beams:
            chosen, scored = codebook.select(features, widths)
            loss = -np.mean([np.logaddexp.reduce(row[own]) for row, own in zip(scores, chosen, strict=True)])
            yield {"scheme": f"{name}, beams {widths}", "share": scored / chosen.size, "loss": float(loss)}


def compare_selection(experiment: Experiment, large: int) -> list[Row]:
    """Measure on the ML model, and on one split to `large` Gaussians."""
    gmm, train, budget = (
        jax.device_get(experiment.ml.model.gmm),
        experiment.train,
        experiment.config.fd.budget,
    )
    names = train.ids[:: max(1, len(train.ids) // STRETCHES)][:STRETCHES]
    features = np.concatenate([train.features[name][:STRETCH_FRAMES] for name in names])

    def build(folder: Path, _: Skipped) -> None:
        rows = [
            *roadmap_rows(gmm, features, [budget // 2, budget, 2 * budget]),
            *codebook_rows(gmm, features),
        ]
        rows = [row | {"gaussians": gmm.num_gaussians} for row in rows]
        sizes = np.array(gmm.sizes)
        sizes = allocate_gaussians(sizes, sizes, sizes * (1 + large / sizes.sum()) + 1, large)
        split = jax.device_get(split_gaussians(gmm, sizes, np.random.default_rng(0)))
        more = roadmap_rows(split, features, [budget, 2 * budget, 4 * budget])
        write_json(folder / "rows.json", rows + [row | {"gaussians": split.num_gaussians} for row in more])

    stage = experiment.pipeline.stages.run("selection", (gmm, features, budget, large, CODEBOOKS), build)
    return json.loads((stage.folder / "rows.json").read_text())


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--large", type=int, default=64_000, help="Gaussians in the second model that is timed"
    )
    args = parser.parse_args()
    with open_experiment(args) as experiment:
        selection = compare_selection(experiment, args.large)
        experiment.report(compare_training(experiment), "Frame discrimination", selection=selection)


if __name__ == "__main__":
    main()
