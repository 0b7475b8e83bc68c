"""Which intensities d can some placement give?

A falling d can be realised exactly when its prefix sums stay at or below those of storing the
top files everywhere, and the totals agree.
"""

import numpy as np

from geocache_cvx.common.values import Array


def ceiling(means: Array, capacities: Array, files: Array) -> Array:
    """The most intensity that so many `files` can have together: sum_l t_l * min(K_l, files)."""
    return np.asarray(means @ np.minimum(capacities[:, None], files))


def is_attainable(intensity: Array, means: Array, capacities: Array, slack: float) -> bool:
    allowed = ceiling(means, capacities, np.arange(1.0, len(intensity) + 1))
    return bool((np.cumsum(np.sort(intensity)[::-1]) <= allowed * (1 + slack)).all())
