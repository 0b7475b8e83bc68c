"""cvxpy's elementwise atoms, as formulas."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import cvxpy as cp
import numpy as np

from geocache_cvx.expressions.atoms import CurveShape
from geocache_cvx.expressions.internals import (
    AddExpression,
    DivExpression,
    Huber,
    NegExpression,
    Power,
    exponent,
    is_even,
)
from geocache_cvx.expressions.separable_builder import SeparableBuilder
from geocache_cvx.expressions.special import Special, StandIn
from geocache_cvx.separable import functions
from geocache_cvx.separable.formulas import Formula

Rewrite = Callable[..., Formula]

LINEAR = (AddExpression, NegExpression, cp.multiply, DivExpression)  # in a convex problem
_ONE = Formula(offset=1.0)
_HUGE = 1e100  # stands for infinity, and its square is still finite
_LARGEST_OFFSET = 100  # in an exponent; a larger one would overflow as a weight


class Rewrites:
    """The elementwise atoms on formulas. Each method is the cvxpy function of that name."""

    def __init__(self, builder: SeparableBuilder) -> None:
        self.applied = builder.applied

    def of(self, atom: cp.Expression) -> Rewrite | None:
        """How to rewrite `atom`, or None if it is not elementwise."""
        if isinstance(atom, Power):
            return lambda x: self.power(x, exponent(atom))
        if isinstance(atom, CurveShape):
            return lambda b: self.applied(functions.Shape(atom.curve), b)
        if isinstance(atom, Special):
            return lambda *args: self.special(atom.stand_in, args)
        if isinstance(atom, Huber):
            return lambda x: self.applied(functions.Huber(float(atom.M.value)), x)
        known: dict[type, Rewrite] = {
            AddExpression: lambda *terms: reduce(operator.add, terms),
            NegExpression: operator.neg,
            DivExpression: self.divide,
            cp.multiply: self.multiply,
            cp.abs: lambda x: self.size_of(atom.args[0])(x),
            cp.entr: lambda x: -self.rel_entr(x, _ONE),
            cp.exp: self.exp,
            cp.kl_div: lambda x, y: self.rel_entr(x, y) - x + y,
            cp.log: lambda x: self.applied(functions.Log(), x),
            cp.log1p: lambda x: self.applied(functions.Log(), x + 1.0),
            cp.logistic: lambda x: self.log_sum_exp(x, Formula()),
            cp.maximum: self.maximum,
            cp.minimum: self.minimum,
            cp.rel_entr: self.rel_entr,
            cp.xexp: lambda x: self.xexp(x, is_convex=atom.is_atom_convex()),
        }
        return known.get(type(atom))

    def special(self, stand_in: StandIn, args: Sequence[Formula]) -> Formula:
        data = [arg.offset for arg in args[stand_in.moving :]]
        return self.applied(stand_in.function(data), *args[: stand_in.moving])

    def multiply(self, x: Formula, y: Formula) -> Formula:
        if not (x.terms and y.terms):
            return x * y.offset if not y.terms else y * x.offset
        return self.applied(functions.Product(), x, y)

    def divide(self, x: Formula, y: Formula) -> Formula:
        if not y.terms:
            return x * (1 / np.where(y.offset == 0, 1, y.offset)[()])
        return self.multiply(x, self.applied(functions.Reciprocal(), y))

    def exp(self, x: Formula) -> Formula:
        if np.abs(x.offset).max() > _LARGEST_OFFSET:
            return self.applied(functions.Exp(), x)
        # As a weight, unlike an offset, per-file data adds up exactly over a group.
        return self.applied(functions.Exp(), Formula(x.terms)) * np.exp(x.offset)

    def xexp(self, x: Formula, *, is_convex: bool) -> Formula:
        return self.applied(functions.XExp(), x) if is_convex else self.multiply(x, self.exp(x))

    def power(self, x: Formula, exponent: float) -> Formula:
        return (
            x if exponent == 1 else self.applied(functions.PowerOf(exponent, is_even(exponent)), x)
        )

    def power_over(self, x: Formula, scale: Formula, exponent: float) -> Formula:
        """|x| ** exponent / scale ** (exponent - 1)."""
        inner = functions.PowerOf(exponent, even=exponent > 1)
        return self.applied(functions.Perspective(inner), x, scale)

    def abs(self, x: Formula) -> Formula:
        return self.maximum(x, -x)

    def size_of(self, written: cp.Expression) -> Rewrite:
        """abs, for an argument that was `written` so. With a known sign it needs no kink."""
        if written.is_nonneg():
            return lambda x: x
        return operator.neg if written.is_nonpos() else self.abs

    def maximum(self, *args: Formula) -> Formula:
        args = tuple(map(_finite_below, args))
        return args[0] if len(args) == 1 else self.applied(functions.Maximum(), *args)

    def minimum(self, *args: Formula) -> Formula:
        return -self.maximum(*(-arg for arg in args))

    def log_sum_exp(self, *args: Formula) -> Formula:
        return self.applied(functions.LogSumExp(), *args)

    def norm(self, *args: Formula) -> Formula:
        return self.applied(functions.Norm(), *args)

    def rel_entr(self, x: Formula, y: Formula) -> Formula:
        return -self.applied(functions.Perspective(functions.Log()), y, x)


def _finite_below(x: Formula) -> Formula:
    """An argument of -inf never is the maximum, and a huge number is easier to reckon with."""
    if not np.isneginf(x.offset).any():
        return x
    return Formula(x.terms, np.maximum(x.offset, -_HUGE))


def has_implicit_domain(atom: cp.Expression) -> bool:
    """Whether cvxpy forbids a negative argument of `atom`, while its formula allows one."""
    if isinstance(atom, Power):
        limited = exponent(atom) > 1 and not is_even(exponent(atom))
    else:
        limited = isinstance(atom, cp.entr | cp.rel_entr | cp.kl_div)
    return bool(limited and atom.args[0].is_affine() and not atom.args[0].is_nonneg())
