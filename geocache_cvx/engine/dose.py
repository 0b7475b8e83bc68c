"""The cheapest way to a file's dose, and the limits that its local constraints set on that."""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Mask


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

    def marginal_price(self, dose: Array) -> Array:
        """The price of the last part of `dose`."""
        price = self.prices[self.amounts > 0].min(axis=0)
        for tier in np.flatnonzero(self.amounts):
            price = np.where(dose > self.before[tier], np.maximum(price, self.prices[tier]), price)
        return np.asarray(price)


class DoseLimit(NamedTuple):
    """A local constraint as a limit on the dose.

    For each file it holds exactly at `dose`, with that `slope`. The slope is 0 for a file that it
    leaves free, and the dose is NaN where it never holds.
    """

    dose: Array
    slope: Array

    @classmethod
    def of(cls, factor: Array, rest: Array, applies: Mask, rate: float | None) -> "DoseLimit":
        """From factor * exp(-rate * dose) + rest <= 0; without a rate, factor * dose + rest."""
        if rate is None:
            dose, slope = -rest / factor, factor
        else:
            dose, slope = -np.log(-rest / factor) / rate, rate * rest
        is_hopeless = ~np.isfinite(dose)
        is_free = ~applies | ((factor == 0) & (rest <= 0))
        slope = np.where(is_free, 0, np.where(is_hopeless, -1, slope))
        return cls(np.where(is_hopeless, np.nan, dose), slope)
