"""One readable placement for a given intensity.

With Poisson tiers only d = t . B counts, and solvers divide it among the tiers erratically: a file
may be stored less often than a rarer one. This divides the same d again, the same way every time.
"""

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.bounds.feasibility import refilled
from geocache_cvx.common.values import Array


def resplit(b: Array, copies: Array, means: Array, capacities: Array) -> None:
    """Change a feasible `b` so that each tier in turn serves the files that still need the most."""
    stored = slice(b.shape[1] - int(np.argmax(b.sum(axis=0)[::-1] > 0)))
    needed, copies = means @ b[:, stored], copies[stored]
    for row, mean, capacity in zip(b[:, stored], means, capacities, strict=True):
        tier = needed, copies, mean, capacity, row
        if _surplus(0.0, *tier) > 0:
            _surplus(brentq(_surplus, 0, needed.max(), tier, xtol=1e-14, disp=False), *tier)
        row[:] = refilled(row / mean, copies, capacity)
        needed -= mean * row


def _surplus(
    level: float, needed: Array, copies: Array, mean: float, capacity: float, out: Array
) -> float:
    """How overfull a tier is that supplies all need above `level`. Leaves its share in `out`."""
    np.clip(np.subtract(needed, level, out=out), 0, mean, out=out)
    return float(copies @ out / mean - capacity)
