"""Any law of one tier, by its probabilities."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import Described


@dataclass(frozen=True, eq=False, init=False)
class Pmf(Described, Coverage):
    """Any law of one tier.

    Parameters
    ----------
    probabilities : list of float
        Entry n is the chance that exactly n stations cover a user. They sum to 1.
    """

    word = "pmf"
    probabilities: Array = field(metadata={"key": "pmf"})

    def __init__(self, probabilities: ArrayLike) -> None:
        self._set(probabilities=checks.distribution("pmf", probabilities))
        limits.DEGREE.check(np.flatnonzero(self.probabilities)[-1])

    def outcomes(self) -> tuple[Integers, Array]:
        return np.arange(len(self.probabilities)), self.probabilities
