"""All tiers at once, where a file's miss is any convex curve in one weighted sum of its placement.

A file buys that *dose* from the tier where it is cheapest, and a tier with more room is never the
dearer one. So each tier can clear its own price, given the dose that the roomier ones offer first.
Where that breaks the order of prices, the tiers share one price.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.network.coverage import Dose

_GRID = 2**15


class _Market(NamedTuple):
    """`tiers` that sell the dose from `before` on at one `price`, and what files have `bought`."""

    tiers: list[int]
    before: float
    price: float
    bought: Array


def best_doses(dose: Dose, popularity: Array, capacities: Array) -> tuple[Array, Array]:
    """Each file's dose at the optimum, and each tier's gain per extra slot."""
    curve, reach = dose
    asked = popularity > 0
    markets: list[_Market] = []
    worth = np.log(popularity[asked])
    grid = reach.sum() * np.linspace(0, 1, _GRID) ** 3
    steepness = -np.log(np.maximum(curve.shape(grid, 1), ALMOST_ZERO))  # rises with the dose

    def cleared(tiers: list[int], before: float) -> _Market:
        depth = reach[tiers].sum()
        supply = reach[tiers] @ np.minimum(capacities[tiers], len(worth))

        def bought(log_price: float) -> Array:
            return np.asarray(
                np.clip(np.interp(worth - log_price, steepness, grid) - before, 0, depth)
            )

        if supply >= depth * len(worth) * (1 - 1e-14):
            return _Market(tiers, before, 0.0, np.full(len(worth), depth))
        low = worth.min() - steepness[-1] - 1
        high = worth.max() - np.interp(before, grid, steepness)
        # Aiming a hair over the supply gives the lowest of several right prices.
        target = supply * (1 + 1e-13) + ALMOST_ZERO
        if bought(high).sum() < target:
            high = brentq(
                lambda price: bought(price).sum() - target, low, high, xtol=1e-15, maxiter=500
            )
        return _Market(tiers, before, float(np.exp(high)), bought(high))

    for tier in np.argsort(-capacities, kind="stable").tolist():
        market = cleared([tier], sum(reach[each.tiers].sum() for each in markets))
        while markets and market.price < markets[-1].price:
            cheaper = markets.pop()
            market = cleared([*cheaper.tiers, *market.tiers], cheaper.before)
        markets.append(market)
    doses = np.zeros(len(popularity))
    prices = np.zeros(len(reach))
    for market in markets:
        doses[asked] += market.bought
        prices[market.tiers] = market.price * reach[market.tiers]
    doses[~asked] = reach @ np.maximum(capacities - len(worth), 0) / max(len(doses) - len(worth), 1)
    return doses, prices
