"""The value of a cvxpy expression at a given point, with exact exponents and strict domains."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.internals import (
    SPREADING,
    AddExpression,
    DivExpression,
    GeoMean,
    MulExpression,
    NegExpression,
    Pnorm,
    Power,
    assign,
    exact,
    exponent,
    is_opaque,
)

_ROUNDING = 1e-9  # of an array's largest entry: how far below 0 still counts as 0
_FOR_INFINITY = 1e300  # a finite stand-in, which a weight of 0 cancels
_WAS_INFINITE = 1e200  # what is left of it under any other weight


class Values:
    """The values of expressions at one point, each worked out once.

    `given` has the value of each variable, by id.
    """

    def __init__(self, given: Mapping[int, Array]) -> None:
        self.given = given
        self._known: dict[int, tuple[cp.Expression, Any]] = {}

    def of(self, expression: cp.Expression) -> Array:
        return dense(self.raw(expression))

    def raw(self, expression: cp.Expression) -> Any:
        """`of`, except that a sparse matrix stays sparse."""
        waiting = [expression]  # no recursion: users nest expressions in long loops
        with np.errstate(all="ignore"):
            while waiting:
                last = waiting[-1]
                if missing := [arg for arg in _operands(last) if id(arg) not in self._known]:
                    waiting += missing
                elif id(waiting.pop()) not in self._known:
                    self._known[id(last)] = last, self._computed(last)
        return self._known[id(expression)][1]

    def _computed(self, expression: cp.Expression) -> Any:
        if isinstance(expression, cp.Variable):
            return self.given[expression.id]
        if isinstance(expression, Power) and exponent(expression) == 0:
            return np.ones(expression.shape)
        if not _operands(expression):
            for variable in expression.variables():  # a transform, which only cvxpy can evaluate
                if variable.id in self.given:
                    assign(variable, self.given[variable.id])
            value = expression.value
            return (
                np.reshape(np.nan if value is None else value, expression.shape)
                if expression.variables()
                else value
            )
        args = [self._known[id(arg)][1] for arg in expression.args]
        if isinstance(expression, SPREADING):
            return np.broadcast_to(dense(args[0]), expression.shape)
        if isinstance(expression, Power):
            return _power(dense(args[0]), expression)
        atom = expression
        if isinstance(expression, Pnorm | GeoMean):
            atom = exact(expression, expression.args)
            atom = atom.args[0] if isinstance(atom, cp.reshape) else atom
        try:
            value = atom.numeric(args)
        except np.linalg.LinAlgError:
            return np.full(expression.shape, np.nan)
        if sparse.issparse(value):
            return value
        if isinstance(expression, MulExpression) and np.isnan(value).any():
            # A file without weight counts for nothing, even if its term is infinite.
            value = atom.numeric(
                [
                    x if sparse.issparse(x) else np.clip(x, -_FOR_INFINITY, _FOR_INFINITY)
                    for x in args
                ]
            )
            value = np.where(np.abs(value) > _WAS_INFINITE, value * np.inf, value)
        return np.reshape(value, expression.shape)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


def is_even(exponent: float) -> bool:
    """Whether cvxpy allows a negative number under this exponent: 2, 4, 8 and so on."""
    return bool(exponent > 1 and np.log2(exponent) % 1 == 0)


def nodes(*roots: Any) -> Iterator[Any]:
    """Every part of some expressions or constraints, each once, the innermost first."""
    seen: set[int] = set()
    waiting = [(root, False) for root in reversed(roots)]
    while waiting:
        node, is_opened = waiting.pop()
        if is_opened:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            waiting.append((node, True))
            waiting += [(arg, False) for arg in reversed(arguments(node))]


def arguments(node: Any) -> list[Any]:
    """The parts of an expression or a constraint; of one that is opaque, its variables."""
    if isinstance(node, cp.Variable):
        return []
    return list(node.variables() if is_opaque(node) else node.args)


def summands(number: cp.Expression, factor: float = 1.0) -> Iterator[tuple[float, cp.Expression]]:
    """An expression of one entry as a sum of factor * part, with the brackets multiplied out."""
    if number.is_constant() or is_opaque(number) or any(arg.size != 1 for arg in number.args):
        yield factor, number
    elif isinstance(number, AddExpression):
        for arg in number.args:
            yield from summands(arg, factor)
    elif isinstance(number, NegExpression):
        yield from summands(number.args[0], -factor)
    elif not any(arg.is_constant() for arg in number.args):
        yield factor, number
    elif isinstance(number, DivExpression) and number.args[1].is_constant():
        yield from summands(number.args[0], factor / Values({}).of(number.args[1]).item())
    elif isinstance(number, MulExpression):
        weight, part = number.args if number.args[0].is_constant() else reversed(number.args)
        yield from summands(part, factor * Values({}).of(weight).item())
    else:
        yield factor, number


def largest(*arrays: Array) -> Array:
    """Entry by entry, the largest finite magnitude among `arrays`."""
    found = np.zeros(())
    for array in arrays:
        found = np.maximum(found, np.nan_to_num(np.abs(array), posinf=0))
    return found


def _operands(expression: cp.Expression) -> list[cp.Expression]:
    """The arguments whose values give that of `expression`."""
    is_one = isinstance(expression, Power) and exponent(expression) == 0
    is_plain = not is_opaque(expression) and expression.size and not is_one
    return expression.args if is_plain else []


def _power(x: Array, atom: Power) -> Array:
    p = exponent(atom)
    if p == 1 or is_even(p) or atom.args[0].is_constant():
        return np.asarray(x**p)
    may_be_negative = p > 1 and not atom.args[0].is_affine()
    inside = may_be_negative | (x >= -_ROUNDING * max(largest(x).max(), 1))
    return np.where(inside, np.maximum(x, 0) ** p, np.nan)
