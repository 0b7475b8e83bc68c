"""The functions that per-file formulas are made of.

Each takes its value and its domain from the checker's table. It adds its curvature, and a `tangent`
for *every* argument: near the end of a domain and beyond, that is a very steep one from inside. So
it stands in on one side only, below a convex function and above a concave one.

All but `Fitted` and the last three are convex or concave.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.network.curves import Curve
from geocache_cvx.proofs.check import ATOMS, ROUNDING, Atom, as_shares
from geocache_cvx.separable.sampling import Given
from geocache_cvx.separable.splines import Fit

Files = slice | Integers
Tangent = tuple[Array, Sequence[Array]]
Bends = list[tuple[Any, Sequence[Any]]]  # the Hessian, as the sum of factor * d d' over (factor, d)
Tangents = Callable[[Array], tuple[Array, Array]]

_TINY = 1e-100  # where a domain ends at 0, the steep tangent takes over here
_FLAT = 1e-4  # of a fit's mean slope: a smaller one counts as this
_HUGE = 1e100  # stands for infinity, so that a weight of 0 cancels it
_NEAR_ZERO = 1e-30  # where a curvature that has no limit at 0 stops growing
_LARGEST_EXPONENT = 230.0  # about 1e100, so that products of values stay finite
_LARGEST_RATIO = 1e30  # in a perspective; the tangent at any ratio is a true one


class Function(ABC):
    """A function of one or more numbers, applied file by file."""

    @property
    def atom(self) -> Atom | None:
        """The same function in the checker's table, if it is one of those."""
        return None

    @property
    def is_convex(self) -> bool:
        """Otherwise it is concave."""
        return self.atom is None or self.atom.is_convex

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a polynomial of degree 2 in its one argument."""
        return False

    @property
    def has_kink(self) -> bool:
        """Whether its slope may jump somewhere."""
        return False

    @property
    def least_argument(self) -> float:
        """Where the domain ends, for every argument."""
        return min(self.atom.floors if self.atom else (), default=-np.inf)

    @property
    def guarded(self) -> tuple[int, ...]:
        """The arguments that a search must keep above 0, where it bends without limit."""
        return (0,) if self.least_argument == 0 else ()

    @property
    def has_pole(self) -> bool:
        """Whether the true function grows without limit as its first argument falls to 0."""
        return False

    @abstractmethod
    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        """A plane's height at `args`, which belong to `files`, and its slope along each."""

    def value(self, args: Sequence[Array], files: Files) -> Array:
        """The true value, or that at the nearest point of the domain."""
        if (atom := self.atom) is None:
            return self.tangent(args, files)[0]
        inside = [np.maximum(arg, self.least_argument) for arg in args]
        return np.asarray(np.clip(atom.value(*inside), -_HUGE, _HUGE))

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        """The second derivatives at `args` inside the domain, where it has that `tangent`."""
        raise TypeError(f"{type(self).__name__} is not smooth")

    def take(self, files: Files) -> "Function":
        """The function for a library of only those `files`."""
        return self

    def per_file_data(self) -> list[Array]:
        """The arrays by which the function differs from file to file."""
        return []


@dataclass(frozen=True)
class Exp(Function):
    """The exponential."""

    atom = ATOMS["exp"]()

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = np.exp(np.minimum(args[0], _LARGEST_EXPONENT))
        return value, [value]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(tangent[0], [1.0])]


@dataclass(frozen=True)
class Share(Exp):
    """The exponential, where it is known to average 1 over the files at the optimum."""


@dataclass(frozen=True)
class Log(Function):
    """The natural logarithm."""

    atom = ATOMS["log"]()
    has_pole = True

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        inside = np.maximum(args[0], _TINY)
        slope = 1 / inside
        return np.log(inside) + (args[0] - inside) * slope, [slope]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(-np.square(tangent[1][0]), [1.0])]


@dataclass(frozen=True)
class PowerOf(Function):
    """A power of x. Above 1, a negative x counts as -x if `even`, and otherwise as 0."""

    exponent: float
    even: bool = False

    @property
    def atom(self) -> Atom:
        p = self.exponent
        return ATOMS["signed_power"](p, self.even) if p > 1 else ATOMS["power"](p)

    @property
    def is_quadratic(self) -> bool:
        return self.exponent == 2 and self.even

    @property
    def has_pole(self) -> bool:
        return self.exponent < 0

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x = args[0]
        p = self.exponent
        if p > 1:
            inside = np.clip(np.abs(x) if self.even else x, 0, _TINY ** (-1 / p))
            lower = inside ** (p - 1)
            return lower * inside, [np.copysign(p * lower, x)]
        inside = np.maximum(x, _TINY ** (1 / max(1 - p, 1)))
        value = inside**p
        slope = p * value / inside
        return value + (x - inside) * slope, [slope]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        p = self.exponent
        if self.is_quadratic:
            return [(2.0, [1.0])]
        return [
            (
                (p - 1)
                * np.abs(tangent[1][0])
                * np.sign(p)
                / np.maximum(np.abs(args[0]), _NEAR_ZERO),
                [1.0],
            )
        ]


