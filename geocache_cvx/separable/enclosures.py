"""What a formula can be over a box: a range, and two parallel planes that it lies between.

The planes are within a multiple of the squared width of each other, so a branch and bound closes
quickly. A convex or concave function needs no local constraint of its own: its tangents give both.
Every result is widened by an allowance for rounding. All arrays have an entry for each of many
boxes.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.separable.functions import (
    Files,
    Fitted,
    Function,
    JointMiss,
    PowerOf,
    Product,
    Reciprocal,
)
from geocache_cvx.separable.joint_miss import MissInBoxes
from geocache_cvx.separable.rounding import ROUNDING

MOST_ARGUMENTS = 8  # that move, in one convex function: every corner of their box is evaluated
_HUGE = 1e90  # functions stop growing soon after this, so it counts as infinite


class Enclosure(NamedTuple):
    """What a formula f can be over a box.

    `low` <= f <= `high`, and `under` + slopes . e <= f <= `over` + slopes . e.

    e runs from -1 to 1 along each variable of the box. `blame` shares the distance between the
    planes among the variables, and only steers the branching.
    """

    low: Array
    high: Array
    under: Array
    over: Array
    slopes: Array
    blame: Array

    @classmethod
    def of_variable(cls, variable: int, low: Array, high: Array) -> "Enclosure":
        """The unknown that runs along one `variable` of the boxes from `low` to `high`."""
        slopes = np.zeros(low.shape)
        slopes[variable] = (high[variable] - low[variable]) / 2
        middle = (low[variable] + high[variable]) / 2
        return _tidied(
            cls(low[variable], high[variable], middle, middle, slopes, np.zeros(low.shape))
        )

    def widened(self, margin: Array) -> "Enclosure":
        low, under = self.low - margin, self.under - margin
        return self._replace(low=low, high=self.high + margin, under=under, over=self.over + margin)

    def negated(self) -> "Enclosure":
        return Enclosure(-self.high, -self.low, -self.over, -self.under, -self.slopes, self.blame)


def weighted_sum(
    parts: Sequence[tuple[Any, Enclosure]], offset: Any, shape: tuple[int, ...]
) -> Enclosure:
    """offset + the sum of factor * enclosure over `parts`, on variables x boxes of that `shape`."""
    ends = np.zeros((4, shape[1])) + offset
    sizes = np.abs(ends)
    slopes = np.zeros(shape)
    blame = np.zeros(shape)
    for factor, part in parts:
        straight = np.array([part.low, part.high, part.under, part.over])
        terms = _times(factor, np.where(factor < 0, straight[_CROSSED], straight))
        tilt = factor * part.slopes
        ends += terms
        sizes += np.abs(terms)
        sizes[2:] += np.abs(tilt).sum(axis=0)
        slopes += tilt
        blame += np.abs(factor) * part.blame
    low, high, under, over = ends + _OUTWARDS * sizes
    return Enclosure(low, high, under, over, slopes, blame)


_CROSSED = [1, 0, 3, 2]  # a negative factor swaps the ends
_OUTWARDS = ROUNDING * np.array([[-1], [1], [-1], [1]])


def applied(function: Function, args: Sequence[Enclosure], files: Files) -> Enclosure:
    """`function` of `args`. Points outside its domain are left out."""
    if isinstance(function, Product):
        return _product(*args)
    if isinstance(function, Reciprocal):
        return _reciprocal(args[0], files)
    if isinstance(function, JointMiss):
        return _joint_miss(function, args)
    if isinstance(function, Fitted):
        return _fitted(function, args, files)
    return _curved(function, args, files)


class _Strip(NamedTuple):
    """What a function f can be, in terms of its own arguments.

    `low` <= f(a) <= `high`, and `under` <= f(a) - slopes . a <= `over`, for arguments a.
    """

    low: Array
    high: Array
    under: Array
    over: Array
    slopes: Sequence[Array]


def _composed(strip: _Strip, args: Sequence[Enclosure], shares: Array) -> Enclosure:
    """The enclosure of f, whose `strip` is known. Its arguments have `shares` of the blame."""
    shape = args[0].slopes.shape
    linear = weighted_sum(list(zip(strip.slopes, args, strict=True)), 0.0, shape)
    under = strip.under + linear.under - ROUNDING * np.abs(strip.under)
    over = strip.over + linear.over + ROUNDING * np.abs(strip.over)
    reach = np.abs(linear.slopes).sum(axis=0)
    low = np.fmax(strip.low - ROUNDING * np.abs(strip.low), under - reach)
    high = np.fmin(strip.high + ROUNDING * np.abs(strip.high), over + reach)

    blame = linear.blame
    width = np.fmin(np.fmin(strip.over - strip.under, _HUGE), strip.high - strip.low)
    shares = shares / np.maximum(shares.sum(axis=0), 1 / _HUGE)
    for arg, share in zip(args, shares, strict=True):
        moves = np.abs(arg.slopes) + arg.blame
        blame += moves * (share * width / np.maximum(moves.sum(axis=0), 1 / _HUGE))
    return _tidied(Enclosure(low, high, under, over, linear.slopes, blame))


def _tidied(found: Enclosure) -> Enclosure:
    """What is not a number says nothing, and neither does a plane without finite slopes."""
    low = np.fmax(found.low, -np.inf)
    high = np.fmin(found.high, np.inf)
    has_plane = np.isfinite(found.slopes).all(axis=0)
    under = np.where(has_plane, np.fmax(found.under, -np.inf), low)
    over = np.where(has_plane, np.fmin(found.over, np.inf), high)
    slopes = np.where(has_plane, found.slopes, 0)
    return Enclosure(low, high, under, over, slopes, np.fmin(found.blame, _HUGE))


def _times(factor: Any, value: Array) -> Array:
    """A product in which 0 times infinity is 0."""
    return np.where((factor == 0) | (value == 0), 0.0, factor * value)


def _product(x: Enclosure, y: Enclosure) -> Enclosure:
    """x y = b x + a y - a b + (x - a)(y - b), around the middles a and b."""
    corners = _times(np.array([[x.low], [x.high]]), np.array([y.low, y.high]))
    a = (x.low + x.high) / 2
    b = (y.low + y.high) / 2
    rest = np.maximum(x.high - a, a - x.low) * np.maximum(y.high - b, b - y.low)
    rest += ROUNDING * (np.abs(a * b) + rest)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    strip = _Strip(low, high, -a * b - rest, -a * b + rest, [b, a])
    return _composed(strip, [x, y], np.ones((2, 1)))


def _reciprocal(x: Enclosure, files: Files) -> Enclosure:
    """1 / x is convex above 0 and concave below, and has no limits across it."""
    sign = np.where(x.high < 0, -1.0, 1.0)
    size = weighted_sum([(sign, x)], 0.0, x.slopes.shape)
    found = weighted_sum([(sign, _curved(PowerOf(-1.0), [size], files))], 0.0, x.slopes.shape)
    is_across = size.low < 0
    low, under = (np.where(is_across, -np.inf, end) for end in (found.low, found.under))
    return found._replace(low=low, under=under)


def _curved(function: Function, args: Sequence[Enclosure], files: Files) -> Enclosure:
    """A convex function lies above every tangent, and is highest at a corner of the box.

    A tangent's height only stands in from below, so the corners have the function's true values.
    """
    sign = 1.0 if function.is_convex else -1.0
    low = np.array([np.maximum(arg.low, function.least_argument) for arg in args])
    high = np.array([np.maximum(arg.high, function.least_argument) for arg in args])

    def tangent(near: Array) -> tuple[Array, Array, Array]:
        point = np.clip(near, -_HUGE, _HUGE)
        value, slopes = function.tangent(list(point), files)
        return point, sign * value, sign * np.array(np.broadcast_arrays(*slopes, value)[:-1])

    def least(point: Array, value: Array, slopes: Array) -> Array:
        drops = np.minimum(_times(slopes, low - point), _times(slopes, high - point))
        return _less_rounding(value, drops)

    middle, value, slopes = tangent((np.maximum(low, -_HUGE) + np.minimum(high, _HUGE)) / 2)
    under = _less_rounding(value, -slopes * middle)
    lowest = least(middle, value, slopes)
    if ((low < 0) & (high > 0)).any():  # where squares and norms are least
        lowest = np.fmax(lowest, least(*tangent(np.clip(0, low, high))))
    highest = over = np.full(len(value), -np.inf)
    ends = [
        (one,) if (one == other).all() else (one, other)
        for one, other in zip(low, high, strict=True)
    ]
    for corner in map(np.array, product(*ends)):
        point, height, steepness = tangent(corner)
        lowest = np.fmax(lowest, least(point, height, steepness))
        height = sign * function.value(list(point), files)
        # Beyond a huge argument it may still grow, unless it is already falling there.
        is_open = (_times(steepness, corner - point) > 0).any(axis=0)
        height = np.where((height < _HUGE) & ~is_open, height, np.inf)
        highest = np.maximum(highest, height)
        over = np.maximum(over, -_less_rounding(-height, _times(slopes, corner)))

    strip = _Strip(lowest, highest, under, over, list(slopes))
    if not function.is_convex:
        strip = _Strip(-highest, -lowest, -over, -under, list(-slopes))
    return _composed(strip, args, np.minimum(high - low, _HUGE))


def _fitted(function: Fitted, args: Sequence[Enclosure], files: Files) -> Enclosure:
    """The spline's tangent at the middle, by Taylor's theorem, and widened by the fit's error."""
    fit = function.fit
    assert fit is not None
    low = fit.inside(function.with_data([arg.low for arg in args], files))
    high = fit.inside(function.with_data([arg.high for arg in args], files))
    middle = [(one + other) / 2 for one, other in zip(low, high, strict=True)]
    radii = (np.array(high) - low)[: len(args)] / 2
    slopes = np.array([fit.derivative(middle, axis) for axis in range(len(args))])

    ranges = fit.ranges(low, high)
    by_slopes = by_bends = np.zeros((2, 1))  # how far it can fall below the tangent, and rise above
    for along, ends in ranges.items():
        if len(along) == 1:
            by_slopes = by_slopes + np.abs(ends - slopes[along]).max(axis=0) * radii[along]
        elif len(set(along)) == 2:
            by_bends = by_bends + np.abs(ends).max(axis=0) * radii[along[0]] * radii[along[1]]
        elif along:
            by_bends = by_bends + np.maximum([-ends[0], ends[1]], 0) * radii[along[0]] ** 2 / 2
    fall, rise = np.minimum(by_slopes, by_bends)

    value = fit.derivative(middle)
    tilts = slopes * middle[: len(args)]
    under = _less_rounding(value - fall, -tilts)
    over = -_less_rounding(-value - rise, tilts)
    least, most = ranges[()]
    strip = _Strip(least, most, under, over, list(slopes))
    bends = [np.abs(ranges[axis, axis]).max(axis=0) for axis in range(len(args))]
    shares = np.minimum(
        bends * radii**2 + (fall + rise) * radii / fit.lengths[: len(args), None], _HUGE
    )
    return _composed(strip, args, shares).widened(np.array(fit.error))


def _less_rounding(value: Array, terms: Array) -> Array:
    """At most value + the sum of `terms`."""
    size = np.abs(value) + np.abs(terms).sum(axis=0)
    return np.asarray(value + terms.sum(axis=0) - ROUNDING * size)


def _joint_miss(law: JointMiss, args: Sequence[Enclosure]) -> Enclosure:
    low = np.clip([arg.low for arg in args], 0, 1)
    high = np.clip([arg.high for arg in args], 0, 1)
    miss = MissInBoxes(law, low, high)
    gains = miss.at_centre[1]
    strip = _Strip(miss.at_high[0], miss.at_low[0], miss.floor(gains), miss.ceiling(), list(-gains))
    return _composed(strip, args, miss.blame())
