"""Water-filling: lower one price until the files that respond to it fill the cache.

Each entry of a curve stands for `copies` equal files. Every search ends between two prices whose
responses straddle the capacity, and blends those. That is also the tie rule: files that are
indifferent at the final price share what is left equally.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache, singledispatch

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.network.curves import Curve, Exponential, Power

Filler = Callable[[Curve, float, Array, Array], Array]


def fill(
    curve: Curve,
    capacity: float,
    copies: Array,
    how: Filler | None = None,
    near: Array | None = None,
) -> Array:
    """The b that minimises the curves' total with copies @ b = capacity.

    A row that is `near` the answer only shortens the search.
    """
    useful = curve.gain(0.0) > 0
    spare = capacity - copies[useful].sum()
    if spare >= 0:
        return np.where(useful, 1.0, spare / max(copies[~useful].sum(), spare, ALMOST_ZERO))
    row = np.zeros(len(curve))
    if capacity > 0:
        if near is None or abs(copies[useful] @ near[useful] / capacity - 1) > 1e-13:
            near = np.full(len(curve), capacity / copies[useful].sum())
        how = how or closed_form
        row[useful] = how(curve.take(useful), capacity, copies[useful], near[useful])
    return row


def level(heights: Array, depth: float, capacity: float, copies: Array) -> Array:
    """b = clip((heights - waterline) / depth, 0, 1), with the waterline that fills `capacity`."""
    # The margin keeps b = 0 and b = 1 apart even where depth is below the heights' precision.
    bottoms = np.minimum(heights - depth, np.nextafter(heights, -np.inf))
    kinks = np.unique(np.concatenate([heights, bottoms]))[::-1]

    def response(waterline: float) -> Array:
        return np.asarray(np.clip((heights - waterline) / (heights - bottoms), 0, 1))

    def stored(kink: int) -> float:
        return float(copies @ response(kinks[kink]))

    first = bisect_left(range(len(kinks) - 1), capacity, key=stored)
    return _blend(response(kinks[max(first - 1, 0)]), response(kinks[first]), capacity, copies)


def by_search(curve: Curve, capacity: float, copies: Array, near: Array) -> Array:
    """Theorem 3, which asks nothing of a curve but its derivatives."""
    return _at_clearing_price(curve, capacity, copies, near, _newton)


@singledispatch
def closed_form(curve: Curve, capacity: float, copies: Array, near: Array) -> Array:
    """The most explicit theorem that the curve allows."""
    return by_search(curve, capacity, copies, near)


@closed_form.register
def _(curve: Exponential, capacity: float, copies: Array, near: Array) -> Array:
    return level(np.log(curve.weight), curve.rate, capacity, copies)


@closed_form.register
def _(curve: Power, capacity: float, copies: Array, near: Array) -> Array:
    def inverse(part: Power, price: float, at_least: Array) -> Array:
        root = (price / part.gain(0.0)) ** (1 / max(part.degree - 1, 1))
        return np.asarray((1 - root) / part.reach)

    return _at_clearing_price(curve, capacity, copies, near, inverse)


def _at_clearing_price(
    curve: Curve, capacity: float, copies: Array, near: Array, inverse: Callable[..., Array]
) -> Array:
    """Search the price; `inverse` solves gain(b) = price for files that end strictly inside."""
    first, last = curve.gain(0.0), curve.gain(1.0)
    under = np.zeros(len(curve))
    over = np.ones(len(curve))

    @cache
    def surplus(log_price: float) -> float:
        nonlocal under, over
        price = np.exp(log_price)
        row = (last >= price).astype(float)
        inside = (first > price) & (last < price)
        if inside.any():
            row[inside] = np.clip(inverse(curve.take(inside), price, under[inside]), 0, 1)
        extra = float(copies @ row - capacity)
        if extra <= 0:
            under = np.maximum(under, row)
        if extra >= 0:
            over = np.minimum(over, row)
        return extra

    # `near` fills the cache. At one end no file wants less than it has there, at the other, more.
    gains = np.maximum(curve.gain(near), 1e-305)
    lowest = np.log(gains[near > 0].min(initial=gains.max())) - 1e-6
    highest = np.log(gains[near < 1].max(initial=gains.min())) + 1e-6
    if surplus(highest) < 0 < surplus(lowest):
        brentq(surplus, lowest, highest, xtol=1e-12, maxiter=500)
    return _blend(under, over, capacity, copies)


def _newton(curve: Curve, price: float, at_least: Array) -> Array:
    """Solve gain(b) = price. The log of a gain is convex in b for an exponential and in
    log(1 - b) for a power series, so Newton's steps in that variable rise to the root.
    """
    b = np.minimum(at_least, 1 - 1e-16)
    for _ in range(200):
        slope = curve.shape(b, 1)
        bend = curve.shape(b, 2)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = np.log(curve.weight * slope / price) * slope / bend
            step = np.where(step > 0, step, 0)
            if not isinstance(curve, Exponential):
                step = -(1 - b) * np.expm1(-step / (1 - b))
        moved = np.minimum(b + step, 1 - 1e-16)
        if (moved - b).max() < 1e-9:  # the next step would be about the square of that
            break
        b = moved
    return np.asarray(moved)


def _blend(under: Array, over: Array, capacity: float, copies: Array) -> Array:
    span = copies @ (over - under)
    share = np.clip((capacity - copies @ under) / span, 0, 1) if span > 0 else 0.0
    return np.asarray(np.clip(under + share * (over - under), 0, 1))