@dataclass(frozen=True)
class Perspective(Function):
    """The perspective s * inner(x / s), for s >= 0."""

    inner: Function

    @property
    def is_convex(self) -> bool:
        return self.inner.is_convex

    @property
    def least_argument(self) -> float:
        return self.inner.least_argument

    @property
    def guarded(self) -> tuple[int, ...]:
        return (*self.inner.guarded, 1)

    @property
    def has_pole(self) -> bool:
        return self.inner.has_pole

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x, scale = args
        ratio = np.clip(x / np.maximum(scale, _TINY), -_LARGEST_RATIO, _LARGEST_RATIO)
        value, (slope,) = self.inner.tangent([ratio], files)
        intercept = value - ratio * slope
        return slope * x + intercept * scale, [slope, intercept]

    def value(self, args: Sequence[Array], files: Files) -> Array:
        x, scale = np.maximum(args[0], self.least_argument), np.maximum(args[1], 0)
        if isinstance(self.inner, PowerOf):
            p = self.inner.exponent
            logs = p * np.log(np.abs(x)) + (1 - p) * np.log(scale)
            value = np.where((x == 0) & (scale == 0), 0, np.exp(logs))
        else:
            value = -ATOMS["rel_entr"]().value(scale, x)
        return np.asarray(np.clip(value, -_HUGE, _HUGE))

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        scale = np.maximum(args[1], _TINY)
        ratio = np.clip(args[0] / scale, -_LARGEST_RATIO, _LARGEST_RATIO)
        ((bend, _),) = self.inner.bends([ratio], (tangent[0] / scale, tangent[1][:1]))
        return [(bend / scale, [1.0, -ratio])]


@dataclass(frozen=True)
class Maximum(Function):
    """The largest of the arguments."""

    atom = ATOMS["maximum"]()
    has_kink = True

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = reduce(np.maximum, args)
        slopes = []
        left = np.ones(np.shape(value))
        for arg in args:
            slopes.append(left * (arg == value))
            left = left - slopes[-1]
        return value, slopes


@dataclass(frozen=True)
class LogSumExp(Function):
    """The logarithm of the sum of the exponentials of the arguments."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = reduce(np.logaddexp, args)
        shares = [np.exp(arg - value) for arg in args]
        total = reduce(np.add, shares)  # 1, but for the rounding of a large value
        return value, [share / total for share in shares]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        shares = tangent[1]
        axes = np.eye(len(args))
        pairs = combinations(range(len(args)), 2)
        return [(shares[i] * shares[k], (axes[i] - axes[k]).tolist()) for i, k in pairs]


@dataclass(frozen=True)
class Norm(Function):
    """The Euclidean length of the arguments."""

    has_kink = True

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = reduce(np.hypot, args, np.zeros(1))
        return value, [arg / np.where(value > 0, value, 1) for arg in args]


@dataclass(frozen=True)
class Huber(Function):
    """The square up to a `threshold`, and its tangent beyond."""

    threshold: float

    @property
    def atom(self) -> Atom:
        return ATOMS["huber"](self.threshold)

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        inside = np.clip(args[0], -self.threshold, self.threshold)
        return inside * (2 * args[0] - inside), [2 * inside]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(2.0 * (np.abs(args[0]) < self.threshold), [1.0])]


@dataclass(frozen=True)
class XExp(Function):
    """The function x * exp(x), for an x that cannot be negative."""

    atom = ATOMS["xexp"]()
    guarded = ()

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x = np.clip(args[0], 0, _LARGEST_EXPONENT)
        return x * np.exp(x), [(1 + x) * np.exp(x) * (args[0] >= 0)]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(2 * tangent[1][0] - tangent[0], [1.0])]


@dataclass(frozen=True, eq=False)
class Shape(Function):
    """The shape of each file's miss `curve`, as a function of its placement."""

    curve: Curve

    @property
    def is_quadratic(self) -> bool:
        degrees = getattr(self.curve, "degrees", getattr(self.curve, "degree", np.inf))
        return bool(np.max(degrees) == 2)

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        curve = self.curve.take(files) if self.curve.own_shapes() else self.curve
        return curve.shape(args[0]), [-curve.shape(args[0], 1)]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(self.curve.shape(args[0], 2), [1.0])]

    def take(self, files: Files) -> Function:
        return Shape(self.curve.take(files)) if self.curve.own_shapes() else self

    def per_file_data(self) -> list[Array]:
        return [row for rows in self.curve.own_shapes().values() for row in np.atleast_2d(rows)]


