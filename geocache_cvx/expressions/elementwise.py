"""cvxpy's elementwise atoms, as formulas."""

import operator
from collections.abc import Callable
from functools import reduce

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power

from geocache_cvx.expressions.atoms import CurveShape
from geocache_cvx.expressions.builder import SeparableBuilder
from geocache_cvx.expressions.values import is_even
from geocache_cvx.proofs import functions
from geocache_cvx.proofs.formulas import Formula

Rewrite = Callable[..., Formula]

LINEAR: dict[type, Rewrite] = {
    AddExpression: lambda *terms: reduce(operator.add, terms),
    NegExpression: operator.neg,
    cp.multiply: lambda x, y: x * y.offset if not y.terms else y * x.offset,
    DivExpression: lambda x, y: x * (1 / np.where(y.offset == 0, 1, y.offset)[()]),
}
_ONE = Formula(offset=1.0)


class Rewrites:
    """Each method is the cvxpy function of that name, on formulas."""

    def __init__(self, builder: SeparableBuilder) -> None:
        self.applied = builder.applied

    def of(self, atom: cp.Expression) -> Rewrite | None:
        """How to rewrite `atom`, or None if it is not elementwise."""
        if isinstance(atom, Power):
            return lambda x: self.power(x, float(atom.p.value))
        if isinstance(atom, CurveShape):
            return lambda b: self.applied(functions.Shape(atom.curve), b)
        if isinstance(atom, cp.huber):
            return lambda x: self.applied(functions.Huber(float(atom.M.value)), x)
        known: dict[type, Rewrite] = {
            **LINEAR,
            cp.abs: self.abs,
            cp.entr: lambda x: -self.rel_entr(x, _ONE),
            cp.exp: self.exp,
            cp.kl_div: lambda x, y: self.rel_entr(x, y) - x + y,
            cp.log: lambda x: self.applied(functions.Log(), x),
            cp.log1p: lambda x: self.applied(functions.Log(), x + 1.0),
            cp.logistic: lambda x: self.log_sum_exp(x, Formula()),
            cp.maximum: self.maximum,
            cp.minimum: self.minimum,
            cp.rel_entr: self.rel_entr,
            cp.xexp: lambda x: self.applied(functions.XExp(), x),
        }
        return known.get(type(atom))

    def exp(self, x: Formula) -> Formula:
        if np.abs(x.offset).max() > 100:
            return self.applied(functions.Exp(), x)
        # As a weight, unlike an offset, per-file data adds up exactly over a group.
        return self.applied(functions.Exp(), Formula(x.terms)) * np.exp(x.offset)

    def power(self, x: Formula, exponent: float) -> Formula:
        return x if exponent == 1 else self.applied(functions.Power(exponent, is_even(exponent)), x)

    def power_over(self, x: Formula, scale: Formula, exponent: float) -> Formula:
        """|x| ** exponent / scale ** (exponent - 1)."""
        inner = functions.Power(exponent, even=exponent > 1)
        return self.applied(functions.Perspective(inner), x, scale)

    def abs(self, x: Formula) -> Formula:
        return self.maximum(x, -x)

    def maximum(self, *args: Formula) -> Formula:
        return args[0] if len(args) == 1 else self.applied(functions.Maximum(), *args)

    def minimum(self, *args: Formula) -> Formula:
        return -self.maximum(*(-arg for arg in args))

    def log_sum_exp(self, *args: Formula) -> Formula:
        return self.applied(functions.LogSumExp(), *args)

    def norm(self, *args: Formula) -> Formula:
        return self.applied(functions.Norm(), *args)

    def rel_entr(self, x: Formula, y: Formula) -> Formula:
        return -self.applied(functions.Perspective(functions.Log()), y, x)


def has_unspoken_domain(atom: cp.Expression) -> bool:
    """Whether cvxpy forbids a negative argument of `atom`, while its formula allows one."""
    if isinstance(atom, Power):
        limited = atom.p.value > 1 and not is_even(float(atom.p.value))
    else:
        limited = isinstance(atom, cp.xexp | cp.entr | cp.rel_entr | cp.kl_div)
    return bool(limited and atom.args[0].is_affine() and not atom.args[0].is_nonneg())
