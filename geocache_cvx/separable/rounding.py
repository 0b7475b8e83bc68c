"""Whatever feeds a bound is rounded outwards, by these margins."""

from typing import Any

import numpy as np

from geocache_cvx.proofs.check import BREACH

ROUNDING = 64 * float(np.finfo(float).eps)  # of the summed sizes of the parts of a result
# Of a limit that was worked out from the user's data, in which larger numbers may have cancelled.
DATA_ROUNDING = 1e-10
_MOST_WIDENING = 0.25  # of a whole number: its halves must stay apart


def widened(low: Any, high: Any) -> tuple[Any, Any]:
    return low - DATA_ROUNDING * np.abs(low), high + DATA_ROUNDING * np.abs(high)


def whole_numbers_within(low: Any, high: Any) -> tuple[Any, Any]:
    """The first and the last. An end that misses one by a hair, as 0.3 / 0.1 does 3, holds it."""
    below, above = (np.minimum(BREACH * (1 + np.abs(end)), _MOST_WIDENING) for end in (low, high))
    return np.ceil(low - below), np.floor(high + above)
