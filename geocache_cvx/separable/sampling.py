"""Sample a user's function on a grid that is fine enough for a spline to stand in for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from geocache_cvx.common.errors import GeocacheError, InputError
from geocache_cvx.common.values import Array, Mask

DEGREE = 5  # of the spline, along each axis

_CHUNK = 100_000  # points in one call, since a quadrature keeps many arrays of that size
_STEP = 1e-6  # of a range, for a difference
_NARROWEST = 1e-40  # of a range: enough for a fourth root at 0
_LAST_DIGITS = 64 * float(np.finfo(float).eps)  # of a number: what rounding leaves of it
_STALLS = 3  # rounds in a row that spread over more cells and gain nothing: what is left is noise
_SPREADING = 1.5  # times the cells of the round before
_ABOVE_NOISE = 8  # times its median: the aim that is then set
_HALVINGS = 150  # of a cell, in the search for a jump
_LOOK_BACK = 12  # halvings, over which a step must shrink if the function is continuous
_SHRINKING = 0.8  # by that factor; a twentieth root does
_UNEVEN = 0.08  # of a range: by so much a first node is off an even grid
_LEAST_JUMP = 1e-6  # of the function's spread: a smaller one is only charged as an error


class Detail(NamedTuple):
    """Each axis starts with so many `cells`. The `error` aimed at is a share of the spread."""

    cells: int
    error: float
    most_points: int


# By the number of arguments.
DETAILS = {
    1: Detail(cells=512, error=1e-10, most_points=60_000),
    2: Detail(cells=32, error=1e-9, most_points=500_000),
    3: Detail(cells=12, error=1e-8, most_points=500_000),
    4: Detail(cells=7, error=1e-8, most_points=500_000),
}


@dataclass(frozen=True, eq=False)
class Given:
    """A user's `function` with that `name`, on flat arrays. Its faults become errors."""

    function: Callable[..., Any]
    name: str
    # For each of the function's own arguments, a number that it is held at, or which array it is.
    arguments: Sequence[float | int]
    ranges: Sequence[tuple[float, float]]  # of those arrays
    sign: float = 1.0  # of its values

    def __call__(self, *arrays: Array) -> Array:
        """It is called once for each different point, if there is only one array."""
        arrays = tuple(np.broadcast_arrays(*arrays))
        flat = [array.ravel() for array in arrays]
        where: Any = slice(None)
        if len(flat) == 1:
            flat[0], where = np.unique(flat[0], return_inverse=True)
        chunks = range(0, len(flat[0]), _CHUNK)
        values = [self._called([each[first : first + _CHUNK] for each in flat]) for first in chunks]
        joined = np.concatenate([np.zeros(0), *values])
        return np.asarray(joined[where]).reshape(arrays[0].shape)

    def value(self, args: Sequence[Array]) -> Array:
        """At the nearest point of the range, and NaN where an argument is."""
        pairs = zip(args, self.ranges, strict=True)
        inside = [np.fmin(np.fmax(arg, low), high) for arg, (low, high) in pairs]
        return np.where(reduce(np.logical_or, map(np.isnan, args)), np.nan, self(*inside))

    def tangent(self, args: Sequence[Array], moving: int) -> tuple[Array, list[Array]]:
        """The value, and differences along the first few arguments."""
        slopes = []
        for axis, (low, high) in enumerate(self.ranges[:moving]):
            middle = np.clip(args[axis], low, high)
            ends = [np.clip(middle + way * _STEP * (high - low), low, high) for way in (-1, 1)]
            below, above = (self.value([*args[:axis], end, *args[axis + 1 :]]) for end in ends)
            slopes.append((above - below) / (ends[1] - ends[0]))
        return self.value(args), slopes

    def at(self, point: Sequence[Any]) -> str:
        """A `point` as the function sees it, for a message."""
        numbers = (point[each] if isinstance(each, int) else each for each in self.arguments)
        texts = (each if isinstance(each, str) else f"{each:.9g}" for each in numbers)
        return f"{self.name}({', '.join(texts)})"

    def _called(self, arrays: Sequence[Array]) -> Array:
        count = len(arrays[0])
        first = self.at([array[0] for array in arrays])
        own = (
            arrays[each].copy() if isinstance(each, int) else np.full(count, each)
            for each in self.arguments
        )
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*own))
        except GeocacheError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name} raised {type(error).__name__} on {count:,} points, from {first} on: "
                f"{error}. It must take NumPy arrays; np.vectorize helps one that takes numbers"
            ) from error
        if values.shape != (count,) or values.dtype.kind not in "fiub":
            raise InputError(
                f"{self.name} must return a real number for each entry. For {count:,} points, from "
                f"{first} on, it returned shape {values.shape} of {values.dtype}"
            )
        for fault in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{self.at([array[fault] for array in arrays])} is {values[fault]}. The function "
                "must be finite on all of its range, so narrow `on`, or define it there"
            )
        return np.asarray(self.sign * values, float)


