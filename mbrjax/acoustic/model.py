"""A whole acoustic model."""

from dataclasses import dataclass

from mbrjax.acoustic.gmm import Gmm
from mbrjax.acoustic.hmm import HmmSet
from mbrjax.acoustic.tree import DecisionTree


@dataclass(frozen=True, eq=False)
class AcousticModel:
    """The GMM lives on the device and changes in training; the HMMs stay on the host."""

    gmm: Gmm
    hmms: HmmSet
    tree: DecisionTree | None = None  # `hmms` has its answers; it is kept to export the model
