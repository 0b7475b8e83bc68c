"""Lower bounds on the miss probability, from capacity prices.

Files are coupled only by the capacities, so for any prices nu >= 0

    best miss >= sum_j min_b (miss_j(b) + nu . b)  -  nu . K.

The functions named `..._minima` give the inner minimum of each file, never overestimated.
"""

from dataclasses import replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network.coverage import Dose
from geocache_cvx.network.curves import Curve, Exponential

_ROUNDING = 256 * np.finfo(float).eps


def lower_bound(minima: float | Array, prices: Array, capacities: Array) -> float:
    """The bound above from the sum of the minima, less what rounding may have added."""
    minima, rent = float(minima), float(prices @ capacities)
    return max(0.0, minima - rent - float(_ROUNDING * (minima + rent)))


def poisson_minima(weights: Array, means: Array, prices: Array) -> Array:
    """min_b weight * exp(-t . b) + nu . b: buy intensity from the cheapest tier first."""
    with np.errstate(divide="ignore"):
        wanted = np.log(weights)
    intensity, cost, cheaper = np.zeros(len(weights)), np.zeros(len(weights)), 0.0
    for unit_price, mean in cheapest_first(means, prices):
        bought = np.clip(wanted - np.log(unit_price) - cheaper, 0, mean) if unit_price else mean
        intensity += bought
        cost += unit_price * bought
        cheaper += mean
    return np.asarray(weights * np.exp(-intensity) + cost)


def dose_minima(dose: Dose, weights: Array, prices: Array) -> Array:
    """min_b weight * curve(reach . b) + nu . b: the least over the tier that a file stops in."""
    if isinstance(dose.curve, Exponential):
        return poisson_minima(weights, dose.reach, prices)
    curve, minima, before, paid = dose.for_files(weights), np.full(len(weights), np.inf), 0.0, 0.0
    for unit_price, reach in cheapest_first(dose.reach, prices):
        part = replace(curve.shifted(before), rate=reach)  # type: ignore[call-arg]
        minima = np.minimum(minima, paid + curve_minima(part, unit_price * reach))
        before, paid = before + reach, paid + unit_price * reach
    return minima


def cheapest_first(means: Array, prices: Array) -> list[tuple[float, float]]:
    """Each tier that covers anyone, as its price per unit of intensity and its t."""
    return sorted((price / mean, mean) for price, mean in zip(prices, means, strict=True) if mean)


def curve_minima(curve: Curve, price: float) -> Array:
    """min_b curve(b) + price * b, bracketed by bisection and bounded by the tangent."""
    if isinstance(curve, Exponential):
        return curve.floor + poisson_minima(curve.weight, np.array([curve.rate]), np.array([price]))
    minima = curve.miss(0.0)
    worth_storing = np.flatnonzero(curve.gain(0.0) > price)
    curve = curve.take(worth_storing)
    low, width = np.zeros(len(curve)), 1.0
    for _ in range(32 if len(curve) else 0):
        width /= 2
        low += width * (curve.gain(low + width) > price)
    if len(curve):
        tangent_drop = np.maximum(curve.gain(low) - price, 0) * width
        minima[worth_storing] = curve.miss(low) + price * low - tangent_drop
    return minima


def relative_gap(gap: float, miss: float) -> float:
    return gap / miss if miss > 0 else 0.0
