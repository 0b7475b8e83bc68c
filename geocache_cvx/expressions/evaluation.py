"""The value of a cvxpy expression at a given point, by the checker's table of atoms."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.internals import (
    AddExpression,
    DivExpression,
    MulExpression,
    NegExpression,
    Stage,
    is_opaque,
)
from geocache_cvx.expressions.translation import Translation, dense
from geocache_cvx.proofs.building import GraphBuilder


class Values:
    """The values of expressions at one point, each worked out once. Outside a domain they are NaN.

    `given` has the value of each variable, by id.
    """

    def __init__(self, given: Mapping[int, Array], stage: Stage = Stage.FITTED) -> None:
        self.given = given
        self._constants = Translation(
            GraphBuilder(), lambda each: np.asarray(given[each.id], float), stage
        )

    def of(self, expression: cp.Expression) -> Array:
        return dense(self.raw(expression))

    def raw(self, expression: cp.Expression) -> Any:
        """`of`, except that a sparse matrix stays sparse."""
        return self._constants.of(expression)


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
    """The direct parts of an expression or a constraint. An opaque one has its variables."""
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
