"""Each function as a few cones that hold numbers near 1, which is where solvers work best.

Everything is written in perspective form, as one * f(x / one). A constant `one` multiplies a
whole cone, which changes nothing but its weight in a solver's residuals.

So each constant is multiplied by `one`, and each cone is centred on the guess `x.value`. For exp at
a guess c, the cone (x - c * one, one, y) holds y near 1, and the result is exp(c) * y.
"""

from fractions import Fraction
from functools import singledispatchmethod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.expressions.internals import as_expression, gm_constrs
from geocache_cvx.network import curves
from geocache_cvx.separable import functions

_DENOMINATOR = 1024  # of an exponent; each doubling costs a cone or two
_EXPONENTS = -690, 230  # at which an exponential can be centred
_SHARE_EXPONENTS = 0, 10  # one that averages 1 is either near these or does not matter
_NEAR_ZERO = 1e-3  # of an argument's size: the least unit that a cone is scaled by
_NEAR_A_POLE = 1e-5  # the same for a logarithm or a root, which still changes much down there
_LARGEST_POWER = 1e100  # of a unit, so that it stays finite
_STRONGLY_CURVED = 0.3  # the w past which the form with 1 / w cancels less than the other
_SHORT_OF_THE_GUESS = 0.8  # a guess near 1 must not shrink a polynomial's scale to 0
_LARGEST_TERM = 30  # times a polynomial's typical value: no scaled term is larger
_CONE_ENTRIES = 4  # a variable and a cone of three
_USUAL_CHAIN = 4  # cones for one power


class Argument(NamedTuple):
    """An argument x of a function, as the expression `expr` for one * x.

    At the answer x is expected near `value`, a sum of terms of `size`.
    """

    expr: cp.Expression
    value: Array
    size: Array

    def unit(self, least: float) -> Array:
        """A positive number near x, and at least that share of its size."""
        return np.asarray(np.maximum(np.abs(self.value), least * self.size) + ALMOST_ZERO)

    def over(self, unit: Array) -> "Argument":
        return Argument(times(1 / unit, self.expr), self.value / unit, self.size / unit)