@dataclass(frozen=True, eq=False)
class Supplied(Function):
    """A user's function, known only by its `tangents` at the columns of a matrix.

    If it treats columns differently, `columns` says which of them each file is (-1 for none), and
    it is always called with all of them, which are `width` in number.
    """

    tangents: Tangents
    columns: Integers | None = None
    width: int = 0
    has_kink = True

    def take(self, files: Files) -> Function:
        return self if self.columns is None else replace(self, columns=self.columns[files])

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x = np.array(np.broadcast_arrays(*args))
        if self.columns is None:
            value, slopes = self.tangents(x)
            return value, list(slopes)
        wanted = self.columns[files]
        value = np.empty(len(wanted))
        slopes = np.empty((len(x), len(wanted)))
        x = np.broadcast_to(x, slopes.shape)
        waiting = np.arange(len(wanted))
        while len(waiting):  # a call has room for one point of each column
            first = np.unique(wanted[waiting], return_index=True)[1]
            now = np.union1d(waiting[first], waiting[wanted[waiting] < 0])
            whole = np.zeros((len(x), self.width + 1))
            whole[:, wanted[now]] = x[:, now]
            all_values, all_slopes = self.tangents(whole[:, :-1])
            value[now] = all_values[wanted[now]]
            slopes[:, now] = all_slopes[:, wanted[now]]
            waiting = np.setdiff1d(waiting, now, assume_unique=True)
        return value, list(slopes)

    def per_file_data(self) -> list[Array]:
        return [] if self.columns is None else [self.columns.astype(float)]


@dataclass(frozen=True, eq=False)
class Fitted(Function):
    """A user's function of its arguments and some `data`, by the `fit` that stands in for it.

    It need not be convex. With too many arguments for a fit, the `given` function itself serves.
    """

    given: Given
    fit: Fit | None
    data: tuple[Array | float, ...] = ()

    @property
    def has_kink(self) -> bool:
        return self.fit is None or self.fit.has_kink

    def with_data(self, args: Sequence[Array], files: Files) -> list[Array]:
        own = (each if isinstance(each, float) else each[files] for each in self.data)
        return list(np.broadcast_arrays(*args, *own))

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        every = self.with_data(args, files)
        return self.given.tangent(every, len(args)) if self.fit is None else self.fit.tangent(every)

    def value(self, args: Sequence[Array], files: Files) -> Array:
        return (self.given if self.fit is None else self.fit).value(self.with_data(args, files))

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        assert self.fit is not None
        inside = self.fit.inside(self.with_data(args, slice(None)))
        if len(args) == 1:
            return [(self.fit.derivative(inside, 0, 0), [1.0])]
        axes = range(len(args))
        hessian = [[self.fit.derivative(inside, row, column) for column in axes] for row in axes]
        bends, directions = np.linalg.eigh(np.nan_to_num(hessian).T)
        return [(bends[:, at], list(directions[:, :, at].T)) for at in axes]

    def steepening(self, args: Sequence[Array], tangent: Tangent, moves: Sequence[Array]) -> Array:
        """The logarithm of how many times steeper it is after the `moves`, as for exp."""
        assert self.fit is not None
        ends = [arg + move for arg, move in zip(args, moves, strict=True)]
        lengths = self.fit.lengths
        flat = _FLAT * self.fit.samples.spread + ALMOST_ZERO
        before, after = (
            flat
            + sum(np.abs(slope) * length for slope, length in zip(slopes, lengths, strict=False))
            for _, slopes in (tangent, self.tangent(ends, slice(None)))
        )
        return np.asarray(np.log(after / before))

    def take(self, files: Files) -> Function:
        data = tuple(each if isinstance(each, float) else each[files] for each in self.data)
        return replace(self, data=data)

    def per_file_data(self) -> list[Array]:
        return [each for each in self.data if not isinstance(each, float)]


WITHOUT_CONES = (Supplied, Fitted)  # where one has a kink, it is known only by its tangents


def mixed_plane(tangents: Tangents, x: Array, cuts: Array) -> tuple[Array, list[Array]]:
    """The height at `x`, and the slopes, of a mix of `tangents`.

    `cuts` is cuts x (a share and then a point) x columns.
    """
    cuts = np.reshape(cuts, (-1, 1 + len(x), x.shape[1]))
    height = np.zeros((1, x.shape[1]))
    slopes = np.zeros(x.shape)
    for share, point in zip(as_shares(cuts[:, 0], 0), cuts[:, 1:], strict=True):
        value, gradient = tangents(point)
        rises = gradient * (x - point)
        size = np.abs(value) + np.abs(rises).sum(axis=0)
        height += np.where(share == 0, 0, share * (value + rises.sum(axis=0) - ROUNDING * size))
        slopes += np.where(share == 0, 0, share * gradient)
    return height, [slopes]


@dataclass(frozen=True)
class Product(Function):
    """The product of two arguments."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        return args[0] * args[1], [args[1], args[0]]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(0.5, [1.0, 1.0]), (-0.5, [1.0, -1.0])]


@dataclass(frozen=True)
class Reciprocal(Function):
    """The function 1 / x, on either side of 0."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = 1 / args[0]
        return value, [-value * value]

    def bends(self, args: Sequence[Array], tangent: Tangent) -> Bends:
        return [(2 * tangent[0] ** 3, [1.0])]


@dataclass(frozen=True, eq=False)
class JointMiss(Function):
    """A file's miss under any law, as a function of its placement in every tier."""

    miss_and_gains: Tangents

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        miss, gains = self.miss_and_gains(np.array(np.broadcast_arrays(*args)))
        return miss, list(-gains)
