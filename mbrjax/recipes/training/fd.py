"""Frame discrimination in the MBR training loop."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.links import build_links
from mbrjax.acoustic.model import AcousticModel
from mbrjax.errors import InputError
from mbrjax.estimate.ebw import UpdateReport
from mbrjax.estimate.fd import fd_step
from mbrjax.formats.native import read_value, write_value
from mbrjax.recipes.training.mbr import Examples, MbrTraining
from mbrjax.recipes.work.hosts import ALONE
from mbrjax.recipes.work.stages import Skipped, Stage, Stages, fingerprint
from mbrjax.risk.accumulate import MbrStatistics
from mbrjax.risk.batch import Batch, Example
from mbrjax.risk.frames import accumulate_fd, accumulate_roadmap, references_alone
from mbrjax.settings.fd import FdSettings
from mbrjax.settings.mbr import MbrSettings

# The Roadmap's costs on a CPU, in dense evaluations: for each unit of budget, and to link each Gaussian.
SEARCH_COST, LINK_COST = 35, 100_000
SHARED_SETTINGS = (
    *("boundaries", "E", "tau", "prior", "prior_tau", "d_rule", "variance_floor", "update_weights"),
    *("weight_tau", "safeguard", "batch_frames", "batch_cells"),
)  # the others of [mbr] concern lattices

logger = logging.getLogger(__name__)


class FdTraining(MbrTraining):
    """Training on the examples' references. Their lattices are not looked at."""

    name = "FD"

    def __init__(
        self,
        stages: Stages,
        model: AcousticModel,
        examples: Examples,
        settings: MbrSettings,
        fd: FdSettings,
        inputs: object,
    ) -> None:
        if settings.prior == "mmi":
            if settings.criterion == "fd":
                raise InputError("mbr.prior = mmi needs lattices, which mbr.criterion = fd does without")
            settings = replace(settings, prior="ml")  # the mmi prior is for the criterion that follows

        def count(folder: Path, _: Skipped) -> None:
            states = survey_states(model, examples(defaultdict(list), ALONE))
            write_value(folder / "states.mbrjax", "states", states)

        counted = stages.run("counting states", (inputs, fingerprint(model)), count)
        frames, self._phone = read_value(counted.folder / "states.mbrjax", "states", tuple)
        prior = np.maximum(frames, 1) / np.maximum(frames, 1).sum()
        self._log_prior = np.log(prior).astype(np.float32) if fd.state_priors else None
        if fd.denominator is None:
            pays = roadmap_pays(model.gmm.num_gaussians, frames.sum() / stages.hosts.count, fd.budget)
            fd = replace(fd, denominator="roadmap" if pays else "dense")
        logger.info("frame discrimination, with the %s denominator", fd.denominator)
        self.fd = replace(fd, before=0)
        shared = MbrSettings(**{name: getattr(settings, name) for name in SHARED_SETTINGS})
        super().__init__(
            stages, model, lambda *given: references_alone(examples(*given)), shared, ("fd", inputs)
        )

    def _place(self, data: str) -> Stage:
        return self._stages.place("FD training", (data, self.settings, self.fd))

    def _step(self, gmm: Gmm, stats: MbrStatistics, damping: float) -> tuple[Gmm, UpdateReport]:
        return fd_step(gmm, stats, self._phone, self.settings, self.fd, damping=damping)

    def _pass(self, gmm: Gmm) -> MbrStatistics:
        gmm = jax.device_get(gmm)
        links = build_links(gmm) if self.fd.denominator == "roadmap" else None

        def of_batch(batch: Batch) -> MbrStatistics:
            if links is None:
                return jax.device_get(accumulate_fd(gmm, batch, self._log_prior))
            return jax.device_get(accumulate_roadmap(gmm, batch, self._log_prior, links, self.fd.budget))

        each = ALONE.map(of_batch, self._plans.batches(), MbrStatistics)  # over this host's cores and devices
        first, *others = self._stages.hosts.gather(sum(each, next(each)), MbrStatistics)
        return sum(others, first)


def roadmap_pays(gaussians: int, frames: float, budget: int) -> bool:
    """Say whether a pass over so many frames should be faster with the Roadmap, building it included."""
    saved = frames * (gaussians - SEARCH_COST * budget)
    return jax.default_backend() == "cpu" and saved > LINK_COST * gaussians


def survey_states(
    model: AcousticModel, examples: Iterable[Example]
) -> tuple[Float[np.ndarray, " states"], Int[np.ndarray, " states"]]:
    """Return each state's frames in the references, and a number for its phone. Unseen states share one."""
    frames, phone = np.zeros(model.gmm.num_states), np.full(model.gmm.num_states, -1)
    for example in examples:
        marks = example.reference.require_marks()
        frames += np.bincount(marks.state, marks.length, len(frames))
        phone[marks.state] = np.repeat(model.hmms.phones.base[marks.phone], np.diff(marks.run_offsets))
    return frames, np.unique_inverse(phone).inverse_indices.astype(np.int32)
