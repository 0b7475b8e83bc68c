"""Branch and bound for min_b miss(b) + slope . b, over one file's placement in every tier.

The miss is G(1 - b) for a generating function G. It is not convex, but three things hold: every
gain falls as any b rises, a tangent plane at the top corner of a box lies below the miss throughout
the box, and log G is convex in log(1 - b).
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array, Integers

# From columns of a placement, each one's miss and its gain in each tier.
Tangent = Callable[[Array], tuple[Array, Array]]

BOXES = 500_000  # past that the bound stays valid, but looser


def lowest(
    tangent: Tangent, slopes: Array, top: Array, pool: Array, slack: Array, deadline: float
) -> tuple[Array, Array]:
    """For each column of `slopes`, the minimum from below and the best placement seen.

    Placements lie between 0 and `top`. `pool` has some good ones to start from. The search for a
    column ends when its minimum is known to within its entry of `slack`.
    """
    values = tangent(pool)[0] + slopes.T @ pool
    upper, choices = values.min(axis=1), pool[:, values.argmin(axis=1)]
    proven, owner = upper.copy(), np.arange(len(upper))
    low, high, budget = 0 * choices, np.tile(top[:, None], len(upper)), BOXES
    while len(owner):
        slope = slopes[:, owner]
        low, high, may_hold = _narrowed(tangent, slope, low, high, top)
        owner, slope, low, high = (
            owner[may_hold],
            slope[:, may_hold],
            low[:, may_hold],
            high[:, may_hold],
        )
        value, floor, blame = _box(tangent, slope, low, high)
        better = np.flatnonzero(value < upper[owner])
        better = better[np.argsort(-value[better])]  # so that the best is written last
        upper[owner[better]], choices[:, owner[better]] = value[better], (low + high)[:, better] / 2
        budget -= len(may_hold)
        shortfall = (upper[owner] - floor) / slack[owner]
        keep = (shortfall > 1) & blame.any(axis=0)
        affordable = max(budget // 8, 0) if time.monotonic() < deadline else 0
        if keep.sum() > affordable:
            keep &= shortfall > np.sort(shortfall)[-affordable - 1]
        np.minimum.at(proven, owner[~keep], floor[~keep])
        owner, low, high = _halved(owner[keep], low[:, keep], high[:, keep], blame[:, keep])
    return np.maximum(np.minimum(proven, upper), tangent(top[:, None])[0]), choices


def _narrowed(
    tangent: Tangent, slope: Array, low: Array, high: Array, top: Array
) -> tuple[Array, Array, Any]:
    """Where the cost only rises or only falls along a side, the minimum is at an end of it.

    A box is of no use unless that end is also an end of the whole range.
    """
    rises, falls = slope > tangent(low)[1] * (1 + 1e-9), slope < tangent(high)[1] * (1 - 1e-9)
    is_beaten = (rises & (low > 0)) | (falls & (high < top[:, None]))
    return np.where(falls, high, low), np.where(rises, low, high), ~is_beaten.any(axis=0)


def _box(tangent: Tangent, slope: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The cost at each box's centre, a floor under it, and each side's blame for the difference."""
    width, centre = high - low, (low + high) / 2
    (miss, gains), (top_miss, top_gains) = tangent(centre), tangent(high)
    drops = np.maximum(slope - top_gains, 0) * width
    floor = top_miss + (slope * high).sum(axis=0) - drops.sum(axis=0)

    # miss >= its value at the centre * prod ((1 - b) / (1 - centre)) ** counts, and each
    # log(1 - b) lies above its chord. What is left is an exponential in one weighted sum of b.
    with np.errstate(all="ignore"):
        counts = np.where(width > 0, gains * (1 - centre) / miss, 0)
        doses = np.where(counts > 0, counts * (np.log1p(-low) - np.log1p(-high)), 0)
        lifts = np.where(counts > 0, counts * (np.log1p(-low) - np.log1p(-centre)), 0)
        bent = _exponential_minimum(miss * np.exp(lifts.sum(axis=0)), doses, slope * width)
    floor = np.maximum(
        floor, np.where(np.isfinite(bent), bent + (slope * low).sum(axis=0), -np.inf)
    )
    blame = (gains - top_gains + gains * width) * width
    return miss + (slope * centre).sum(axis=0), floor, np.where(width > 1e-9, blame + 1e-300, 0)


def _exponential_minimum(weight: Array, doses: Array, rents: Array) -> Array:
    """min weight * exp(-doses . u) + rents . u over u in [0, 1], buying the cheapest dose first."""
    prices = np.where(doses > 0, rents / doses, np.inf)
    order = np.argsort(prices, axis=0)
    prices, doses = np.take_along_axis(prices, order, 0), np.take_along_axis(doses, order, 0)
    before = np.cumsum(doses, axis=0) - doses
    bought = np.clip(np.log(weight) - np.log(prices) - before, 0, doses)
    paid = np.where(bought > 0, prices * bought, 0).sum(axis=0)
    least = weight * np.exp(-bought.sum(axis=0)) + paid
    return np.where(np.isfinite(doses).all(axis=0), least, np.nan)


def _halved(
    owner: Integers, low: Array, high: Array, blame: Array
) -> tuple[Integers, Array, Array]:
    side, middle = np.arange(len(low))[:, None] == blame.argmax(axis=0), (low + high) / 2
    lows, highs = [low, np.where(side, middle, low)], [np.where(side, middle, high), high]
    return np.tile(owner, 2), np.hstack(lows), np.hstack(highs)
