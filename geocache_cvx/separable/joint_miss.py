"""Limits on a file's miss over a box of placements, under a law that is not convex.

The miss is G(1 - b) for a generating function G. Three things hold: every gain falls as any b
rises, the tangent at the top corner of a box lies below the miss throughout the box, and log G is
convex in log(1 - b).
"""

from functools import cached_property

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.separable.functions import JointMiss
from geocache_cvx.separable.rounding import ROUNDING

_CLEARLY = 1e-9  # by this share, a price must differ from every gain to rule out a level slope


class MissInBoxes:
    """The miss of a `law` in boxes from `low` to `high`, which are tiers x boxes."""

    def __init__(self, law: JointMiss, low: Array, high: Array) -> None:
        self.law = law
        self.low = low
        self.high = high
        self.width = high - low
        self.centre = (low + high) / 2

    @cached_property
    def at_low(self) -> tuple[Array, Array]:
        """The miss and the gains, which are both at their most."""
        return self.law.miss_and_gains(self.low)

    @cached_property
    def at_centre(self) -> tuple[Array, Array]:
        return self.law.miss_and_gains(self.centre)

    @cached_property
    def at_high(self) -> tuple[Array, Array]:
        return self.law.miss_and_gains(self.high)

    def floor(self, prices: Array) -> Array:
        """At most the least of miss + prices . b, for prices that are not negative."""
        low = self.low
        high = self.high
        width = self.width
        centre = self.centre
        miss, gains = self.at_centre
        least, flattest = self.at_high
        by_top = least + (np.minimum(prices, flattest) * width).sum(axis=0)

        # miss >= its value at the centre * prod ((1 - b) / (1 - centre)) ** counts, and each
        # log(1 - b) lies above its chord. What is left is an exponential in a weighted sum of b.
        counts = np.where(width > 0, gains * (1 - centre) / miss, 0)
        doses = np.where(counts > 0, counts * (np.log1p(-low) - np.log1p(-high)), 0)
        lifts = np.where(counts > 0, counts * (np.log1p(-low) - np.log1p(-centre)), 0)
        by_chords = _exponential_minimum(miss * np.exp(lifts.sum(axis=0)), doses, prices * width)
        floor = np.fmax(by_top, by_chords) + (prices * low).sum(axis=0)
        return np.asarray(floor * (1 - ROUNDING))

    def ceiling(self) -> Array:
        """At least the most of miss + gains . b, with the gains at the centre."""
        miss, gains = self.at_centre
        bends = np.maximum(self.at_low[1] - gains, gains - self.at_high[1]) * self.width / 2
        return np.asarray((miss + (gains * self.centre + bends).sum(axis=0)) * (1 + ROUNDING))

    def blame(self) -> Array:
        """How much each variable adds to the doubt, roughly."""
        gains = self.at_centre[1]
        return np.asarray((gains - self.at_high[1] + gains * self.width) * self.width)

    def one_way(self, prices: Array) -> Array:
        """For each variable: 1 if miss + prices . b only rises, -1 if it only falls, or else 0."""
        rises = prices > self.at_low[1] * (1 + _CLEARLY)
        falls = prices < self.at_high[1] * (1 - _CLEARLY)
        return np.asarray(rises * 1.0 - falls)


def _exponential_minimum(weight: Array, doses: Array, costs: Array) -> Array:
    """min weight * exp(-doses . u) + costs . u over u in [0, 1], buying the cheapest dose first."""
    prices = np.where(doses > 0, costs / doses, np.inf)
    order = np.argsort(prices, axis=0)
    prices = np.take_along_axis(prices, order, 0)
    doses = np.take_along_axis(doses, order, 0)
    before = np.cumsum(doses, axis=0) - doses
    bought = np.clip(np.log(weight) - np.log(prices) - before, 0, doses)
    paid = np.where(bought > 0, prices * bought, 0).sum(axis=0)
    least = weight * np.exp(-bought.sum(axis=0)) + paid
    return np.where(np.isfinite(doses).all(axis=0) & np.isfinite(least), least, np.nan)
