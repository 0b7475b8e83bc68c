"""Minimise many small convex functions at once, each over a box, and keep the cuts that show it.

A convex function lies above each of its tangent planes, or *cuts*, and so above any mix of them.
The search ends when the least value of a mix is close to the best value seen. The last axis of
every array runs over the functions.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.proofs.checker import VANISHING

# From points and the functions that they belong to, the values and gradients. Rows of a gradient
# past the number of coordinates are *carried*: they come back with the cuts.
Probe = Callable[[Array, Integers], tuple[Array, Array]]

_WILD = 1e8  # a slope so many times the usual one comes from the edge of a domain
_FEW_TURNS = 8  # which give a fair bound, and are taken even past the deadline
_GRACE = 0.25  # seconds past it, after which not even those are
_FAR = 1e12  # an interval without a limit is searched up to here
_WIDE = 1e3  # and a box up to here, since pivots lose precision with its width


class Search(NamedTuple):
    """Where to look, how far to step at first, and when to stop. A side may be infinite."""

    low: Array
    high: Array
    step: float
    precision: float
    deadline: float
    most_cuts: int = 1000


class Minimum(NamedTuple):
    """The best point and its `value`, and an estimate from below: the least of a mix of `cuts`.

    Each cut has rows for its weight, its point, and what was carried. `lower` is -inf where the mix
    still slopes towards a side without a limit.
    """

    x: Array
    value: Array
    lower: Array
    cuts: Array


def minimise(cut: Probe, start: Array, search: Search) -> Minimum:
    """Minimise from `start`, coordinates x functions. The coordinates should be of size 1."""
    start = np.clip(start, search.low[:, None], search.high[:, None])
    with np.errstate(all="ignore"):
        if len(start) == 1:
            return _on_interval(cut, start[0], search)
        found = _on_box(cut, start, np.arange(start.shape[1]), search)
        for _ in range(3):  # a fresh start clears the rounding that pivots have piled up
            again = np.flatnonzero(~_is_closed(found.value, found.lower, search))
            if not len(again) or time.monotonic() > search.deadline or search.most_cuts < 1000:
                break
            search = search._replace(step=search.step / 10)
            x, value, lower, cuts = _on_box(cut, found.x[:, again], again, search)
            found.x[:, again], found.value[again] = x, value
            higher = lower > found.lower[again]
            found.lower[again[higher]] = lower[higher]
            found.cuts[..., again[higher]] = cuts[..., higher]
        return found


def _is_closed(value: Array, lower: Array, search: Search) -> Any:
    return np.asarray(value - lower <= search.precision + 1e-14 * np.abs(value))


def _taken(arrays: tuple[Any, ...], functions: Integers) -> list[Any]:
    return [each.take(functions, -1) for each in arrays]


def _stops(turn: int, most: int, search: Search) -> bool:
    late = time.monotonic() - search.deadline
    return turn >= min(most, search.most_cuts) or late > (0 if turn >= _FEW_TURNS else _GRACE)


def _on_interval(cut: Probe, x: Array, search: Search) -> Minimum:
    """Step outwards until the slope changes sign, then close in from both sides."""
    low, high, which = search.low[0], search.high[0], np.arange(len(x))
    value, gradient = cut(x[None], which)
    found = Minimum(
        np.empty((1, len(x))),
        np.empty_like(x),
        np.empty_like(x),
        np.empty((2, 1 + len(gradient), len(x))),
    )
    left = right = np.vstack([x, value, gradient])  # a side is missing while it slopes wrongly
    best, upper, step = x, value, search.step * np.clip(np.abs(x), 0.01, 1)
    for turn in range(1, 100):
        no_left, no_right = left[2] >= 0, right[2] < 0
        width, rise = right[0] - left[0], right[2] - left[2]
        of_left = np.where(no_left, 0, np.where(no_right, 1, right[2] / rise))
        of_right = np.where(no_left, 1, np.where(no_right, 0, -left[2] / rise))
        fall = np.where(no_right, left[2] * (high - left[0]), left[2] * width)
        lower = np.where(no_left, 0, of_left * (left[1] + fall))
        fall = np.where(no_left & (right[2] > 0), right[2] * (low - right[0]), 0)
        lower += of_right * (right[1] + fall)
        done = _is_closed(upper, lower, search) | _stops(turn, 80, search)

        # Tangents cross near the middle if the function is smooth, and near the kink if not.
        crossing = np.clip((left[1] - right[1] + right[2] * width) / (rise * width), 0, 1)
        # So does a kink in the middle, where the secant would creep: hence its turns off.
        seems_smooth = (np.abs(crossing - 0.5) < 0.1) & (turn % 4 != 0)
        share = np.where(seems_smooth, of_right, crossing)
        share = np.where(of_left * _WILD < 1, np.maximum(crossing, 0.125), share)
        share = np.where(of_right * _WILD < 1, np.minimum(crossing, 0.875), share)
        x = np.where(no_left, right[0] - step, left[0] + np.where(no_right, step, share * width))
        done |= ~(np.abs(x) < _FAR)
        if done.any():
            ended, going = np.flatnonzero(done), np.flatnonzero(~done)
            sides = (of_left, left), (of_right, right)
            cuts = [[weight[ended], *side[:1, ended], *side[3:, ended]] for weight, side in sides]
            results = best[ended], upper[ended], lower[ended], np.array(cuts)
            for array, result in zip(found, results, strict=True):
                array[..., which[ended]] = result
            if not len(going):
                break
            state = which, x, left, right, best, upper, step
            which, x, left, right, best, upper, step = _taken(state, going)
        x, step = np.clip(x, low, high), 8 * step
        value, gradient = cut(x[None], which)
        here, falls = np.vstack([x, value, gradient]), gradient[0] < 0
        left, right = np.where(falls, here, left), np.where(falls, right, here)
        best, upper = np.where(value < upper, x, best), np.minimum(value, upper)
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
        self.inverse[:n, n], self.inverse[n, n] = -side * gradient[:n], 1
        self.slots = np.zeros((n + 1, 2 + n + len(gradient), count))
        self.slots[:n, 1] = np.where(side < 0, low, -high)
        self.slots[n, 0], self.slots[n, 2 + n :] = 1, gradient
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
        n, columns = len(self.inverse) - 1, np.arange(len(wanted))
        entering = np.vstack([slot[2 + n : 2 + 2 * n], slot[0]])
        direction = np.einsum("ijc,jc->ic", self.inverse, entering)
        shrinks = direction > 1e-12 * np.abs(direction).max(axis=0)
        ratios = np.where(shrinks, np.maximum(self.inverse[:, -1], 0) / direction, np.inf)
        leaving, wanted = ratios.argmin(axis=0), wanted & shrinks.any(axis=0)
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
            if not (outside := beyond.max(axis=0) > 1e-11).any():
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


def _on_box(cut: Probe, origin: Array, which: Integers, search: Search) -> Minimum:
    """Kelley's method, taking turns with secant steps, which are far quicker on smooth functions.

    Points are measured from `origin`, and values from the value there in units of its slope.
    """
    n, count = origin.shape
    base, gradient = cut(origin, which)
    usual = 1e7 * search.precision
    if (wild := np.abs(gradient[:n]).max(axis=0) > _WILD * usual).any():
        middle = np.clip(0.5, search.low, search.high)[:, None]
        origin = origin + 1e-3 * wild * (middle - origin)
        base, gradient = cut(origin, which)
    unit = np.maximum(np.abs(gradient[:n]).max(axis=0), usual)
    no_low, no_high = np.isinf(search.low[:, None]), np.isinf(search.high[:, None])
    low = np.where(no_low, -_WIDE, search.low[:, None] - origin)
    high = np.where(no_high, _WIDE, search.high[:, None] - origin)
    best_source = np.vstack([np.ones(count), origin, gradient[n:]])
    basis, index = _Basis(gradient[:n] / unit, best_source, low, high), np.arange(count)
    first_cuts = basis.cuts(basis.weights(), index)
    found = Minimum(origin.copy(), base.copy(), np.full(count, -np.inf), first_cuts)
    best, upper, radius = basis.slots[n].copy(), np.zeros(count), np.full(count, search.step)
    for turn in range(1, 1000):
        vertex, height = basis.vertex_in(low, high)
        weights = basis.weights()
        mix = np.einsum("ic,ijc->jc", weights, basis.slots)
        slope = mix[2 + n :]
        lower = base + unit * (mix[1] + np.minimum(slope * low, slope * high).sum(axis=0))
        is_sound = np.isfinite(lower)
        if no_low.any() or no_high.any():
            magnitude = np.einsum("ic,ijc->jc", weights, np.abs(basis.slots[:, 2 + n :]))
            outwards = np.maximum(slope * no_low, -slope * no_high)
            lower[(outwards > VANISHING / 2 * magnitude).any(axis=0)] = -np.inf
        higher = np.flatnonzero(is_sound & (lower >= found.lower[index]))
        found.lower[index[higher]] = lower[higher]
        found.cuts[..., index[higher]] = basis.cuts(weights, higher)
        done = _is_closed(base + unit * upper, found.lower[index], search) | ~is_sound
        done |= _stops(turn, 20 * n * n, search)

        on_side = (vertex <= low + 1e-11) | (vertex >= high - 1e-11)
        target = vertex if turn % 2 else np.where(on_side, vertex, mix[2 : 2 + n])
        if done.any():
            ended, going = np.flatnonzero(done), np.flatnonzero(~done)
            found.x[:, index[ended]] = (origin + best[2 : 2 + n])[:, ended]
            found.value[index[ended]] = (base + unit * upper)[ended]
            if not len(going):
                break
            basis.keep(going)
            fixed = index, origin, base, unit, low, high
            index, origin, base, unit, low, high = _taken(fixed, going)
            state = best, best_source, upper, radius, vertex, height, target
            best, best_source, upper, radius, vertex, height, target = _taken(state, going)

        move = target - best[2 : 2 + n]
        length = np.abs(move).max(axis=0)
        point = best[2 : 2 + n] + move * np.minimum(radius / (length + 1e-300), 1)
        inside = np.clip(origin + point, search.low[:, None], search.high[:, None])
        value, gradient = cut(inside, which[index])
        source = np.vstack([np.ones(len(index)), inside, gradient[n:]])
        value, gradient = (value - base) / unit, gradient[:n] / unit
        intercept = value - (gradient[:n] * point).sum(axis=0)
        slot = np.vstack([np.ones(len(index)), intercept, point, gradient])
        best, better = np.where(value < upper, slot, best), value < upper
        best_source = np.where(better, source, best_source)
        upper = np.where(better, value, upper)
        # A wild cut would ruin the pivots, so it enters mixed with the cut at the best point.
        taming = np.minimum(1e6 / np.abs(gradient[:n]).max(axis=0), 1)
        slot = taming * slot + (1 - taming) * best
        sources = np.array([source, best_source])
        sources[:, 0] = taming, 1 - taming
        if turn % 2:
            radius = np.minimum(radius, length) * np.where(better, 4, 0.7)
        radius = np.maximum(np.where(taming < 1, np.minimum(radius, length) / 2, radius), 1e-12)
        basis.enter(
            slot, slot[1] + (slot[2 + n : 2 + 2 * n] * vertex).sum(axis=0) > height, sources
        )
    return found._replace(x=np.clip(found.x, search.low[:, None], search.high[:, None]))
