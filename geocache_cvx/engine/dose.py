"""A file's *dose* is a weighted sum of its placement, bought from the cheapest tier first.

Where the file pays weight * exp(-dose) besides, its best response has a closed form: it buys until
its gain falls to the price, within the limits that its rules set.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.functions import Files

_ROUNDING = 1e-12  # doses that differ by less are the same
_LEAST_WEIGHT = 1e-310  # keeps the logarithm finite for a file that nobody wants


class Supply(NamedTuple):
    """The cheapest way to a dose.

    Each tier offers `amounts` of dose at `prices`, once the cheaper ones' `before` is sold.
    """

    amounts: Array
    prices: Array
    before: Array
    idle_costs: Array  # of the tiers that offer nothing

    @classmethod
    def of(cls, amounts: Array, storage_costs: Array) -> "Supply":
        idle = (amounts == 0)[:, None]
        prices = storage_costs / np.where(idle, 1, amounts[:, None])
        before = np.zeros(prices.shape)
        for later in range(len(amounts)):
            for earlier in range(later):
                in_order = prices[earlier] <= prices[later]
                before[later] += in_order * amounts[earlier]
                before[earlier] += ~in_order * amounts[later]
        return cls(
            amounts,
            prices,
            before,
            storage_costs * idle if idle.any() else np.zeros((len(storage_costs), 1)),
        )

    def placement(self, dose: Array) -> Array:
        """The cheapest x that gives `dose`, or for each tier the dose wanted at its price."""
        amounts = self.amounts[:, None]
        x = np.clip((dose - self.before) / np.where(amounts > 0, amounts, 1), 0, 1)
        return x if amounts.all() else np.where(amounts > 0, x, self.idle_costs < 0)

    def cost(self, dose: Array, which: Files) -> tuple[Array, Array]:
        """The cost of `dose` to the files `which`, and the price of its last part."""
        prices, before, idle = (each if each.shape[1] == 1 else each[:, which] for each in self[1:])
        storage_cost = np.minimum(idle, 0).sum(axis=0)
        price = prices[self.amounts > 0].min(axis=0)
        for tier in np.flatnonzero(self.amounts):
            bought = np.clip(dose - before[tier], 0, self.amounts[tier])
            storage_cost = storage_cost + prices[tier] * bought
            price = np.where(bought > 0, np.maximum(price, prices[tier]), price)
        return storage_cost, price


class DoseLimit(NamedTuple):
    """A rule as a limit: for each file, the `dose` where it holds exactly, and its `slope` there.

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
    weight: Array, rates: Array, storage_costs: Array, limits: Sequence[DoseLimit], files: int
) -> tuple[Array, Array, Array] | None:
    """The best x, its cost, and each limit's multiplier. None if some file has no dose left."""
    supply = Supply.of(rates, storage_costs)
    wanted = np.log(np.maximum(weight, _LEAST_WEIGHT)) - np.log(np.maximum(supply.prices, 0))
    x = np.broadcast_to(supply.placement(wanted), (len(rates), files))
    dose = free_dose = rates @ x
    multipliers = np.zeros((len(limits), files))
    if limits:
        low = np.zeros(files)
        high = np.full(files, rates.sum())
        for limit in limits:
            low = np.maximum(low, np.where(limit.slope < 0, limit.dose, 0))
            high = np.minimum(high, np.where(limit.slope > 0, limit.dose, np.inf))
        if not np.all(low <= high + _ROUNDING):
            return None
        dose = np.clip(free_dose, low, high)
        x = supply.placement(dose)

        # The rule that holds a file back is priced so that the file has no slope left.
        price = supply.cost(dose, slice(None))[1]
        slope = np.where(dose == free_dose, 0, price - weight * np.exp(-dose))
        for row, limit in enumerate(limits):
            holds_back = (np.abs(dose - limit.dose) <= _ROUNDING) & (slope * limit.slope < 0)
            multipliers[row] = np.where(holds_back, -slope / limit.slope, 0)
            slope[holds_back] = 0
    return x, weight * np.exp(-dose) + np.einsum("i...,i...->...", storage_costs, x), multipliers
