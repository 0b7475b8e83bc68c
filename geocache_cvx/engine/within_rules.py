"""Move each file the short way to where its own rules hold."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.formulas import Coordinate, Evaluation
from geocache_cvx.proofs.separable import Separable

_MOST_STEPS = 30
_ROUNDING = 1e-13  # of a rule's constant


def projected(problem: Separable, x: Array, shared: Array, units: Array) -> Array:
    """A copy of `x` after Newton steps on each broken rule, with coordinates measured in `units`.

    Rules that pull against each other may be left broken.
    """
    low, high, units = problem.low[:, None], problem.high[:, None], units[:, None]
    x = np.clip(x, low, high)
    point, broken = Evaluation(x, shared, slice(None)), np.zeros(problem.files, bool)
    for rule in problem.rules:
        excess = point.of(rule.excess)
        beyond = (np.abs(excess) if rule.equality else excess) > _ROUNDING * np.abs(
            rule.excess.offset
        )
        broken |= beyond if rule.files is None else beyond & rule.files
    files = np.flatnonzero(broken)
    for _ in range(_MOST_STEPS if len(files) else 0):
        moved = np.zeros(len(files), bool)
        for rule in problem.rules:
            point = Evaluation(here := x[:, files], shared, files)
            excess, slopes = point.of(rule.excess), point.gradient(rule.excess)
            excess = excess if rule.equality else np.maximum(excess, 0)
            excess = excess if rule.files is None else excess * rule.files[files]
            rows = [slopes.get(Coordinate(index), 0.0) + 0 * here[0] for index in range(len(x))]
            slope = np.array(rows) * units
            slope *= np.where(slope * excess > 0, here > low, here < high)
            step = slope * excess / np.maximum((slope**2).sum(axis=0), 1e-300)
            x[:, files] = np.clip(here - np.nan_to_num(step) * units, low, high)
            moved |= np.abs(step).max(axis=0) > 1e-12
        if not len(files := files[moved]):
            break
    return x
