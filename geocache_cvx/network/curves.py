"""Problem 4's data: each file's miss as a function of one tier's b, the other tiers fixed.

Every curve is floor + weight * shape(b), where the shape is convex and falls from at most 1. The
last axis of every array runs over files; except in `weight`, one of length 1 is shared by them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from geocache_cvx.common.values import Array, Integers


@dataclass(frozen=True, eq=False)
class Curve(ABC):
    floor: Array
    weight: Array
    shape_fields: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def shape(self, b: Array | float, order: int = 0) -> Array:
        """The size of the shape's derivative of that `order`."""

    def miss(self, b: Array | float) -> Array:
        return self.floor + self.weight * self.shape(b)

    def gain(self, b: Array | float) -> Array:
        """How fast each file's miss falls as its b grows."""
        return self.weight * self.shape(b, 1)

    def scaled(self, factor: Array, *, plus: Array | float = 0.0) -> Self:
        return replace(self, floor=self.floor * factor + plus, weight=self.weight * factor)

    def shifted(self, b: float) -> Self:
        """These curves with `b` more stored. Only a curve that several tiers share can do this."""
        raise TypeError(f"a {type(self).__name__} curve belongs to one tier, and has no shift")

    def take(self, files: Any) -> Self:
        """The curves of some files."""
        return self.mapped(lambda values: values[..., files])

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        """These curves with `change` applied to every per-file array."""
        changed: dict[str, Any] = {"weight": change(self.weight)}
        if len(self.floor) > 1:
            changed["floor"] = change(self.floor)
        changed |= {name: change(values) for name, values in self.own_shapes().items()}
        return replace(self, **changed)

    def own_shapes(self) -> dict[str, Array]:
        """The arrays by which shapes differ from file to file."""
        arrays = {name: getattr(self, name) for name in self.shape_fields}
        return {name: values for name, values in arrays.items() if values.shape[-1] > 1}

    def __len__(self) -> int:
        return len(self.weight)


@dataclass(frozen=True, eq=False)
class Exponential(Curve):
    """shape(b) = exp(-rate * b)."""

    rate: float

    def shape(self, b: Array | float, order: int = 0) -> Array:
        shape = np.asarray(np.exp(-self.rate * b))
        return shape * self.rate**order if order else shape

    def shifted(self, b: float) -> Self:
        return self.scaled(self.shape(b))


@dataclass(frozen=True, eq=False)
class Hyperbolic(Curve):
    """shape(b) = (1 - x / (w x + v)) ** attempts, where x = offset + rate * b."""

    offset: Array
    rate: float
    w: float
    v: float
    attempts: int
    shape_fields = ("offset",)

    def shape(self, b: Array | float, order: int = 0) -> Array:
        x = self.offset + self.rate * b
        n = self.attempts
        inverse = 1 / (self.w * x + self.v)
        once = 1 - x * inverse
        if order == 0:
            return np.asarray(once if n == 1 else once**n)
        slope = self.rate * self.v * inverse * inverse
        gain = slope if n == 1 else n * once ** (n - 1) * slope
        if order == 1:
            return np.asarray(gain)
        return np.asarray(gain * ((n - 1) * slope / once + 2 * self.rate * self.w * inverse))

    def shifted(self, b: float) -> Self:
        return replace(self, offset=self.offset + self.rate * b)


@dataclass(frozen=True, eq=False)
class Power(Curve):
    """shape(b) = (1 - reach * b) ** degree, with 0 <= reach <= 1 and degree >= 1."""

    reach: Array
    degree: int
    shape_fields = ("reach",)

    def shape(self, b: Array | float, order: int = 0) -> Array:
        factor = np.prod(self.degree - np.arange(order)) * self.reach**order
        return np.asarray(factor * np.maximum(1 - self.reach * b, 0) ** max(self.degree - order, 0))


@dataclass(frozen=True, eq=False)
class Polynomial(Curve):
    """shape(b) = sum_k coefficients[k] * (1 - b) ** degrees[k], with rising degrees >= 1."""

    coefficients: Array
    degrees: Integers
    shape_fields = ("coefficients",)

    def shape(self, b: Array | float, order: int = 0) -> Array:
        factors = np.ones(len(self.degrees))
        for taken in range(order):
            factors *= self.degrees - taken
        exponents = np.maximum(self.degrees - order, 0)
        absent = np.atleast_1d(1 - b)
        files = max(len(absent), self.coefficients.shape[1])
        if files * len(exponents) < 100_000:  # few files: calls cost more than memory does
            return np.asarray(factors @ (self.coefficients * powers(absent, exponents)))
        total = np.zeros(files)
        for k, step in reversed(list(enumerate(np.diff(exponents, prepend=0)))):  # Horner's rule
            total += factors[k] * self.coefficients[k]
            total *= absent if step == 1 else absent**step
        return total


def series(degrees: Integers, coefficients: Array, files: int) -> Curve:
    """sum_k coefficients[k] * (1 - b) ** degrees[k], in the smallest form that is exact."""
    floor = coefficients[degrees == 0].sum(axis=0)
    used = (degrees > 0) & coefficients.any(axis=1)
    degrees = degrees[used]
    coefficients = coefficients[used]
    total = coefficients.sum(axis=0)
    weight = np.zeros(files) + total
    if len(degrees) <= 1:
        return Power(floor, weight, np.ones(1), int(degrees.max(initial=1)))
    return Polynomial(floor, weight, coefficients / np.where(total > 0, total, 1), degrees)


def powers(base: Array, exponents: Integers) -> Array:
    """base ** exponent for every pair, as exponents x bases."""
    highest = int(exponents.max(initial=0))
    if highest > 4 * len(exponents) or len(base) * len(exponents) < 500:
        return np.asarray(base ** exponents[:, None])
    table = np.empty((highest + 1, len(base)))  # products are ten times quicker than pow
    table[0] = 1
    known = 1
    while known <= highest:
        more = min(known, highest + 1 - known)
        np.multiply(table[:more], table[known - 1] * base, out=table[known : known + more])
        known += more
    return table[exponents]