class Epigraphs:
    """A source of expressions that are kept above a convex function, or below a concave one."""

    def __init__(self, one: Any, files: Integers, constraints: list[cp.Constraint]) -> None:
        self.one = one
        self.files = files
        self.constraints = constraints

    @singledispatchmethod
    def of(self, function: functions.Function, *args: Argument) -> cp.Expression:
        raise TypeError(f"no cone is known for {type(function).__name__}")

    @of.register
    def _exp(self, function: functions.Exp, x: Argument) -> cp.Expression:
        least, most = _SHARE_EXPONENTS if isinstance(function, functions.Share) else _EXPONENTS
        centre = np.clip(x.value, least, most)
        y = self._variable()
        self.constraints.append(cp.ExpCone(x.expr - times(centre, self.one), self.one, y))
        return times(np.exp(centre), y)

    @of.register
    def _log(self, function: functions.Log, x: Argument) -> cp.Expression:
        unit = x.unit(_NEAR_A_POLE)
        y = self._variable()
        self.constraints.append(cp.ExpCone(y, self.one, x.over(unit).expr))
        return y + times(np.log(unit), self.one)

    @of.register
    def _power(self, function: functions.PowerOf, x: Argument) -> cp.Expression:
        p = function.exponent
        one = as_expression(self.one)
        limit = _LARGEST_POWER ** (1 / max(abs(p), 1))
        unit = np.clip(x.unit(_NEAR_ZERO if p > 1 else _NEAR_A_POLE), 1 / limit, limit)
        x = x.over(unit)
        y = self._variable()
        if abs(p) < 1 / _DENOMINATOR:
            return times(unit**p, one + p * self.of(functions.Log(), x))
        # Each case says that `mean` is at most a weighted geometric mean of two `parts`.
        if p > 1:
            weight = _fraction(1 / p)
            base = x.expr
            if not (function.even and p == 2):
                other = -base if function.even else 0 * base
                base = self.of(functions.Maximum(), *(x._replace(expr=e) for e in (base, other)))
            used = 1 / weight
            mean = base
            parts = [y, one]
        elif p > 0:
            used = weight = _fraction(p)
            mean = y
            parts = [x.expr, one]
        else:
            weight = _fraction(p / (p - 1))
            used = weight / (weight - 1)
            mean = one
            parts = [x.expr, y]
        self.constraints += gm_constrs(mean, parts, (weight, 1 - weight))
        # If the exponent had to be rounded, the value and the slope at `unit` are still right.
        return times(unit**p, one + p / float(used) * (y - one))

    @of.register
    def _perspective(
        self, function: functions.Perspective, x: Argument, s: Argument
    ) -> cp.Expression:
        unit = s.unit(_NEAR_ZERO)
        inner = Epigraphs(s.over(unit).expr, self.files, self.constraints)
        return times(unit, inner.of(function.inner, x.over(unit)))

    @of.register
    def _maximum(self, function: functions.Maximum, *args: Argument) -> cp.Expression:
        largest = np.max([arg.value for arg in args], axis=0)
        sizes = [np.where(arg.value + arg.size >= largest, arg.size, 0) for arg in args]
        unit = _positive(np.max(sizes, axis=0))
        y = self._variable()
        for arg in args:
            row = np.maximum(unit, arg.size)
            self.constraints.append(times(unit / row, y) >= arg.over(row).expr)
        return times(unit, y)

    @of.register
    def _log_sum_exp(self, function: functions.LogSumExp, *args: Argument) -> cp.Expression:
        y = self._variable()
        shares = [self._variable() for _ in args]
        pairs = zip(args, shares, strict=True)
        self.constraints += [cp.ExpCone(arg.expr - y, self.one, share) for arg, share in pairs]
        self.constraints.append(sum(shares) <= self.one)
        return y

    @of.register
    def _norm(self, function: functions.Norm, *args: Argument) -> cp.Expression:
        unit = _positive(np.max([arg.size for arg in args], axis=0))
        y = self._variable()
        self.constraints.append(cp.SOC(y, cp.vstack([arg.over(unit).expr for arg in args])))
        return times(unit, y)

    @of.register
    def _huber(self, function: functions.Huber, x: Argument) -> cp.Expression:
        unit = _positive(np.minimum(x.unit(_NEAR_ZERO), function.threshold))
        inside = Argument(times(unit, self._variable()), unit, unit)
        beyond = (x._replace(expr=sign * (x.expr - inside.expr)) for sign in (1, -1))
        square = self.of(functions.PowerOf(2, even=True), inside)
        return square + 2 * function.threshold * self.of(functions.Maximum(), *beyond)

    @of.register
    def _xexp(self, function: functions.XExp, x: Argument) -> cp.Expression:
        above = self._variable()
        y = self._variable()
        square = self.of(functions.PowerOf(2, even=True), x._replace(expr=above))
        self.constraints += [above >= x.expr, cp.ExpCone(square, above, y)]
        return y

    @of.register
    def _shape(self, function: functions.Shape, b: Argument) -> cp.Expression:
        curve = function.curve.take(self.files)
        if isinstance(curve, curves.Polynomial):
            return self._polynomial(curve, b)
        if isinstance(curve, curves.Hyperbolic):
            return self._hyperbolic(curve, b)
        if not isinstance(curve, curves.Power):
            raise TypeError(f"no cone is known for {type(curve).__name__}")
        absent = self.one - times(curve.reach, b.expr)
        if curve.degree == 1:
            return absent
        argument = Argument(absent, 1 - curve.reach * b.value, b.size)
        return self.of(functions.PowerOf(curve.degree, even=curve.degree == 2), argument)

    def _hyperbolic(self, curve: curves.Hyperbolic, b: Argument) -> cp.Expression:
        """One attempt's miss has two forms, and each cancels badly where the other is sound."""
        w = curve.w
        v = curve.v
        at = np.clip(curve.offset + curve.rate * b.value, 0, 1)
        x = times(curve.offset, self.one) + curve.rate * b.expr
        below = w * x + v * self.one
        unit = w * at + v
        y = self._variable()
        if w > _STRONGLY_CURVED:  # y >= unit / (w x + v)
            above = self.one
            once = (1 - 1 / w) * self.one + times(v / w / unit, y)
        else:  # y >= unit * x ** 2 / (w x + v)
            above = x
            once = self.one - x / v + times(w / v / unit, y)
        below = times(1 / unit, below)
        self.constraints.append(cp.SOC(y + below, cp.vstack([2 * above, y - below])))
        if curve.attempts == 1:
            return once
        miss = 1 - at / unit
        return self.of(
            functions.PowerOf(curve.attempts, even=curve.attempts == 2), Argument(once, miss, miss)
        )

    def _polynomial(self, curve: curves.Polynomial, b: Argument) -> cp.Expression:
        """With y_0 = 1 and y_1 = (1 - b) / unit, the cones y_n y_(n mod 2) >= y_ceil(n/2) ** 2 give
        y_n >= y_1 ** n. Halving keeps the chain short, so that errors cannot pile up along it.
        """
        files = len(self.files)
        degrees = curve.degrees[:, None]
        typical = curve.shape(_SHORT_OF_THE_GUESS * b.value)
        typical = np.maximum(typical, max(_NEAR_ZERO * typical.mean(), ALMOST_ZERO))
        with np.errstate(divide="ignore", over="ignore"):
            limits = (_LARGEST_TERM * typical / curve.coefficients) ** (1 / degrees)
        unit = np.clip(limits.min(axis=0), _NEAR_ZERO, 1)
        chain = np.array(_with_halves(set(curve.degrees.tolist())))
        first = cp.reshape(times(1 / unit, self.one - b.expr), (1, files), order="C")
        y = cp.vstack([self.one[None], first, cp.Variable((len(chain) - 2, files))])

        def rows(exponents: Array) -> cp.Expression:
            return cp.vec(y[np.searchsorted(chain, exponents)], order="C")

        power = rows(chain[2:])
        parity = rows(chain[2:] % 2)
        half = rows((chain[2:] + 1) // 2)
        self.constraints.append(cp.SOC(power + parity, cp.vstack([2 * half, power - parity])))
        costs = np.zeros((len(chain), files))
        costs[np.searchsorted(chain, curve.degrees)] = curve.coefficients * unit**degrees
        return cp.sum(cp.multiply(costs, y), axis=0)

    def _variable(self) -> cp.Variable:
        return cp.Variable(len(self.files))


def times(factor: Any, x: Any) -> Any:
    """An entrywise product with an array or an expression, in as few cvxpy atoms as possible."""
    if not isinstance(x, cp.Expression):
        return factor * x
    return x if np.all(factor == 1) else cp.multiply(np.broadcast_to(factor, x.shape), x)


def entries(function: functions.Function) -> int:
    """Roughly how many variables and cone entries `function` comes to for one file."""
    if isinstance(function, functions.Shape) and isinstance(function.curve, curves.Polynomial):
        return _CONE_ENTRIES * len(_with_halves(set(function.curve.degrees.tolist())))
    is_chain = isinstance(function, functions.Shape | functions.PowerOf)
    return _CONE_ENTRIES * (_USUAL_CHAIN if is_chain else 1)


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _fraction(weight: float) -> Fraction:
    most = max(_DENOMINATOR, int(2 / weight))
    return min(Fraction(weight).limit_denominator(most), 1 - Fraction(1, most))


def _with_halves(degrees: set[int]) -> list[int]:
    while not degrees >= (halves := {(degree + 1) // 2 for degree in degrees} | {0, 1}):
        degrees |= halves
    return sorted(degrees)
