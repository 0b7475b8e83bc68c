"""A file's best response where it pays weight * exp(-dose) + rents . x, within limits on its dose.

It buys from the cheapest tier first, until its gain falls to the price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geocache_cvx.common.values import Array
from geocache_cvx.engine.supply import Supply

_ROUNDING = 1e-12  # doses that differ by less are the same
_LEAST_WEIGHT = 1e-310


class DoseLimit(NamedTuple):
    """For each file, the `dose` at which a rule holds exactly, and the `slope` of its excess there.

    The slope is 0 for a file that the rule leaves free. The dose is NaN where it never holds.
    """

    dose: Array
    slope: Array

    @classmethod
    def of(
        cls, factor: Array, rest: Array, applies: NDArray[np.bool_], *, on_miss: bool
    ) -> "DoseLimit":
        """From factor * exp(-dose) + rest <= 0 if `on_miss`, and else factor * dose + rest <= 0."""
        dose, slope = (-np.log(-rest / factor), rest) if on_miss else (-rest / factor, factor)
        is_hopeless = ~np.isfinite(dose)
        is_free = ~applies | ((factor == 0) & (rest <= 0))
        slope = np.where(is_free, 0, np.where(is_hopeless, -1, slope))
        return cls(np.where(is_hopeless, np.nan, dose), slope)


def best_dose(
    weight: Array, rates: Array, rents: Array, limits: Sequence[DoseLimit], files: int
) -> tuple[Array, Array, Array] | None:
    """The best x, its cost, and each limit's multiplier. None if some file has no dose left."""
    supply = Supply.of(rates, rents)
    wanted = np.log(np.maximum(weight, _LEAST_WEIGHT)) - np.log(np.maximum(supply.prices, 0))
    x = np.broadcast_to(supply.placement(wanted), (len(rates), files))
    dose = free_dose = rates @ x
    multipliers = np.zeros((len(limits), files))
    if limits:
        low, high = np.zeros(files), np.full(files, rates.sum())
        for limit in limits:
            low = np.maximum(low, np.where(limit.slope < 0, limit.dose, 0))
            high = np.minimum(high, np.where(limit.slope > 0, limit.dose, np.inf))
        if not np.all(low <= high + _ROUNDING):
            return None
        dose = np.clip(free_dose, low, high)
        x = supply.placement(dose)

        # The rule that holds a file back is priced so that the file has no slope left.
        price = supply.rent(dose, slice(None))[1]
        slope = np.where(dose == free_dose, 0, price - weight * np.exp(-dose))
        for row, limit in enumerate(limits):
            holds_back = (np.abs(dose - limit.dose) <= _ROUNDING) & (slope * limit.slope < 0)
            multipliers[row] = np.where(holds_back, -slope / limit.slope, 0)
            slope[holds_back] = 0
    return x, weight * np.exp(-dose) + np.einsum("i...,i...->...", rents, x), multipliers
