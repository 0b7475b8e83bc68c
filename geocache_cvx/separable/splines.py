"""The spline that stands in for a user's function: its values, its shape, and limits on both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, NdBSpline, PPoly, make_interp_spline
from scipy.optimize import isotonic_regression

from geocache_cvx.common.values import Array
from geocache_cvx.separable.sampling import DEGREE, DETAILS, Given, Samples

_SAFETY = 5  # times the largest error that was seen is charged, as a kink can hide between samples
_ROUNDING = 1e-13  # of the largest value, in working out a spline
_AUDITS = 500  # points off the grid, at which the error is measured too
_STRAIGHT = 10  # times the error: a function this near to a convex or rising one counts as that
_MOST_EXCESS = 1e-6  # of the spread: with several arguments, by which a tangent may pass above
_NEIGHBOURS = 30  # of each node, near and far, at which its tangent is tried
_KINK = 1e5  # times the spread over the squared range: a sharper bend inside the range is a kink
_ENDS = 0.01  # of the range, on either side, where a sharp bend is only a steep end
_CHORD_ERROR = 1e-9  # of the spread: by which a polyline may lie further below than it must
_SAG = 8  # a chord errs by its squared width times the bend, over this
_STEEPER = 10  # than at either end, a polyline goes on
_MOST_CHORDS = 1_000  # in one cell


class Polyline(NamedTuple):
    """A convex function through `knots`, which `start`s at the first and has those `slopes`."""

    knots: Array
    slopes: Array
    start: float


@dataclass(frozen=True, eq=False)
class Fit:
    """A tensor spline with those `knots` and `coefficients`, through the nodes of some `samples`.

    Its first few arguments are `moving`, and the rest are data. The function is assumed to be
    within `error` of it. Outside its range it goes on along a tangent.
    """

    samples: Samples
    moving: int
    knots: tuple[Array, ...]
    coefficients: Array
    error: float

    @classmethod
    def of(cls, given: Given, moving: int) -> "Fit":
        samples = Samples.of(given)
        coefficients = samples.values[(slice(None, None, 2),) * len(samples.axes)]
        knots = []
        for axis, points in enumerate(samples.axes):
            spline = make_interp_spline(points[::2], coefficients, DEGREE, axis=axis)
            coefficients = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        fit = cls(samples, moving, tuple(knots), np.ascontiguousarray(coefficients), 0.0)

        random = np.random.default_rng(0)
        audit = [random.uniform(low, high, _AUDITS) for low, high in given.ranges]
        grids = (samples, *samples.finer)
        on_grid = max(np.abs(fit._on_grid(each.axes) - each.values).max() for each in grids)
        seen = max(on_grid, np.abs(fit.value(audit) - given(*audit)).max())
        rounding = _ROUNDING * np.abs(samples.values).max()
        return replace(fit, error=float(max(_SAFETY * seen, samples.unseen) + rounding))

    def negated(self) -> "Fit":
        samples = Samples(self.samples.axes, -self.samples.values)
        return replace(self, samples=samples, coefficients=-self.coefficients)

    @property
    def lengths(self) -> Array:
        """Of each argument's range."""
        return np.array([np.ptp(points) for points in self.samples.axes])

    def inside(self, args: Sequence[Array]) -> list[Array]:
        pairs = zip(np.broadcast_arrays(*args), self.knots, strict=True)
        return [np.clip(arg, knots[0], knots[-1]) for arg, knots in pairs]

    def value(self, args: Sequence[Array]) -> Array:
        inside = self.inside(args)
        is_inside = all((arg == near).all() for arg, near in zip(args, inside, strict=True))
        return self.derivative(inside) if is_inside else self.tangent(args)[0]

    def tangent(self, args: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The value, and the slope along each moving argument."""
        inside = self.inside(args)
        value = self.derivative(inside)
        slopes = []
        for axis, trend in enumerate(self.trends):
            slope = self.derivative(inside, axis)
            slopes.append(trend * np.maximum(trend * slope, 0) if trend else slope)
            value = value + slopes[-1] * (args[axis] - inside[axis])
        return value, slopes

    def derivative(self, inside: Sequence[Array], *along: int) -> Array:
        """At points `inside` the range, once `along` each of those axes."""
        if len(self.knots) == 1:
            return np.asarray(self._pieces(inside[0], len(along)))
        orders = np.bincount(np.array(along, int), minlength=len(self.knots))
        return np.asarray(self._tensor(np.stack(inside, axis=-1), nu=orders))

    @cached_property
    def trends(self) -> list[int]:
        """For each moving argument, 1 if the function never falls, -1 if it never rises, or 0."""
        values = self.samples.values

        def never_falls(each: Array, axis: int) -> int:
            return int(np.max(np.maximum.accumulate(each, axis) - each) <= self.error)

        return [never_falls(values, at) - never_falls(-values, at) for at in range(self.moving)]

    @cached_property
    def is_convex(self) -> bool:
        """In its moving arguments, as far as the samples show."""
        if len(self.knots) > 1:
            return self.excess <= _MOST_EXCESS * self.samples.spread
        values = self.samples.values
        dents = values - _heights(_hull(self.samples.axes[0], values))
        aim = DETAILS[1].error * self.samples.spread
        return bool(dents.max() <= _STRAIGHT * max(self.error, aim))

    @property
    def is_straight(self) -> bool:
        return self.is_convex and self.negated().is_convex

    @cached_property
    def has_kink(self) -> bool:
        """Whether Newton's method should take it by its tangents, and not by its curvature."""
        inner = [
            points[np.minimum(points - points[0], points[-1] - points) > _ENDS * length]
            for points, length in zip(self.samples.axes, self.lengths, strict=True)
        ]
        bends = (
            np.abs(self._on_grid(inner, axis, axis)).max() * self.lengths[axis] ** 2
            for axis in range(self.moving)
        )
        return bool(max(bends) > _KINK * self.samples.spread > 0)

    @cached_property
    def excess(self) -> float:
        """By how much the tangent at a node was seen to pass above the function."""
        axes = self.samples.axes
        nodes = [points[::2] for points in axes]
        value = self._on_grid(nodes)
        slopes = [self._on_grid(nodes, axis) for axis in range(self.moving)]
        here = 2 * np.indices(value.shape)
        random = np.random.default_rng(0)
        excess = 0.0
        for reach in np.geomspace(2, max(map(len, axes)), _NEIGHBOURS).astype(int):
            there = here.copy()
            height = value
            for axis, slope in enumerate(slopes):
                there[axis] += random.integers(-reach, reach + 1, value.shape)
                there[axis] = there[axis].clip(0, len(axes[axis]) - 1)
                height = height + slope * (axes[axis][there[axis]] - axes[axis][here[axis]])
            excess = max(excess, np.max(height - self.samples.values[tuple(there)]))
        return float(_SAFETY * excess)

    @cached_property
    def polyline(self) -> Polyline:
        """Below a function of one number, even if that is not quite convex.

        It has a steep piece beyond either end, so that it has a plane of every useful slope.
        """
        nodes = self.samples.axes[0][::2]
        widths = np.diff(nodes)
        bends = np.maximum(self.ranges([nodes[:-1]], [nodes[1:]])[(0, 0)][1], 0)
        aim = max(_CHORD_ERROR * self.samples.spread, self.error) or 1.0
        counts = np.ceil(widths * np.sqrt(bends / (_SAG * aim))).clip(1, _MOST_CHORDS)
        places = np.append(0, np.cumsum(counts))
        points = np.unique(np.interp(np.arange(places[-1] + 1), places, nodes))
        sag = np.max(bends * (widths / counts) ** 2) / _SAG
        knots, slopes, start = _hull(points, self._pieces(points))

        usual = self.samples.spread / np.ptp(nodes) or 1.0
        left, right = _STEEPER * (np.abs(slopes[[0, -1]]) + usual)
        outer = 2 * knots[[0, -1]] - knots[[1, -2]]
        start = start + left * (knots[0] - outer[0]) - sag - self.error
        knots = np.concatenate([outer[:1], knots, outer[1:]])
        return Polyline(knots, np.concatenate([[-left], slopes, [right]]), float(start))

    def ranges(self, low: Sequence[Array], high: Sequence[Array]) -> dict[tuple[int, ...], Array]:
        """The least and the most over boxes: of the value, and of each derivative up to the second.

        Each is listed by the axes that it is taken along.
        """
        blocks = []
        for axis, ends in enumerate(zip(self.inside(low), self.inside(high), strict=True)):
            breaks = self.knots[axis][DEGREE + 1 : -DEGREE - 1]
            first, last = (np.searchsorted(breaks, end, side="right") for end in ends)
            if axis >= self.moving:
                blocks.append([first])
                continue
            level = np.ceil(np.log2(np.maximum(last - first, 1))).astype(int)
            offset = _level_offsets(len(breaks) + 1)[level]
            blocks.append([offset + (first >> level), offset + (last >> level)])
        most = reduce(np.maximum, (self._pyramid[corner] for corner in product(*blocks)))
        return dict(zip(self._orders, most.transpose(1, 2, 0) * [[-1], [1]], strict=True))

    @property
    def _orders(self) -> list[tuple[int, ...]]:
        axes = range(self.moving)
        return [along for order in range(3) for along in combinations_with_replacement(axes, order)]

    @cached_property
    def _pyramid(self) -> Array:
        """The most of minus and plus each derivative, in each cell and in blocks of 2, 4, 8 ...

        In a cell, a spline lies between the few coefficients that it has there.
        """
        tables = []
        for along in self._orders:
            table = self.coefficients
            for axis, knots in enumerate(self.knots):
                for taken in range(along.count(axis)):
                    inner = knots[taken + 1 : len(knots) - taken - 1]
                    spans = (inner[DEGREE - taken :] - inner[: taken - DEGREE]) / (DEGREE - taken)
                    table = (np.diff(table, axis=axis).swapaxes(axis, -1) / spans).swapaxes(
                        axis, -1
                    )
            table = np.stack([-table, table], axis=-1)
            for axis in range(len(self.knots)):
                window = DEGREE + 1 - along.count(axis)
                table = np.lib.stride_tricks.sliding_window_view(table, window, axis).max(axis=-1)
            tables.append(table)

        pyramid = np.stack(tables, axis=-2)
        for axis in range(self.moving):
            levels = [pyramid]
            while (count := levels[-1].shape[axis]) > 1:
                levels.append(np.maximum.reduceat(levels[-1], np.arange(0, count, 2), axis))
            pyramid = np.concatenate(levels, axis)
        return pyramid

    def _on_grid(self, axes: Sequence[Array], *along: int) -> Array:
        values = self.coefficients
        for axis, (knots, points) in enumerate(zip(self.knots, axes, strict=True)):
            values = BSpline(knots, values, DEGREE, axis=axis)(points, nu=along.count(axis))
        return values

    @cached_property
    def _pieces(self) -> Any:
        """The same spline of one number, in the form that is quickest to work out."""
        return PPoly.from_spline((self.knots[0], self.coefficients, DEGREE))

    @cached_property
    def _tensor(self) -> Any:
        return NdBSpline(self.knots, self.coefficients, DEGREE)


def _level_offsets(cells: int) -> Any:
    sizes = -(-cells // 2 ** np.arange(cells.bit_length() + 1))
    return np.cumsum(sizes) - sizes


def _hull(points: Array, values: Array) -> Polyline:
    """The highest convex function below those `values`."""
    widths = np.diff(points)
    slopes = isotonic_regression(np.diff(values) / widths, weights=widths).x
    return Polyline(points, np.maximum.accumulate(slopes), float(values[0]))


def _heights(line: Polyline) -> Array:
    return np.asarray(line.start + np.append(0, np.cumsum(line.slopes * np.diff(line.knots))))
