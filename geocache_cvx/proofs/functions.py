"""The functions that per-file formulas are made of, each with its tangent.

All but the last three are convex or concave. Outside its domain such a function continues along a
very steep tangent. That only relaxes a problem, so every bound stays true.
No value is infinite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.curves import Curve

Files = slice | Integers
Tangent = tuple[Array, Sequence[Array]]
Tangents = Callable[[Array], tuple[Array, Array]]

_TINY = 1e-100  # where a domain ends at 0, the steep tangent takes over here
_LARGEST_EXPONENT = 230.0  # about 1e100, so that products of values stay finite
_LARGEST_RATIO = 1e30  # in a perspective; the tangent at any ratio is a true one


class Function(ABC):
    """A function of one or more numbers, applied file by file."""

    @property
    def is_convex(self) -> bool:
        """Otherwise it is concave."""
        return True

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a polynomial of degree 2 in its one argument."""
        return False

    @property
    def has_kink(self) -> bool:
        """Whether its slope jumps somewhere, which rules out the gradient method."""
        return False

    @property
    def least_argument(self) -> float:
        """Where the domain ends."""
        return -np.inf

    @property
    def has_pole(self) -> bool:
        """Whether the true function grows without limit as its first argument falls to 0."""
        return False

    @abstractmethod
    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        """The value at `args`, which belong to `files`, and the slope along each argument."""

    def per_file_data(self) -> list[Array]:
        """The arrays by which the function differs from file to file."""
        return []


@dataclass(frozen=True)
class Exp(Function):
    """The exponential."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = np.exp(np.minimum(args[0], _LARGEST_EXPONENT))
        return value, [value]


@dataclass(frozen=True)
class Share(Exp):
    """The exponential, where it is known to average 1 over the files at the optimum."""


@dataclass(frozen=True)
class Log(Function):
    """The natural logarithm."""

    is_convex = False
    least_argument = 0.0
    has_pole = True

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        inside = np.maximum(args[0], _TINY)
        slope = 1 / inside
        return np.log(inside) + (args[0] - inside) * slope, [slope]


@dataclass(frozen=True)
class PowerOf(Function):
    """A power of x. Above 1, a negative x counts as -x if `even`, and otherwise as 0."""

    exponent: float
    even: bool = False

    @property
    def is_convex(self) -> bool:
        return not 0 < self.exponent < 1

    @property
    def is_quadratic(self) -> bool:
        return self.exponent == 2 and self.even

    @property
    def least_argument(self) -> float:
        return 0.0 if self.exponent < 1 else -np.inf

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
    def has_pole(self) -> bool:
        return self.inner.has_pole

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x, scale = args
        ratio = np.clip(x / np.maximum(scale, _TINY), -_LARGEST_RATIO, _LARGEST_RATIO)
        value, (slope,) = self.inner.tangent([ratio], files)
        intercept = value - ratio * slope
        return slope * x + intercept * scale, [slope, intercept]


@dataclass(frozen=True)
class Maximum(Function):
    """The largest of the arguments."""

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

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        inside = np.clip(args[0], -self.threshold, self.threshold)
        return inside * (2 * args[0] - inside), [2 * inside]


@dataclass(frozen=True)
class XExp(Function):
    """The function x * exp(x) for x >= 0, and 0 below."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        x = np.clip(args[0], 0, _LARGEST_EXPONENT)
        return x * np.exp(x), [(1 + x) * np.exp(x) * (args[0] >= 0)]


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

    def per_file_data(self) -> list[Array]:
        return [row for rows in self.curve.own_shapes().values() for row in np.atleast_2d(rows)]


@dataclass(frozen=True, eq=False)
class Supplied(Function):
    """A user's function, known only by its `tangents` at the columns of a matrix.

    If it treats columns differently, `columns` says which of them each file is (-1 for none), and
    it is always called with all of them.
    """

    tangents: Tangents
    columns: Integers | None = None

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
            whole = np.zeros((len(x), self.columns.max() + 2))
            whole[:, wanted[now]] = x[:, now]
            all_values, all_slopes = self.tangents(whole[:, :-1])
            value[now] = all_values[wanted[now]]
            slopes[:, now] = all_slopes[:, wanted[now]]
            waiting = np.setdiff1d(waiting, now, assume_unique=True)
        return value, list(slopes)

    def per_file_data(self) -> list[Array]:
        return [] if self.columns is None else [self.columns.astype(float)]


@dataclass(frozen=True)
class Product(Function):
    """The product of two arguments."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        return args[0] * args[1], [args[1], args[0]]


@dataclass(frozen=True)
class Reciprocal(Function):
    """The function 1 / x, on either side of 0."""

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        value = 1 / args[0]
        return value, [-value * value]


@dataclass(frozen=True, eq=False)
class JointMiss(Function):
    """A file's miss under any law, as a function of its placement in every tier."""

    miss_and_gains: Tangents

    def tangent(self, args: Sequence[Array], files: Files) -> Tangent:
        miss, gains = self.miss_and_gains(np.array(np.broadcast_arrays(*args)))
        return miss, list(-gains)
