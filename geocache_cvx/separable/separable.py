"""The part of a problem that splits by file.

Every file has its own few unknowns, inside a box and under the same `local_constraints`. Files meet
only in *totals*, which are weighted sums over files of some formula, and in a few shared unknowns.
Given a price for each total, every file can therefore be placed on its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.separable.formulas import (
    Applied,
    Data,
    Evaluation,
    Formula,
    Node,
    Shared,
    applied_in,
    plus,
    times,
)
from geocache_cvx.separable.functions import WITHOUT_CONES


class DenseSum(NamedTuple):
    """A part of total number `row`: the sum of weights * node over all files."""

    node: Node
    row: int
    weights: Data

    def cost(self, prices: Array, files: int) -> Data:
        return times(float(prices[self.row]), self.weights)  # type: ignore[no-any-return]

    def by_group(self, values: Data, label: Integers, shape: tuple[int, int]) -> sparse.coo_array:
        terms = times(self.weights, values)
        groups = np.arange(shape[1])
        if np.shape(terms) == label.shape:
            sums = np.bincount(label, terms, shape[1])
        else:
            sums = np.bincount(label, minlength=shape[1]) * terms
        return sparse.coo_array((sums, (np.full(shape[1], self.row), groups)), shape)


class SparseSum(NamedTuple):
    """Parts of totals: for each i, number `row[i]` gains weights[i] * node at file `files[i]`."""

    node: Node
    row: Integers
    files: Integers
    weights: Array

    def cost(self, prices: Array, files: int) -> Data:
        return np.asarray(np.bincount(self.files, prices[self.row] * self.weights, files), float)

    def by_group(self, values: Data, label: Integers, shape: tuple[int, int]) -> sparse.coo_array:
        terms = self.weights * np.broadcast_to(values, len(label))[self.files]
        return sparse.coo_array((terms, (self.row, label[self.files])), shape)


class LocalConstraint(NamedTuple):
    """A constraint on each file by itself.

    `excess` <= 0, or == 0 for an `equality`, at each of `files` (a mask) or at all of them.
    """

    excess: Formula
    files: NDArray[np.bool_] | None
    equality: bool = False

    def is_broken(self, point: Evaluation, allowance: Data) -> NDArray[np.bool_]:
        """At each file of `point`, whether the constraint applies and fails by more than that."""
        excess = point.of(self.excess)
        is_beyond = (np.abs(excess) if self.equality else excess) > allowance
        return is_beyond if self.files is None else is_beyond & self.files[point.files]


@dataclass(frozen=True, eq=False)
class Separable:
    """The files' own unknowns, local constraints and sums.

    `low` and `high` bound each coordinate, and `shared_low` each shared unknown.
    """

    files: int
    low: Array
    high: Array
    shared_low: Array
    totals: int
    sums: Sequence[DenseSum | SparseSum]
    local_constraints: Sequence[LocalConstraint]
    is_convex: bool = True

    @cached_property
    def applied(self) -> list[Applied]:
        """Every function applied, the innermost first."""
        in_constraints = [node for local in self.local_constraints for node in local.excess.terms]
        return list(applied_in([*(each.node for each in self.sums), *in_constraints]))

    @cached_property
    def formulas(self) -> list[Formula]:
        args = [arg for node in self.applied for arg in node.args]
        return [*args, *(local.excess for local in self.local_constraints)]

    @cached_property
    def sees_shared(self) -> Mask:
        """For each shared unknown, whether the files' formulas have it."""
        nodes = {each.node for each in self.sums}.union(*(each.terms for each in self.formulas))
        return np.array([Shared(index) in nodes for index in range(len(self.shared_low))], bool)

    @property
    def lacks_cones(self) -> bool:
        """Whether some function cannot go into a conic model."""
        return any(isinstance(node.function, WITHOUT_CONES) for node in self.applied)

    @cached_property
    def signs(self) -> Array:
        """1 for a convex total, -1 for a concave one and 0 for a linear one.

        A price of the opposite sign would make the files' problems concave. Where those need not be
        convex, any price will do.
        """
        bend = np.zeros(self.totals)
        if not self.is_convex:
            return bend
        for each in self.sums:
            if isinstance(each.node, Applied):
                weights = np.sum(each.weights) if isinstance(each, DenseSum) else each.weights
                np.add.at(bend, each.row, weights if each.node.function.is_convex else -weights)
        return np.sign(bend)

    def totals_at(self, point: Evaluation) -> Array:
        """The totals, at a `point` that has every file."""
        totals = np.zeros(self.totals)
        for each in self.sums:
            values = np.broadcast_to(point.of_node(each.node), self.files)
            if isinstance(each, DenseSum):
                totals[each.row] += np.einsum(
                    "j,j", np.broadcast_to(each.weights, self.files), values
                )
            else:
                totals += np.bincount(each.row, each.weights * values[each.files], self.totals)
        return totals

    def sums_by_group(self, label: Integers) -> list[DenseSum | SparseSum]:
        """For a library with one entry for each group, where file j is in group `label[j]`."""

        def added(weights: Data) -> Array:
            return np.asarray(np.bincount(label, np.broadcast_to(weights, self.files)), float)

        return [
            each._replace(weights=added(each.weights))
            if isinstance(each, DenseSum)
            else each._replace(files=label[each.files])
            for each in self.sums
        ]

    def inner_data(self) -> Iterator[Array]:
        """The per-file data inside formulas, which a group of files cannot simply add up."""
        for formula in self.formulas:
            yield from (data for data in formula.data() if not isinstance(data, float))
        for node in self.applied:
            yield from node.function.per_file_data()

    def cost(self, prices: Array) -> Formula:
        """What a file pays for its part in the totals."""
        costs: dict[Node, Data] = {}
        for each in self.sums:
            costs[each.node] = plus(costs.get(each.node, 0.0), each.cost(prices, self.files))
        return Formula(costs)
