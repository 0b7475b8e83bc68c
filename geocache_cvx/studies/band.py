"""How far a trade-off curve can be from the lines between its points. Both aims are minimised."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array


class Cut(NamedTuple):
    """No feasible pair of losses has `weights` @ losses below `bound`."""

    weights: Array
    bound: float


def widths(points: Array, cuts: Sequence[Cut], ranges: Array) -> Array:
    """For the line between each two `points`: the most by which any point on it can be bettered.

    That is in both losses at once, as a share of their `ranges`.
    """
    known = [cut for cut in cuts if np.isfinite(cut.bound)]
    if len(points) < 2 or not known:
        return np.full(len(points) - 1, np.inf)
    weights = np.array([cut.weights for cut in known])
    bounds = np.array([cut.bound for cut in known])
    room = (points @ weights.T - bounds) / (weights @ ranges)  # points x cuts
    return np.array([_highest(start, end) for start, end in pairwise(room)])


def _highest(start: Array, end: Array) -> float:
    """The peak of the least of some straight lines, each from its `start` to its `end`.

    By duality that is the least peak of any one line, or of any level mix of two.
    """
    slopes = end - start
    rising = slopes > 0
    up, down = slopes[rising, None], slopes[~rising]
    crossings = (up * start[~rising] - down * start[rising, None]) / (up - down)
    return float(max(min(np.maximum(start, end).min(), crossings.min(initial=np.inf)), 0))
