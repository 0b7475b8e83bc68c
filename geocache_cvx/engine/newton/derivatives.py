"""The gradients and Hessians of formulas, for many files at once.

A vector maps the number of each unknown that it has to an array over files. A matrix does the same
for pairs of numbers, the larger first. The shared unknowns come after the coordinates.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    Shared,
    is_number,
    plus,
    times,
)
from geocache_cvx.separable.functions import Bends, Tangent

Vector = dict[int, Any]
Matrix = dict[tuple[int, int], Any]
Knots = Mapping[tuple[Applied, int], Array]  # by a function and one of its guarded arguments


def combined(parts: Iterable[tuple[Any, Vector]]) -> Vector:
    """The sum of factor * vector."""
    total: Vector = {}
    for factor, vector in parts:
        for index, entry in vector.items():
            total[index] = plus(total.get(index, 0.0), times(factor, entry))
    return total


def dot(vector: Vector, step: Vector) -> Any:
    total = 0.0
    for index, entry in vector.items():
        total = plus(total, times(entry, step.get(index, 0.0)))
    return total


def add_outer(matrix: Matrix, factor: Any, vector: Vector) -> None:
    """Add factor * vector vector', in place."""
    for row, left in vector.items():
        scaled = times(factor, left)
        for column, right in vector.items():
            if column < row or (column == row and not is_number(left, -1)):
                matrix[row, column] = plus(matrix.get((row, column), 0.0), times(scaled, right))
            elif column == row:
                matrix[row, row] = plus(matrix.get((row, row), 0.0), factor)


class Derivatives(Evaluation):
    """Smooth formulas at the coordinates `x` and the `shared` unknowns.

    Below its `knots` a function goes on as a parabola, so a search may start outside its domain.
    Unless a Hessian `is_exact`, what a price of the wrong sign would take off it is left out.
    """

    def __init__(self, x: Array, shared: Array, knots: Knots, is_exact: bool) -> None:
        self.is_exact = is_exact
        super().__init__(x, shared, slice(None))
        self._knots = knots
        self._slopes: dict[Formula | Applied, Vector] = {}
        self._bends: dict[Applied, Bends] = {}

    def inside(self, node: Applied) -> list[Array]:
        """The arguments of `node`, each at least at its knot."""
        args = list(self.arguments(node))
        for position in node.function.guarded:
            knot = self._knots.get((node, position))
            if knot is not None and (args[position] < knot).any():
                args[position] = np.maximum(args[position], knot)
        return args

    def tangent(self, node: Applied) -> Tangent:
        if node not in self._tangents:
            inside = self.inside(node)
            value, slopes = tangent = node.function.tangent(inside, self.files)
            self._bends[node] = node.function.bends(inside, tangent)
            pairs = zip(self.arguments(node), inside, strict=True)
            moves = [0.0 if arg is near else arg - near for arg, near in pairs]
            if not all(is_number(move, 0) for move in moves):
                value = value + sum(map(times, slopes, moves))
                for bend, direction in self._bends[node]:
                    along = sum(map(times, direction, moves))
                    value = value + bend * along**2 / 2
                    slopes = [s + bend * along * d for s, d in zip(slopes, direction, strict=True)]
            self._tangents[node] = value, slopes
        return self._tangents[node]

    def slopes(self, item: Formula | Node) -> Vector:
        if isinstance(item, Coordinate):
            return {item.index: 1.0}
        if isinstance(item, Shared):
            return {len(self.x) + item.index: 1.0}
        if item not in self._slopes:
            parts: Iterable[tuple[Any, Any]]
            if isinstance(item, Formula):
                parts = item.terms.items()
            else:
                parts = zip(item.args, self.tangent(item)[1], strict=True)
            self._slopes[item] = combined((factor, self.slopes(part)) for part, factor in parts)
        return self._slopes[item]

    def second_order(
        self, parts: Iterable[tuple[Any, Formula]], applied: Sequence[Applied]
    ) -> tuple[Vector, Matrix]:
        """The gradient and the Hessian of the sum of factor * formula, from the outside in.

        `applied` has its functions, the innermost first.
        """
        factors: dict[Node, Any] = {}

        def expand(factor: Any, formula: Formula) -> None:
            for node, own in formula.terms.items():
                factors[node] = plus(factors.get(node, 0.0), times(factor, own))

        for factor, formula in parts:
            expand(factor, formula)
        hessian: Matrix = {}
        for node in reversed(applied):
            if is_number(factor := factors.pop(node, 0.0), 0):
                continue
            _, slopes = self.tangent(node)
            for bend, direction in self._bends[node]:
                along = combined(zip(direction, map(self.slopes, node.args), strict=True))
                add_outer(
                    hessian, factor * bend if self.is_exact else np.maximum(factor * bend, 0), along
                )
            for arg, slope in zip(node.args, slopes, strict=True):
                expand(times(factor, slope), arg)
        return combined((factor, self.slopes(node)) for node, factor in factors.items()), hessian
