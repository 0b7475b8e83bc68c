"""Factor every file's small matrix at once. An entry that is absent costs nothing."""

from collections.abc import Sequence

import numpy as np

from geocache_cvx.engine.newton.derivatives import Matrix, Vector, add_outer, dot

_LEAST_PIVOT = 1e-15  # of its diagonal entry: what rounding leaves of it after cancellation


class Elimination:
    """L D L' of a `matrix`, which it uses up, for some `unknowns`.

    `pivots` has 1 / |D|, so a step goes downhill even where a formula is not convex.
    What is left is the `rest`: the Schur complement on the other unknowns.
    """

    def __init__(self, matrix: Matrix, unknowns: Sequence[int]) -> None:
        self.pivots: Vector = {}
        self._columns: dict[int, Vector] = {}
        floors = {index: _LEAST_PIVOT * np.abs(matrix[index, index]) for index in unknowns}
        # The last are heights, which have the fewest neighbours.
        for index in reversed(unknowns):
            pivot = 1 / np.maximum(np.abs(matrix.pop((index, index))), floors[index])
            pairs = [pair for pair in matrix if index in pair]
            column = {sum(pair) - index: matrix.pop(pair) for pair in pairs}
            self.pivots[index] = pivot
            self._columns[index] = {other: entry * pivot for other, entry in column.items()}
            if column:
                add_outer(matrix, -pivot, column)
        self.rest = matrix

    def forward(self, vector: Vector) -> Vector:
        """The inverse of L, times `vector`."""
        vector = dict(vector)
        for index, column in self._columns.items():
            if index in vector:
                for other, entry in column.items():
                    vector[other] = vector.get(other, 0.0) - entry * vector[index]
        return vector

    def backward(self, reduced: Vector, others: Vector) -> Vector:
        """The step against a gradient that `forward` has `reduced`, given that of the `others`."""
        step = dict(others)
        for index, column in reversed(self._columns.items()):
            step[index] = -(self.pivots[index] * reduced.get(index, 0.0))
            if column:
                step[index] = step[index] - dot(column, step)
        return step