@dataclass(frozen=True, eq=False)
class Samples:
    """The `values` on a grid with those `axes`. Every other point is a node; the rest are tests.

    So are all points of any `finer` grids, on which a spline would only have followed noise.
    """

    axes: Sequence[Array]
    values: Array
    finer: Sequence["Samples"] = ()

    @classmethod
    def of(cls, given: Given) -> "Samples":
        """As fine as the usual aim needs, or as the function's noise allows."""
        detail = DETAILS[len(given.ranges)]
        axes = [_first_axis(low, high, detail.cells) for low, high in given.ranges]
        first = cls(axes, given(*np.meshgrid(*axes, indexing="ij")))
        aim = max(detail.error * first.spread, _LAST_DIGITS * np.abs(first.values).max())
        finer = []
        samples, is_noisy = first._refined(given, aim, detail.most_points)
        while is_noisy:
            finer.append(samples)
            errors = np.concatenate(samples.errors)
            aim = _ABOVE_NOISE * np.median(np.append(errors[errors > aim], aim))
            samples, is_noisy = first._refined(given, aim, detail.most_points)
        usual = first.values.min(), first.values.max()
        for axis, errors in enumerate(samples.errors):
            if errors.max() > aim:
                samples._require_continuous(given, axis, int(errors.argmax()), usual)
        return replace(samples, finer=finer)

    def _refined(self, given: Given, aim: float, most_points: int) -> tuple["Samples", bool]:
        """Halve the cells in which a spline errs by over the `aim`. True if that stopped paying."""
        samples = self
        before = np.inf
        count = stalls = 0
        while stalls < _STALLS:
            cells = samples._to_halve(aim, most_points)
            if not any(map(len, cells)):
                return samples, False
            usual = np.median(np.concatenate([*map(np.take, samples.errors, cells)]))
            has_stalled = usual > before / 2 and sum(map(len, cells)) > _SPREADING * count
            stalls = stalls + 1 if has_stalled else 0
            before = usual
            count = sum(map(len, cells))
            for axis, chosen in enumerate(cells):
                samples = samples._halved(given, axis, chosen)
        return samples, True

    @property
    def spread(self) -> float:
        return float(np.ptp(self.values))

    @cached_property
    def errors(self) -> list[Array]:
        """For each axis, the worst error in each cell of a spline along that axis alone."""
        found = []
        for axis, points in enumerate(self.axes):
            values = np.moveaxis(self.values, axis, 0).reshape(len(points), -1)
            spline = make_interp_spline(points[::2], values[::2], DEGREE)
            found.append(np.abs(spline(points[1::2]) - values[1::2]).max(axis=1))
        return found

    @property
    def unseen(self) -> float:
        """The largest step in a cell that could not be halved, such as at a very steep end."""
        steps = [
            np.abs(np.diff(self.values, axis=axis)).compress(_is_narrowest(points).repeat(2), axis)
            for axis, points in enumerate(self.axes)
        ]
        return float(max(each.max(initial=0) for each in steps))

    def _to_halve(self, aim: float, most_points: int) -> list[Any]:
        """The cells of each axis that err by over the `aim`; or the worst, as far as is allowed."""
        errors = []
        for points, of_cells in zip(self.axes, self.errors, strict=True):
            errors.append(np.where(_is_narrowest(points), 0, of_cells))
        while True:
            cells = [np.flatnonzero(each > aim) for each in errors]
            lengths = np.add(self.values.shape, [2 * len(each) for each in cells])
            if lengths.prod() <= most_points or not any(map(len, cells)):
                return cells
            aim = 2 * aim

    def _halved(self, given: Given, axis: int, cells: Any) -> "Samples":
        if not len(cells):
            return self
        points = self.axes[axis]
        before = np.sort(np.concatenate([2 * cells + 1, 2 * cells + 2]))
        new = (points[before - 1] + points[before]) / 2
        axes = list(self.axes)
        axes[axis] = new
        values = given(*np.meshgrid(*axes, indexing="ij"))
        axes[axis] = np.insert(points, before, new)
        return Samples(axes, np.insert(self.values, before, values, axis))

    def _require_continuous(
        self, given: Given, axis: int, cell: int, usual: tuple[float, float]
    ) -> None:
        """Follow the largest step near a `cell` of that `axis`, down to the last digit.

        At a jump it does not shrink. At a pole the values leave their `usual` range far behind.
        """
        points = self.axes[axis]
        steps = np.abs(np.diff(self.values, axis=axis))
        is_near = np.zeros(steps.shape, bool)
        np.moveaxis(is_near, axis, 0)[max(2 * (cell - DEGREE), 0) : 2 * (cell + DEGREE)] = True
        index = np.unravel_index(np.argmax(steps * is_near), steps.shape)
        point = [each[at] for each, at in zip(self.axes, index, strict=True)]

        def values_at(*places: float) -> Array:
            line = np.clip(places, points[0], points[-1])
            return given(*point[:axis], line, *point[axis + 1 :])

        low, high = points[index[axis] : index[axis] + 2]
        for _ in range(_HALVINGS):
            if not low < (middle := (low + high) / 2) < high:
                break
            below, above = np.abs(np.diff(values_at(low, middle, high)))
            low, high = (low, middle) if below > above else (middle, high)

        reach = (high - low) * 2.0**_LOOK_BACK
        values = values_at(low - reach, low, high, high + reach)
        step = abs(values[2] - values[1])
        spread = usual[1] - usual[0]
        is_jump = step > _SHRINKING * np.ptp(values)
        is_pole = not usual[0] - spread <= values[1] <= usual[1] + spread
        if step > _LEAST_JUMP * spread and (is_jump or is_pole):
            point[axis] = low
            raise InputError(
                f"{given.name} jumps or has a pole at {given.at(point)}. It must be continuous on "
                "its range; for a step, use a boolean variable or a steep ramp"
            )


def _is_narrowest(points: Array) -> Mask:
    """For each cell of an axis with those `points`."""
    narrowest = np.maximum(_NARROWEST * np.ptp(points), _LAST_DIGITS * np.abs(points[1::2]))
    return np.asarray(np.diff(points[::2]) <= narrowest)


def _first_axis(low: float, high: float, cells: int) -> Array:
    """Uneven, so that no wave has all its crests on the grid."""
    even = np.linspace(0, 1, cells + 1)
    nodes = low + (high - low) * (even - _UNEVEN * np.sin(2 * np.pi * even))
    nodes[-1] = high
    return np.interp(np.arange(2 * cells + 1) / 2, np.arange(cells + 1), nodes)
