"""The value of a cvxpy expression at a given point, with exact exponents and strict domains."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from scipy import sparse

from geocache_cvx.common.values import Array

SPREADING = (Promote, broadcast_to)
_ROUNDING = 1e-9


class Values:
    """Expressions at one point, each worked out once. `given` has each variable's value, by id.

    Outside an expression's domain its value is NaN or infinite. No variable is changed.
    """

    def __init__(self, given: Mapping[int, Array]) -> None:
        self.given = given
        self._known: dict[int, tuple[cp.Expression, Any]] = {}

    def of(self, expression: cp.Expression) -> Array:
        value = self.raw(expression)
        return np.asarray(value.toarray() if sparse.issparse(value) else value, float)

    def raw(self, expression: cp.Expression) -> Any:
        """`of`, except that a sparse matrix stays sparse."""
        if id(expression) not in self._known:
            with np.errstate(all="ignore"):
                self._known[id(expression)] = expression, self._computed(expression)
        return self._known[id(expression)][1]

    def _computed(self, expression: cp.Expression) -> Any:
        if isinstance(expression, cp.Variable):
            return self.given[expression.id]
        if not isinstance(expression, Atom) or not expression.size:
            for variable in expression.variables():  # a transform, which only cvxpy can evaluate
                if variable.id in self.given:
                    variable.save_value(self.given[variable.id])
            return expression.value
        if isinstance(expression, SPREADING):
            return np.broadcast_to(self.of(expression.args[0]), expression.shape)
        if isinstance(expression, Power):
            return _power(self.of(expression.args[0]), expression)
        if isinstance(expression, Pnorm):
            expression = exact(expression, expression.args)
        args = [self.raw(arg) for arg in expression.args]
        value = expression.numeric(args)
        if (
            isinstance(expression, MulExpression)
            and not sparse.issparse(value)
            and np.isnan(value).any()
        ):
            # A file without weight counts for nothing, even if its term is infinite.
            value = expression.numeric(
                [x if sparse.issparse(x) else np.clip(x, -1e300, 1e300) for x in args]
            )
            value = np.where(np.abs(value) > 1e200, value * np.inf, value)
        return value if sparse.issparse(value) else np.reshape(value, expression.shape)


def exact(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """A copy of `atom` on `args`, with its exponent as written where cvxpy would round it."""
    if isinstance(atom, Power) and atom.approx_error > 1e-14:
        return cp.power(args[0], float(atom.p.value), approx=False)
    if isinstance(atom, Pnorm):
        is_rounded = abs(atom.p - atom.original_p) > 1e-14
        return cp.pnorm(args[0], atom.original_p, atom.axis, atom.keepdims, approx=not is_rounded)
    return atom.copy(args)


def is_even(exponent: float) -> bool:
    """Whether cvxpy allows a negative number under this exponent: 2, 4, 8 and so on."""
    return bool(exponent > 1 and np.log2(exponent) % 1 == 0)


def nodes(root: Any, seen: set[int]) -> Iterator[Any]:
    """Every part of an expression not `seen` before, the innermost first."""
    if id(root) not in seen:
        seen.add(id(root))
        for child in getattr(root, "args", ()):
            yield from nodes(child, seen)
        yield root


def _power(x: Array, atom: Power) -> Array:
    exponent = float(atom.p.value)
    if exponent in (0, 1) or is_even(exponent) or atom.args[0].is_constant():
        return np.asarray(x**exponent)
    may_be_negative = exponent > 1 and not atom.args[0].is_affine()
    inside = may_be_negative | (x >= -_ROUNDING * max(np.abs(x).max(), 1))
    return np.where(inside, np.maximum(x, 0) ** exponent, np.nan)
