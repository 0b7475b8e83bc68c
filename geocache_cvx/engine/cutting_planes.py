"""Minimise many small convex functions at once, each over a box, and keep the cuts that show it.

A convex function lies above each of its tangent planes, or *cuts*, and so above any mix of them.
The search ends when the least value of a mix is close to the best value seen. The last axis of
every array runs over the functions.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.proofs.checker import VANISHING

# From points and the functions that they belong to, the values and gradients. Rows of a gradient
# past the number of coordinates are *carried*: they come back with the cuts.
Probe = Callable[[Array, Integers], tuple[Array, Array]]

_WILD = 1e8  # a slope so many times the usual one comes from the edge of a domain
_FEW_TURNS = 8  # which give a fair bound, and are taken even past the deadline
_GRACE = 0.25  # seconds past it, after which not even those are
_FAR = 1e12  # an interval without a limit is searched up to here
_WIDE = 1e3  # and a box up to here, since pivots lose precision with its width
_MOST_CUTS = 1000  # far more than any search needs; one that is allowed fewer is not restarted
_RESTARTS = 3  # a fresh start clears the rounding that pivots have piled up
_RESTART_SHRINK = 10  # of the first step, since a restart begins near the answer
_ROUNDING = 1e-14  # of a value: no gap is closed further

# On an interval.
_INTERVAL_TURNS = 80  # halving would reach the last digit by then
_LEAST_FIRST_STEP = 0.01  # of the usual one, for a start near 0
_GROWTH = 8  # of each step outwards
_NEAR_MIDDLE = 0.1  # of the bracket: tangents that cross so near belong to a smooth function
_SECANT_PAUSE = 4  # every so many turns the secant rests, since a kink in the middle stalls it
_WILD_MARGIN = 0.125  # of the bracket: how far to stay from an end with a wild slope

# On a box.
_TURNS_PER_SQUARE = 20  # times the squared dimension: Kelley's method has converged or stalled
_USUAL_SLOPE = 1e7  # times the precision: the least slope that values are measured in
_NUDGE = 1e-3  # of the way to the middle, for a start with a wild slope
_STEEPEST_CUT = 1e6  # times the usual slope: a steeper cut would ruin the pivots
_LEAST_PIVOT = 1e-12  # of the largest entry: anything less is rounding
_ON_SIDE = 1e-11  # a vertex this near to a side of the box is on it
_RADIUS_GROWTH, _RADIUS_SHRINK = 4, 0.7  # after a step that gains, and one that does not
_LEAST_RADIUS = 1e-12  # steps below this no longer change a coordinate of size 1


class SearchPlan(NamedTuple):
    """Where to look, how far to step at first, and when to stop. A side may be infinite."""

    low: Array
    high: Array
    step: float
    precision: float
    deadline: float
    most_cuts: int = _MOST_CUTS


class Minimum(NamedTuple):
    """The best point and its `value`, and an estimate from below: the least of a mix of `cuts`.

    Each cut has rows for its weight, its point, and what was carried. `lower` is -inf where the mix
    still slopes towards a side without a limit.
    """

    x: Array
    value: Array
    lower: Array
    cuts: Array


def minimise(cut: Probe, start: Array, search: SearchPlan) -> Minimum:
    """Minimise from `start`, coordinates x functions. The coordinates should be of size 1."""
    start = np.clip(start, search.low[:, None], search.high[:, None])
    with np.errstate(all="ignore"):
        if len(start) == 1:
            return _on_interval(cut, start[0], search)
        found = _on_box(cut, start, np.arange(start.shape[1]), search)
        for _ in range(_RESTARTS if search.most_cuts >= _MOST_CUTS else 0):
            again = np.flatnonzero(~_is_closed(found.value, found.lower, search))
            if not len(again) or time.monotonic() > search.deadline:
                break
            search = search._replace(step=search.step / _RESTART_SHRINK)
            fresh = _on_box(cut, found.x[:, again], again, search)
            found.x[:, again] = fresh.x
            found.value[again] = fresh.value
            is_higher = fresh.lower > found.lower[again]
            found.lower[again[is_higher]] = fresh.lower[is_higher]
            found.cuts[..., again[is_higher]] = fresh.cuts[..., is_higher]
        return found


def _is_closed(value: Array, lower: Array, search: SearchPlan) -> Any:
    return np.asarray(value - lower <= search.precision + _ROUNDING * np.abs(value))


def _taken(arrays: tuple[Any, ...], functions: Integers) -> list[Any]:
    return [each.take(functions, -1) for each in arrays]


def _stops(turn: int, most: int, search: SearchPlan) -> bool:
    grace = 0 if turn >= _FEW_TURNS else _GRACE
    return turn >= min(most, search.most_cuts) or time.monotonic() > search.deadline + grace


class _Bracket:
    """The latest cut that falls and the latest that rises, which have the minimum between them.

    Each has rows for its point, its value, its slope and what is carried. At first both are the
    same cut, and so one of them is missing.
    """

    def __init__(self, left: Array, right: Array) -> None:
        self.left = left
        self.right = right
        self._lacks_left = left[2] >= 0
        self._lacks_right = right[2] < 0
        self._width = right[0] - left[0]
        self._rise = right[2] - left[2]
        # The weights under which the two slopes cancel.
        self._left_weight = self._unless_lacking(right[2] / self._rise, 0, 1)
        self._right_weight = self._unless_lacking(-left[2] / self._rise, 1, 0)

    def lower(self, low: float, high: float) -> Array:
        """The least of the mixed cuts between `low` and `high`."""
        left_x, left_value, left_slope = self.left[:3]
        right_x, right_value, right_slope = self.right[:3]
        left_fall = left_slope * np.where(self._lacks_right, high - left_x, self._width)
        of_left = np.where(self._lacks_left, 0, self._left_weight * (left_value + left_fall))
        right_fall = np.where(
            self._lacks_left & (right_slope > 0), right_slope * (low - right_x), 0
        )
        return np.asarray(of_left + self._right_weight * (right_value + right_fall))

    def next_point(self, step: Array, *, may_use_secant: bool) -> Array:
        """A `step` outwards if a side is missing. Otherwise by the secant, or at the kink."""
        drop = self.left[1] - self.right[1] + self.right[2] * self._width
        crossing = np.clip(drop / (self._rise * self._width), 0, 1)
        seems_smooth = (np.abs(crossing - 0.5) < _NEAR_MIDDLE) & may_use_secant
        share = np.where(seems_smooth, self._right_weight, crossing)
        share = np.where(self._left_weight * _WILD < 1, np.maximum(crossing, _WILD_MARGIN), share)
        share = np.where(
            self._right_weight * _WILD < 1, np.minimum(crossing, 1 - _WILD_MARGIN), share
        )
        inside = self.left[0] + share * self._width
        return self._unless_lacking(inside, self.right[0] - step, self.left[0] + step)

    def cuts(self, functions: Integers) -> Array:
        """As `Minimum` lists them."""
        sides = (self._left_weight, self.left), (self._right_weight, self.right)
        return np.array(
            [
                [weight[functions], side[0, functions], *side[3:, functions]]
                for weight, side in sides
            ]
        )

    def _unless_lacking(self, usual: Array, without_left: Any, without_right: Any) -> Array:
        return np.where(
            self._lacks_left, without_left, np.where(self._lacks_right, without_right, usual)
        )


def _on_interval(cut: Probe, x: Array, search: SearchPlan) -> Minimum:
    """Step outwards until the slope changes sign, then close in from both sides."""
    (low,) = search.low
    (high,) = search.high
    which = np.arange(len(x))
    value, gradient = cut(x[None], which)
    found = Minimum(
        x=np.empty((1, len(x))),
        value=np.empty_like(x),
        lower=np.empty_like(x),
        cuts=np.empty((2, 1 + len(gradient), len(x))),
    )
    left = right = np.vstack([x, value, gradient])
    best = x
    upper = value
    step = search.step * np.clip(np.abs(x), _LEAST_FIRST_STEP, 1)
    for turn in itertools.count(1):
        bracket = _Bracket(left, right)
        lower = bracket.lower(low, high)
        x = bracket.next_point(step, may_use_secant=turn % _SECANT_PAUSE != 0)
        is_done = _is_closed(upper, lower, search) | ~(np.abs(x) < _FAR)
        is_done |= _stops(turn, _INTERVAL_TURNS, search)
        if is_done.any():
            ended = np.flatnonzero(is_done)
            results = best[ended], upper[ended], lower[ended], bracket.cuts(ended)
            for array, result in zip(found, results, strict=True):
                array[..., which[ended]] = result
            if is_done.all():
                break
            state = which, x, left, right, best, upper, step
            which, x, left, right, best, upper, step = _taken(state, np.flatnonzero(~is_done))

        x = np.clip(x, low, high)
        step = _GROWTH * step
        value, gradient = cut(x[None], which)
        here = np.vstack([x, value, gradient])
        falls = gradient[0] < 0
        left = np.where(falls, here, left)
        right = np.where(falls, right, here)
        best = np.where(value < upper, x, best)
        upper = np.minimum(value, upper)
    return found


class _Basis:
    """The n + 1 cuts and sides of the box that meet at the lowest point above all of them.

    This is the dual simplex method. `slots` has, for each of them: 1 for a cut and 0 for a side,
    its value at the origin, the point that it was taken at, and its gradient. A cut may be a blend
    of two, and `sources` lists those as `Minimum.cuts` does.
    """

    def __init__(self, gradient: Array, source: Array, low: Array, high: Array) -> None:
        n, count = low.shape
        side = np.where(gradient[:n] > 0, -1.0, 1.0)
        self.inverse = np.zeros((n + 1, n + 1, count))
        self.inverse[range(n), range(n)] = side
        self.inverse[:n, n] = -side * gradient[:n]
        self.inverse[n, n] = 1
        self.slots = np.zeros((n + 1, 2 + n + len(gradient), count))
        self.slots[:n, 1] = np.where(side < 0, low, -high)
        self.slots[n, 0] = 1
        self.slots[n, 2 + n :] = gradient
        self.sources = np.zeros((n + 1, 2, *source.shape)) + source
        self.sources[:, 1, 0] = 0

    def vertex(self) -> tuple[Array, Array]:
        """The lowest point, and its height."""
        solution = np.einsum("ic,ijc->jc", self.slots[:, 1], self.inverse)
        return -solution[:-1], solution[-1]

    def weights(self) -> Array:
        """For the cuts in `slots`, so that their slopes cancel inside the box."""
        weights = np.maximum(self.inverse[:, -1], 0) * self.slots[:, 0]
        return np.asarray(weights / weights.sum(axis=0))

    def cuts(self, weights: Array, functions: Integers) -> Array:
        cuts = self.sources[..., functions]
        cuts[:, :, 0] *= weights[:, None, functions]
        return cuts.reshape(2 * len(weights), *cuts.shape[2:])

    def enter(self, slot: Array, wanted: Array, sources: Array | None = None) -> None:
        """Bring a cut with its `sources`, or a side, into each basis where it is `wanted`."""
        n = len(self.inverse) - 1
        columns = np.arange(len(wanted))
        entering = np.vstack([slot[2 + n : 2 + 2 * n], slot[0]])
        direction = np.einsum("ijc,jc->ic", self.inverse, entering)
        shrinks = direction > _LEAST_PIVOT * np.abs(direction).max(axis=0)
        ratios = np.where(shrinks, np.maximum(self.inverse[:, -1], 0) / direction, np.inf)
        leaving = ratios.argmin(axis=0)
        wanted = wanted & shrinks.any(axis=0)
        row = self.inverse[leaving, :, columns].T / direction[leaving, columns]
        self.inverse -= direction[:, None] * np.where(wanted, row, 0)
        changed = np.flatnonzero(wanted)
        self.inverse[leaving[changed], :, changed] = row.T[changed]
        self.slots[leaving[changed], :, changed] = slot.T[changed]
        if sources is not None:
            self.sources[leaving[changed], :, :, changed] = sources.transpose(2, 0, 1)[changed]

    def vertex_in(self, low: Array, high: Array) -> tuple[Array, Array]:
        """`vertex`, after bringing in the sides of the box that it lies beyond."""
        n = len(low)
        for _ in range(2 * n):
            vertex, height = self.vertex()
            beyond = np.maximum(low - vertex, vertex - high)
            if not (outside := beyond.max(axis=0) > _ON_SIDE).any():
                break
            worst = np.arange(n)[:, None] == beyond.argmax(axis=0)
            slot = np.zeros(self.slots.shape[1:])
            slot[1] = (worst * np.where(vertex < low, low, -high)).sum(axis=0)
            slot[2 + n : 2 + 2 * n] = worst * np.where(vertex < low, -1, 1)
            self.enter(slot, outside)
        return np.clip(vertex, low, high), height

    def keep(self, going: Integers) -> None:
        self.inverse, self.slots = self.inverse.take(going, -1), self.slots.take(going, -1)
        self.sources = self.sources.take(going, -1)


def _on_box(cut: Probe, origin: Array, which: Integers, search: SearchPlan) -> Minimum:
    """Kelley's method, taking turns with secant steps, which are far quicker on smooth functions.

    Points are measured from `origin`, and values from the value there in units of its slope.
    """
    n, count = origin.shape
    point_rows = slice(2, 2 + n)  # of a slot
    slope_rows = slice(2 + n, None)
    origin, base, gradient = _tame_start(cut, origin, which, search)
    unit = np.maximum(np.abs(gradient[:n]).max(axis=0), _USUAL_SLOPE * search.precision)
    low = np.where(np.isinf(search.low[:, None]), -_WIDE, search.low[:, None] - origin)
    high = np.where(np.isinf(search.high[:, None]), _WIDE, search.high[:, None] - origin)

    index = np.arange(count)  # of the functions that are still searched
    best_source = np.vstack([np.ones(count), origin, gradient[n:]])
    basis = _Basis(gradient[:n] / unit, best_source, low, high)
    first_cuts = basis.cuts(basis.weights(), index)
    found = Minimum(origin.copy(), base.copy(), np.full(count, -np.inf), first_cuts)
    best = basis.slots[n].copy()
    upper = np.zeros(count)
    radius = np.full(count, search.step)
    for turn in itertools.count(1):
        # The bound that the cuts give.
        vertex, height = basis.vertex_in(low, high)
        weights = basis.weights()
        mix = np.einsum("ic,ijc->jc", weights, basis.slots)
        fall = np.minimum(mix[slope_rows] * low, mix[slope_rows] * high).sum(axis=0)
        lower = base + unit * (mix[1] + fall)
        is_sound = np.isfinite(lower)
        lower[
            _falls_for_ever(mix[slope_rows], weights, basis.slots[:, slope_rows], search)
        ] = -np.inf
        higher = np.flatnonzero(is_sound & (lower >= found.lower[index]))
        found.lower[index[higher]] = lower[higher]
        found.cuts[..., index[higher]] = basis.cuts(weights, higher)

        is_kelleys_turn = turn % 2 == 1
        on_side = (vertex <= low + _ON_SIDE) | (vertex >= high - _ON_SIDE)
        target = vertex if is_kelleys_turn else np.where(on_side, vertex, mix[point_rows])
        is_done = _is_closed(base + unit * upper, found.lower[index], search) | ~is_sound
        is_done |= _stops(turn, _TURNS_PER_SQUARE * n * n, search)
        if is_done.any():
            found.x[:, index[is_done]] = (origin + best[point_rows])[:, is_done]
            found.value[index[is_done]] = (base + unit * upper)[is_done]
            if is_done.all():
                break
            going = np.flatnonzero(~is_done)
            basis.keep(going)
            fixed = index, origin, base, unit, low, high
            index, origin, base, unit, low, high = _taken(fixed, going)
            state = best, best_source, upper, radius, vertex, height, target
            best, best_source, upper, radius, vertex, height, target = _taken(state, going)

        # A new cut, towards the target and within the radius.
        move = target - best[point_rows]
        length = np.abs(move).max(axis=0)
        point = best[point_rows] + move * np.minimum(radius / (length + ALMOST_ZERO), 1)
        inside = np.clip(origin + point, search.low[:, None], search.high[:, None])
        value, gradient = cut(inside, which[index])
        source = np.vstack([np.ones(len(index)), inside, gradient[n:]])
        value = (value - base) / unit
        slopes = gradient[:n] / unit
        intercept = value - (slopes * point).sum(axis=0)
        slot = np.vstack([np.ones(len(index)), intercept, point, slopes])
        is_better = value < upper
        best = np.where(is_better, slot, best)
        best_source = np.where(is_better, source, best_source)
        upper = np.where(is_better, value, upper)

        # A wild cut enters mixed with the cut at the best point.
        share = np.minimum(_STEEPEST_CUT / np.abs(slopes).max(axis=0), 1)
        slot = share * slot + (1 - share) * best
        sources = np.array([source, best_source])
        sources[:, 0] = share, 1 - share
        is_above_vertex = slot[1] + (slot[slope_rows] * vertex).sum(axis=0) > height
        basis.enter(slot, is_above_vertex, sources)

        if is_kelleys_turn:
            radius = np.minimum(radius, length) * np.where(
                is_better, _RADIUS_GROWTH, _RADIUS_SHRINK
            )
        radius = np.where(share < 1, np.minimum(radius, length) / 2, radius)
        radius = np.maximum(radius, _LEAST_RADIUS)
    return found._replace(x=np.clip(found.x, search.low[:, None], search.high[:, None]))


def _tame_start(
    cut: Probe, origin: Array, which: Integers, search: SearchPlan
) -> tuple[Array, Array, Array]:
    """The start, moved off the edge of a domain if it is there; and its value and gradient."""
    value, gradient = cut(origin, which)
    steepest = np.abs(gradient[: len(origin)]).max(axis=0)
    is_wild = steepest > _WILD * (_USUAL_SLOPE * search.precision)
    if not is_wild.any():
        return origin, value, gradient
    middle = np.clip(0.5, search.low, search.high)[:, None]
    origin = origin + _NUDGE * is_wild * (middle - origin)
    return origin, *cut(origin, which)


def _falls_for_ever(slope: Array, weights: Array, slopes: Array, search: SearchPlan) -> Any:
    """Whether the `slope` of a mix falls towards a side without a limit, as the checker sees it."""
    lacks_low, lacks_high = np.isinf([search.low, search.high])[..., None]
    if not (lacks_low.any() or lacks_high.any()):
        return False
    magnitude = np.einsum("ic,ijc->jc", weights, np.abs(slopes))
    outwards = np.maximum(slope * lacks_low, -slope * lacks_high)
    return (outwards > VANISHING / 2 * magnitude).any(axis=0)
