"""A file's *dose* is a weighted sum of its placement, bought from the cheapest tier first."""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.functions import Files


class Supply(NamedTuple):
    """The cheapest way to a dose.

    Each tier offers `amounts` of dose at `prices`, once the cheaper ones' `before` is sold.
    """

    amounts: Array
    prices: Array
    before: Array
    idle_rents: Array  # of the tiers that offer nothing

    @classmethod
    def of(cls, amounts: Array, rents: Array) -> "Supply":
        idle = (amounts == 0)[:, None]
        prices = rents / np.where(idle, 1, amounts[:, None])
        before = np.zeros(prices.shape)
        for later in range(len(amounts)):
            for earlier in range(later):
                in_order = prices[earlier] <= prices[later]
                before[later] += in_order * amounts[earlier]
                before[earlier] += ~in_order * amounts[later]
        return cls(
            amounts, prices, before, rents * idle if idle.any() else np.zeros((len(rents), 1))
        )

    def placement(self, dose: Array) -> Array:
        """The cheapest x that gives `dose`, or for each tier the dose wanted at its price."""
        amounts = self.amounts[:, None]
        x = np.clip((dose - self.before) / np.where(amounts > 0, amounts, 1), 0, 1)
        return x if amounts.all() else np.where(amounts > 0, x, self.idle_rents < 0)

    def rent(self, dose: Array, which: Files) -> tuple[Array, Array]:
        """The cost of `dose` to the files `which`, and the price of its last part."""
        prices, before, idle = (each if each.shape[1] == 1 else each[:, which] for each in self[1:])
        rent, price = np.minimum(idle, 0).sum(axis=0), prices[self.amounts > 0].min(axis=0)
        for tier in np.flatnonzero(self.amounts):
            bought = np.clip(dose - before[tier], 0, self.amounts[tier])
            rent = rent + prices[tier] * bought
            price = np.where(bought > 0, np.maximum(price, prices[tier]), price)
        return rent, price
