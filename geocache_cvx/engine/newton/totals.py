"""What some files add to the totals, and how that moves with their unknowns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.newton.derivatives import Derivatives, Vector
from geocache_cvx.engine.newton.elimination import Elimination
from geocache_cvx.separable.formulas import Formula, Node, at, plus
from geocache_cvx.separable.separable import DenseSum, SparseSum

_FULL = 0.05  # a matrix with this share of its entries is quicker dense


class Totals:
    """The part of some `sums` that belongs to a `block` of files, with their `nodes` replaced."""

    def __init__(
        self, sums: Sequence[DenseSum | SparseSum], block: slice, nodes: Mapping[Node, Node]
    ) -> None:
        self.files = block.stop - block.start
        self.dense: dict[int, Formula] = {}  # by the number of a total
        listed: dict[Node, list[Any]] = {}
        for each in sums:
            if isinstance(each, DenseSum):
                part = Formula({nodes[each.node]: at(each.weights, block)})
                self.dense[each.row] = self.dense.get(each.row, Formula()) + part
            elif (is_here := (each.files >= block.start) & (each.files < block.stop)).any():
                entries = (
                    each.weights[is_here],
                    each.row[is_here],
                    each.files[is_here] - block.start,
                )
                listed.setdefault(nodes[each.node], []).append(entries)

        self.sparse: dict[Node, tuple[Integers, Any]] = {}  # some totals, and their weights by file
        for node, parts in listed.items():
            weights, rows, files = map(np.concatenate, zip(*parts, strict=True))
            used, rows = np.unique(rows, return_inverse=True)
            matrix = sparse.csr_array((weights, (rows, files)), (len(used), self.files))
            is_full = matrix.nnz > _FULL * len(used) * self.files
            self.sparse[node] = used, matrix.toarray() if is_full else matrix

    def at(self, point: Derivatives, count: int) -> Array:
        totals = np.zeros(count)
        for row, formula in self.dense.items():
            totals[row] = summed(point.of(formula), self.files)
        for node, (rows, weights) in self.sparse.items():
            totals[rows] += weights @ np.broadcast_to(point.of_node(node), self.files)
        return totals

    def cost(self, prices: Array) -> Iterator[tuple[Any, Formula]]:
        """What the files pay, as a sum of factor * formula."""
        for row, formula in self.dense.items():
            yield float(prices[row]), formula
        for node, (rows, weights) in self.sparse.items():
            yield prices[rows] @ weights, Formula({node: 1.0})

    def reduced(self, point: Derivatives, elimination: Elimination) -> "Jacobian":
        jacobian = Jacobian()
        by_row = {row: elimination.forward(point.slopes(each)) for row, each in self.dense.items()}
        for index in {index for vector in by_row.values() for index in vector}:
            rows = [row for row, vector in by_row.items() if index in vector]
            matrix = np.empty((len(rows), self.files))
            for line, row in zip(matrix, rows, strict=True):
                line[:] = by_row[row][index]
            jacobian.pieces.append((index, np.array(rows), matrix))
        for node, (used, weights) in self.sparse.items():
            for index, slope in elimination.forward(point.slopes(node)).items():
                jacobian.pieces.append((index, used, _by_column(weights, slope)))
        return jacobian


class Jacobian:
    """The slopes of the totals, in `pieces`: an unknown, some totals, and those x files."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, Integers, Any]] = []

    def add_times(self, vector: Vector, totals: Array) -> None:
        """Add the change in the `totals` under a step `vector`, in place."""
        for index, rows, matrix in self.pieces:
            if index in vector:
                totals[rows] += matrix @ np.broadcast_to(vector[index], matrix.shape[1])

    def priced(self, prices: Array, vector: Vector) -> Vector:
        """`vector`, plus the gradient of the totals at those `prices`."""
        vector = dict(vector)
        for index, rows, matrix in self.pieces:
            vector[index] = plus(vector.get(index, 0.0), prices[rows] @ matrix)
        return vector

    def add_schur(self, pivots: Vector, schur: Array) -> None:
        """Add how much the totals fall as their prices rise, in place."""
        for index, rows, matrix in self.pieces:
            if index not in pivots:
                continue
            scaled = _by_column(matrix, pivots[index])
            for _, columns, other in filter(lambda piece: piece[0] == index, self.pieces):
                product = scaled @ other.T
                schur[np.ix_(rows, columns)] += (
                    product.toarray() if sparse.issparse(product) else product
                )


def summed(entries: Any, files: int) -> float:
    """Over so many `files`, which may share one entry."""
    return float(np.sum(entries)) * (files if np.size(entries) == 1 else 1)


def _by_column(matrix: Any, factors: Any) -> Any:
    if not sparse.issparse(matrix):
        return matrix * factors
    data = matrix.data * np.broadcast_to(factors, matrix.shape[1])[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
