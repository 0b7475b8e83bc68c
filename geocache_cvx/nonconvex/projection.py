"""Move each file the short way to where its own local constraints hold."""

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.separable.formulas import Coordinate, Evaluation, at
from geocache_cvx.separable.separable import Separable

_MOST_STEPS = 30  # local constraints that still pull against each other by then will go on
_LEAST_STEP = 1e-12  # of a unit: a file that moves less has settled
_ROUNDING = 1e-13  # of a local constraint's constant


def projected(
    problem: Separable, x: Array, shared: Array, units: Array, members: Integers | None = None
) -> Array:
    """A copy of `x` after Newton steps on each local constraint that it breaks.

    Coordinates are measured in `units`. The columns belong to the files `members`, by default to
    all. Constraints that conflict may be left broken.
    """
    low = problem.low[:, None]
    high = problem.high[:, None]
    units = units[:, None]
    x = np.clip(x, low, high)
    every = slice(None) if members is None else members
    point = Evaluation(x, shared, every)
    broken = np.zeros(x.shape[1], bool)
    for local in problem.local_constraints:
        broken |= local.is_broken(point, _ROUNDING * np.abs(at(local.excess.offset, every)))
    columns = np.flatnonzero(broken)
    for _ in range(_MOST_STEPS):
        if not len(columns):
            break
        files = columns if members is None else members[columns]
        moved = np.zeros(len(columns), bool)
        for local in problem.local_constraints:
            here = x[:, columns]
            point = Evaluation(here, shared, files)
            excess = point.of(local.excess)
            slopes = point.gradient(local.excess)
            excess = excess if local.equality else np.maximum(excess, 0)
            excess = excess if local.files is None else excess * local.files[files]
            rows = [slopes.get(Coordinate(index), 0.0) + 0 * here[0] for index in range(len(x))]
            slope = np.array(rows) * units
            slope *= np.where(slope * excess > 0, here > low, here < high)
            step = slope * excess / np.maximum((slope**2).sum(axis=0), ALMOST_ZERO)
            x[:, columns] = np.clip(here - np.nan_to_num(step) * units, low, high)
            moved |= np.abs(step).max(axis=0) > _LEAST_STEP
        columns = columns[moved]
    return x
