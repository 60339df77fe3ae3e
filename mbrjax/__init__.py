"""Minimum Bayes risk training and adaptation of acoustic models, in JAX.

The public API is `__all__`. A name is imported when it is first used, so the command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "ERRORS",
    "AcousticModel",
    "Batch",
    "Checkpoints",
    "ErrorCounts",
    "Example",
    "Gmm",
    "InputError",
    "Labels",
    "Lattice",
    "LoadedModel",
    "MbrSettings",
    "MbrStatistics",
    "MeanRegression",
    "Overlap",
    "SearchSettings",
    "Statistics",
    "accumulate",
    "analyse_lattice",
    "count_errors",
    "ebw_solve",
    "ebw_update",
    "forward_backward",
    "label_errors",
    "lattice_risk",
    "least_d",
    "load_model",
    "log_likelihoods",
    "make_lattice",
    "make_model",
    "pad_lattices",
    "paired_interval",
    "path_error",
    "plan_batch",
    "plan_batches",
    "read_run",
    "weigh_levels",
]
# fmt: on

_MODULES = {
    "acoustic.gmm": ["Gmm"],
    "acoustic.likelihood": ["log_likelihoods"],
    "acoustic.model": ["AcousticModel"],
    "acoustic.statistics": ["Statistics"],
    "errors": ["InputError"],
    "estimate.ebw": ["ebw_solve", "ebw_update", "least_d"],
    "estimate.mean_regression": ["MeanRegression"],
    "lattice.by_hand": ["make_lattice", "make_model"],
    "lattice.forward_backward": ["forward_backward"],
    "lattice.lattice": ["Lattice"],
    "lattice.padded": ["pad_lattices"],
    "recipes.work.checkpoint": ["Checkpoints"],
    "recipes.given.library": ["LoadedModel", "load_model", "read_run"],
    "risk.accumulate": ["MbrStatistics", "accumulate"],
    "risk.analysis": ["analyse_lattice"],
    "risk.batch": ["Batch", "plan_batch", "plan_batches"],
    "risk.errors": ["ERRORS", "Labels", "Overlap", "label_errors", "path_error"],
    "risk.examples": ["Example"],
    "risk.loss": ["lattice_risk"],
    "risk.weighting": ["weigh_levels"],
    "scoring.significance": ["paired_interval"],
    "scoring.wer": ["ErrorCounts", "count_errors"],
    "settings.mbr": ["MbrSettings"],
    "settings.search": ["SearchSettings"],
}

if TYPE_CHECKING:
    from mbrjax.acoustic.gmm import Gmm
    from mbrjax.acoustic.likelihood import log_likelihoods
    from mbrjax.acoustic.model import AcousticModel
    from mbrjax.acoustic.statistics import Statistics
    from mbrjax.errors import InputError
    from mbrjax.estimate.ebw import ebw_solve, ebw_update, least_d
    from mbrjax.estimate.mean_regression import MeanRegression
    from mbrjax.lattice.by_hand import make_lattice, make_model
    from mbrjax.lattice.forward_backward import forward_backward
    from mbrjax.lattice.lattice import Lattice
    from mbrjax.lattice.padded import pad_lattices
    from mbrjax.recipes.given.library import LoadedModel, load_model, read_run
    from mbrjax.recipes.work.checkpoint import Checkpoints
    from mbrjax.risk.accumulate import MbrStatistics, accumulate
    from mbrjax.risk.analysis import analyse_lattice
    from mbrjax.risk.batch import Batch, plan_batch, plan_batches
    from mbrjax.risk.errors import ERRORS, Labels, Overlap, label_errors, path_error
    from mbrjax.risk.examples import Example
    from mbrjax.risk.loss import lattice_risk
    from mbrjax.risk.weighting import weigh_levels
    from mbrjax.scoring.significance import paired_interval
    from mbrjax.scoring.wer import ErrorCounts, count_errors
    from mbrjax.settings.mbr import MbrSettings
    from mbrjax.settings.search import SearchSettings
else:  # hidden from type checkers, which would otherwise accept any name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"mbrjax.{module}"), name)
        raise AttributeError(f"module 'mbrjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
