"""Move each file the short way to where its own rules hold."""

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.separable.formulas import Coordinate, Evaluation, at
from geocache_cvx.separable.separable import Separable

_MOST_STEPS = 30  # rules that still pull against each other by then will go on
_LEAST_STEP = 1e-12  # of a unit: a file that moves less has settled
_ROUNDING = 1e-13  # of a rule's constant


def projected(
    problem: Separable, x: Array, shared: Array, units: Array, members: Integers | None = None
) -> Array:
    """A copy of `x` after Newton steps on each broken rule, with coordinates measured in `units`.

    Its columns belong to the files `members`, by default to all. Rules that pull against each
    other may be left broken.
    """
    low = problem.low[:, None]
    high = problem.high[:, None]
    units = units[:, None]
    x = np.clip(x, low, high)
    every = slice(None) if members is None else members
    point = Evaluation(x, shared, every)
    broken = np.zeros(x.shape[1], bool)
    for rule in problem.rules:
        broken |= rule.is_broken(point, _ROUNDING * np.abs(at(rule.excess.offset, every)))
    columns = np.flatnonzero(broken)
    for _ in range(_MOST_STEPS):
        if not len(columns):
            break
        files = columns if members is None else members[columns]
        moved = np.zeros(len(columns), bool)
        for rule in problem.rules:
            here = x[:, columns]
            point = Evaluation(here, shared, files)
            excess = point.of(rule.excess)
            slopes = point.gradient(rule.excess)
            excess = excess if rule.equality else np.maximum(excess, 0)
            excess = excess if rule.files is None else excess * rule.files[files]
            rows = [slopes.get(Coordinate(index), 0.0) + 0 * here[0] for index in range(len(x))]
            slope = np.array(rows) * units
            slope *= np.where(slope * excess > 0, here > low, here < high)
            step = slope * excess / np.maximum((slope**2).sum(axis=0), ALMOST_ZERO)
            x[:, columns] = np.clip(here - np.nan_to_num(step) * units, low, high)
            moved |= np.abs(step).max(axis=0) > _LEAST_STEP
        columns = columns[moved]
    return x
