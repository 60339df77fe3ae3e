"""The error of a hypothesis label, from its overlaps with reference labels (Gibson 2008, chapter 6).

An error function gives one overlap's term. It uses only operators and array methods, so it serves both the
padded arrays here and the flat NumPy arrays of a planned batch.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from mbrjax.errors import InputError
from mbrjax.padding import Planned


class Labels(struct.PyTreeNode):
    """Labels that span the frames from `start` up to `end`. Padding spans none."""

    label: Int[Planned, "*labels"]
    start: Int[Planned, "*labels"]
    end: Int[Planned, "*labels"]

    @property
    def length(self) -> Int[Planned, "*labels"]:
        """The frames spanned, but at least 1, so that padding can be divided by."""
        return (self.end - self.start).clip(min=1)

    def take(self, index: object) -> "Labels":
        return jax.tree.map(lambda field: field[index], self)


class Overlap(struct.PyTreeNode):
    """Hypothesis labels q against reference labels z, element by element."""

    hypothesis: Labels
    reference: Labels
    frames: Float[Array, "*overlaps"]  # that they share, each counted by its confidence
    differ: Bool[Array, "*overlaps"]

    @classmethod
    def of(
        cls, hypothesis: Labels, reference: Labels, elapsed: Float[Planned, " ends"] | None = None
    ) -> "Overlap":
        """`elapsed[t]` is the sum of the confidences of the frames before t."""
        start, end = hypothesis.start.clip(min=reference.start), hypothesis.end.clip(max=reference.end)
        frames = end - start if elapsed is None else (elapsed[end] - elapsed[start]) * (end > start)
        return cls(hypothesis, reference, frames.clip(min=0), hypothesis.label != reference.label)


ErrorFunction = Callable[[Overlap], Float[Array, "*overlaps"]]


def fe(overlap: Overlap) -> Array:
    """Frame error."""
    return 1.0 * overlap.frames * overlap.differ


def rnfe(overlap: Overlap) -> Array:
    """Reference-normalised frame error."""
    return fe(overlap) / overlap.reference.length


def hnfe(overlap: Overlap) -> Array:
    """Hypothesis-normalised frame error."""
    return fe(overlap) / overlap.hypothesis.length


def snfe(overlap: Overlap) -> Array:
    """Symmetrically normalised frame error (eq. 6.3.2): over the shorter of the two labels."""
    return fe(overlap) / overlap.hypothesis.length.clip(max=overlap.reference.length)


def bae(overlap: Overlap) -> Array:
    """Povey's approximate accuracy, negated (eq. 6.1.2).

    Unlike the others, a label takes the least of its terms, and a path adds the number of reference labels.
    """
    return 1 - (2 - overlap.differ) * overlap.frames / overlap.reference.length


ERRORS: dict[str, ErrorFunction] = {"fe": fe, "rnfe": rnfe, "hnfe": hnfe, "snfe": snfe, "bae": bae}


def label_errors(
    hypothesis: Labels,
    reference: Labels,
    *,
    error: ErrorFunction = snfe,
    confidence: Float[Array, " frames"] | None = None,
) -> Float[Array, " hypothesis"]:
    """Return each hypothesis label's error l(q). The labels may be those of a path or of a whole lattice."""
    if not callable(error):
        raise TypeError(f"error takes a function, such as ERRORS[{error!r}]")
    hypothesis, reference = _checked(hypothesis), _checked(reference)
    if confidence is not None:
        if error is bae:
            raise InputError("bae takes a maximum, so it has no form that is weighted by confidence")
        confidence, frames = jnp.asarray(confidence), reference.end.max(initial=0)
        if confidence.ndim != 1 or (not isinstance(frames, jax.core.Tracer) and frames > len(confidence)):
            raise InputError(f"the reference needs a confidence for each frame, not {confidence.shape}")
    return _label_errors(hypothesis, reference, confidence, error)


def _checked(labels: Labels) -> Labels:
    fields = [jnp.asarray(field) for field in (labels.label, labels.start, labels.end)]
    if any(each.shape != (fields[0].size,) or (each.size and each.dtype.kind == "f") for each in fields):
        raise InputError("Labels need three rows of whole numbers, of one length: ids, and times in frames")
    return Labels(*(each.astype(int) for each in fields))  # unsigned times would wrap


@partial(jax.jit, static_argnames="error")
def _label_errors(
    hypothesis: Labels, reference: Labels, confidence: Array | None, error: ErrorFunction
) -> Array:
    elapsed = None if confidence is None else jnp.pad(jnp.cumsum(confidence), (1, 0))
    overlap = Overlap.of(hypothesis.take(jnp.s_[:, None]), reference, elapsed)
    terms, overlapping = error(overlap), overlap.frames > 0
    if error is bae:
        return jnp.where(overlapping.any(1), terms.min(1, where=overlapping, initial=1), 0)
    if confidence is not None:  # under `jit`, too few of them cannot raise
        return jnp.where((reference.end > len(confidence)).any(), jnp.nan, terms.sum(1, where=overlapping))
    return terms.sum(1, where=overlapping)


def path_error(hypothesis: Labels, reference: Labels, *, error: ErrorFunction = snfe) -> Float[Array, ""]:
    """Return the approximation to a whole path's Levenshtein distance."""
    total, reference = label_errors(hypothesis, reference, error=error).sum(), _checked(reference)
    return total + (reference.end > reference.start).sum() if error is bae else total


@jax.jit
def msnfe(hypothesis: Labels, references: Labels) -> Float[Array, ""]:
    """Return a path's least SNFE over stacked reference alignments. It is no sum over arcs: analysis only."""
    return jax.vmap(path_error, (None, 0))(hypothesis, references).min()


@jax.jit
def amsnfe(
    hypothesis: Labels, numerator: Labels, src: Int[Array, " numerator"], dst: Int[Array, " numerator"]
) -> Float[Array, " hypothesis"]:
    """Return each label's least SNFE over the paths of a numerator lattice: a shortest path across its span.

    The numerator's labels are arcs from `src` to `dst`, in topological order, and any that overlap no
    hypothesis may be left out. Nodes are numbered below twice the number of arcs.
    """

    def relax(
        carry: tuple[Array, Array], arc: tuple[Labels, Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (distance, least), (label, src, dst) = carry, arc
        before = jnp.where(label.start <= hypothesis.start, 0, distance[src])
        via = jnp.where(src >= 0, before + snfe(Overlap.of(hypothesis, label)), jnp.inf)
        least = jnp.where(label.end >= hypothesis.end, jnp.minimum(least, via), least)
        return (distance.at[dst].min(via), least), None

    distance = jnp.full((2 * len(src), len(hypothesis.label)), jnp.inf)
    (_, least), _ = jax.lax.scan(relax, (distance, distance[0]), (numerator, src, dst))
    return jnp.where(hypothesis.end > hypothesis.start, least, 0)
