"""A decision tree's questions, found by clustering phones that sound alike.

The *moments* of a set of frames are one row: their count, their sum and their sum of squares.
"""

import numpy as np
from jaxtyping import Bool, Float, Int


def pool(
    moments: Float[np.ndarray, "rows width"], group: Int[np.ndarray, " rows"], num_groups: int
) -> Float[np.ndarray, "groups width"]:
    """Add up the rows of each group."""
    width = moments.shape[1]
    cells = (group[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, moments.ravel(), num_groups * width).reshape(num_groups, width)


def mean_and_variance(
    moments: Float[np.ndarray, "*sets width"],
) -> tuple[Float[np.ndarray, "*sets dim"], Float[np.ndarray, "*sets dim"]]:
    dim = moments.shape[-1] // 2
    average = moments[..., 1:] / np.maximum(moments[..., :1], 1e-10)
    return average[..., :dim], average[..., dim:] - average[..., :dim] ** 2


def gaussian_fit(
    moments: Float[np.ndarray, "*sets width"], floor: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, "*sets"]:
    """Return each set's log-likelihood under its own Gaussian, less a constant for each frame."""
    _, variance = mean_and_variance(moments)
    floored = np.maximum(variance, floor)
    return -0.5 * moments[..., 0] * (np.log(floored) + variance / floored).sum(axis=-1)


def cluster(
    moments: Float[np.ndarray, "phones steps width"], floor: Float[np.ndarray, " dim"]
) -> Bool[np.ndarray, "sets phones"]:
    """Return every set met while merging, again and again, the two that lose least likelihood by it."""
    moments, members = moments.copy(), np.eye(len(moments), dtype=bool)
    sets, active = list(members.copy()), moments[..., 0].sum(axis=1) > 0

    def merging_loss(one: int) -> Float[np.ndarray, " phones"]:
        apart = gaussian_fit(moments, floor).sum(axis=1)
        loss = apart + apart[one] - gaussian_fit(moments + moments[one], floor).sum(axis=1)
        return np.where(active & active[one] & (np.arange(len(loss)) != one), loss, np.inf)

    loss = np.array([merging_loss(one) for one in range(len(moments))])
    for _ in range(active.sum() - 2):
        kept, merged = divmod(int(loss.argmin()), len(loss))
        moments[kept] += moments[merged]
        members[kept] |= members[merged]
        active[merged] = False
        loss[merged] = loss[:, merged] = np.inf
        loss[kept] = loss[:, kept] = merging_loss(kept)
        sets.append(members[kept].copy())
    return np.array(sets)


def context_questions(
    moments: Float[np.ndarray, "contexts steps width"], floor: Float[np.ndarray, " dim"]
) -> Bool[np.ndarray, "questions contexts"]:
    """Return the sets of phones that are alike as a whole, or in any one step."""
    views = [moments, *np.split(moments, moments.shape[1], axis=1)]
    return np.unique(np.concatenate([cluster(view, floor) for view in views]), axis=0)
