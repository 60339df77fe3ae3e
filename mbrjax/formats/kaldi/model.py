"""Kaldi's GMM model file: a transition model, then a diagonal mixture for each pdf."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from mbrjax.arrays import offsets_of, safe_log
from mbrjax.errors import InputError
from mbrjax.formats.files import PathLike, atomic_write
from mbrjax.formats.kaldi.stream import Reader, open_object
from mbrjax.formats.kaldi.transitions import TransitionModel, read_transition_model, write_transition_model
from mbrjax.formats.kaldi.writer import Writer

UNSUPPORTED = {
    "<FullGMM": "full-covariance GMMs",
    "<SGMM": "subspace GMMs (SGMM)",
    "<Nnet": "neural models (nnet, chain)",
    "<DiagGMM": "lone GMMs with no transition model (UBMs)",
}


@dataclass(frozen=True, eq=False)
class KaldiModel:
    """The numbers as Kaldi stores them, so that an unchanged model is written back unchanged."""

    transitions: TransitionModel
    sizes: tuple[int, ...]
    weight: Float[np.ndarray, " gaussians"]
    mean_times_precision: Float[np.ndarray, "gaussians dim"]
    precision: Float[np.ndarray, "gaussians dim"]
    binary: bool = True

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log weights, the means and the variances, in float32."""
        log_weight = safe_log(self.weight)
        mean, variance = self.mean_times_precision / self.precision, 1 / self.precision
        return log_weight.astype(np.float32), mean.astype(np.float32), variance.astype(np.float32)

    def with_moments(self, log_weight: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> "KaldiModel":
        """Return the model with new Gaussians. Unchanged ones keep their bits, which dividing would round."""
        old_log_weight, old_mean, old_variance = self.moments()
        same = (mean == old_mean) & (variance == old_variance)
        return replace(
            self,
            weight=np.where(log_weight == old_log_weight, self.weight, np.exp(log_weight)),
            mean_times_precision=np.where(same, self.mean_times_precision, mean / variance),
            precision=np.where(same, self.precision, 1 / variance),
        )


def _expect(reader: Reader, *choices: str) -> None:
    start = reader.position
    token = reader.token()
    if token not in choices:
        for prefix, name in UNSUPPORTED.items():
            if token.startswith(prefix):
                raise InputError(f"{reader.source}: {name} are not supported, only HMMs with diagonal GMMs")
        reader.position = start
        reader.expect(*choices)


def _read_mixture(reader: Reader, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _expect(reader, "<DiagGMM>", "<DiagGMMBegin>")
    if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        reader.vector()
        reader.expect("<WEIGHTS>")
    weight = reader.vector()
    reader.expect("<MEANS_INVVARS>")
    mean_times_precision = reader.matrix()
    reader.expect("<INV_VARS>")
    precision = reader.matrix()
    reader.expect("</DiagGMM>", "<DiagGMMEnd>")
    if not weight.size or not mean_times_precision.shape == precision.shape == (len(weight), dim):
        raise reader.error(
            f"a mixture's parameters are not those of {len(weight)} Gaussians of dimension {dim}"
        )
    return weight, mean_times_precision, precision


def read_model(path: PathLike) -> KaldiModel:
    reader = open_object(path)
    _expect(reader, "<TransitionModel>")
    transitions = read_transition_model(reader)
    _expect(reader, "<DIMENSION>")
    dim = reader.integer()
    reader.expect("<NUMPDFS>")
    mixtures = [_read_mixture(reader, dim) for _ in range(reader.integer())]
    pdfs = transitions.tuples[:, 2:]
    if pdfs.min() < 0 or pdfs.max() >= len(mixtures):
        raise InputError(f"{path}: its transitions use pdfs {pdfs.min()} to {pdfs.max()} of {len(mixtures)}")
    weight, mean_times_precision, precision = map(np.concatenate, zip(*mixtures, strict=True))
    with np.errstate(all="ignore"):
        parts = weight, precision, 1 / precision, mean_times_precision / precision
        finite = all(np.isfinite(part.astype(np.float32)).all() for part in parts)
    if not finite or (weight < 0).any() or (precision <= 0).any():
        raise InputError(
            f"{path}: a Gaussian has a negative weight or variance, or a value that is not finite"
        )
    sizes = tuple(len(mixture[0]) for mixture in mixtures)
    return KaldiModel(transitions, sizes, weight, mean_times_precision, precision, reader.binary)


def _constants(model: KaldiModel) -> Float[np.ndarray, " gaussians"]:
    """Return Kaldi's gconsts: each weighted Gaussian's log density at the origin."""
    precision = model.precision.astype(np.float64)
    with np.errstate(divide="ignore", over="ignore"):  # Kaldi allows a gconst of minus infinity
        per_dimension = np.log(precision / (2 * np.pi)) - model.mean_times_precision**2 / precision
        return (np.log(model.weight) + 0.5 * per_dimension.sum(axis=1)).astype(model.weight.dtype)


def write_model(path: PathLike, model: KaldiModel) -> None:
    writer = Writer(model.binary)
    write_transition_model(writer, model.transitions)
    for token, size in (("<DIMENSION>", model.precision.shape[1]), ("<NUMPDFS>", len(model.sizes))):
        writer.token(token)
        writer.integer(size)
    fields = {
        "<GCONSTS>": _constants(model),
        "<WEIGHTS>": model.weight,
        "<MEANS_INVVARS>": model.mean_times_precision,
        "<INV_VARS>": model.precision,
    }
    for first, size in zip(offsets_of(np.array(model.sizes)).tolist(), model.sizes, strict=False):
        writer.token("<DiagGMM>")
        writer.newline()
        for token, values in fields.items():
            writer.token(token)
            writer.reals(values[first : first + size])
        writer.token("</DiagGMM>")
        writer.newline()
    with atomic_write(path) as stream:
        stream.write(writer.data)
