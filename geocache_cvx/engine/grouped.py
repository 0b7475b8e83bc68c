"""A problem with one column of unknowns for each group of files.

Weights add up exactly over a group. For data inside a formula, one member stands for the group.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cones import Argument, Epigraphs, entries, times
from geocache_cvx.engine.coupling import CoupledModel, Inputs
from geocache_cvx.engine.groups import Groups
from geocache_cvx.expressions.internals import as_expression
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    Shared,
    at,
)
from geocache_cvx.separable.functions import Function, Share
from geocache_cvx.separable.separable import LocalConstraint, Separable

_ENTRIES_PER_COORDINATE = 3  # the unknown and its two limits
_LEAST_SCALE = 1e-2  # of a coordinate's unit, for one that is guessed at 0
_LEAST_SHARE = 1e-3  # of a usual size: what a value at 0 counts as
_AT_A_POLE = 1e30  # a larger value is the edge of a domain, and no size


class Guess(NamedTuple):
    """Where the answer is expected: `x`, coordinates x groups, and the `shared` unknowns.

    `units` and `shared_units` are their usual sizes.
    """

    x: Array
    shared: Array
    units: Array
    shared_units: Array


class GroupedModel:
    """The conic model of a `problem` on `groups`, scaled around a `guess`.

    `advice` ends the message if the model is too large. With `squares`, those that only the
    objective has stay there, and need no cones.
    """

    def __init__(
        self,
        problem: BlockProblem,
        groups: Groups,
        guess: Guess,
        advice: str,
        *,
        squares: bool = False,
    ) -> None:
        separable = problem.separable
        per_group = _ENTRIES_PER_COORDINATE * len(guess.x) + len(separable.local_constraints)
        per_group += sum(entries(node.function) for node in separable.applied)
        limits.MODEL.check(groups.count * per_group, advice)
        self.groups = groups
        self._guess = guess
        inner_data = list(separable.inner_data())
        if separable.local_constraints or inner_data:
            self._members = groups.members(inner_data)
        else:  # any file will do
            self._members = np.zeros(groups.count, np.int64)
        self._point = Evaluation(guess.x, guess.shared, self._members)
        # A group's multipliers grow with its size. Sharing that evenly between the primal and the
        # dual side takes SCS about ten times fewer iterations.
        self._stretch = np.sqrt(groups.copies / groups.copies.mean())
        self._constraints: list[cp.Constraint] = []
        self._nodes: dict[Node, tuple[Integers, cp.Expression]] = {}
        self._sizes: dict[Node, Array] = {}

        weights = _weights_by_group(separable, groups)
        self._add_unknowns(separable)
        supports = self._supports(separable, weights)
        kept = [node for node in supports if squares and _is_only_a_cost(problem, node, weights)]
        for node, where in supports.items():
            if node not in kept:
                self._add_function(node, where)
        costs = problem.coupling.costs[problem.totals]
        penalties = [self._quadratic(node, costs @ weights[node]) for node in kept]
        for local in separable.local_constraints:
            self._add_local(local)
        inputs = self._inputs(separable, weights)._replace(penalty=sum(penalties) if kept else None)
        self.coupled = CoupledModel(problem, inputs)

    @property
    def x(self) -> Array | None:
        """The coordinates of each group, once the model is solved."""
        return None if self._x.value is None else np.asarray(self._x.value * self._scales)

    def _add_unknowns(self, separable: Separable) -> None:
        guess = self._guess
        every = np.arange(self.groups.count)
        sizes = np.maximum(np.abs(guess.x), _LEAST_SCALE * guess.units[:, None])
        sizes[np.isfinite(separable.high - separable.low)] = 1
        self._x = cp.Variable(guess.x.shape, name="placement")
        self._scales = sizes / self._stretch
        for limit, is_upper in ((separable.low, False), (separable.high, True)):
            if (is_limited := np.isfinite(limit)).any():
                x = self._x if is_limited.all() else self._x[is_limited]
                end = limit[is_limited, None] / self._scales[is_limited]
                self._constraints.append(x <= end if is_upper else x >= end)
        for index, size in enumerate(sizes):
            self._nodes[Coordinate(index)] = every, times(size, self._x[index])
            self._sizes[Coordinate(index)] = size
        self._shared = [cp.Variable(1) for _ in guess.shared]
        for index, (z, unit) in enumerate(zip(self._shared, guess.shared_units, strict=True)):
            self._nodes[Shared(index)] = every, (unit * self._stretch[:, None]) @ z
            self._sizes[Shared(index)] = np.full(len(every), unit)

    def _add_local(self, local: LocalConstraint) -> None:
        where = np.arange(self.groups.count)
        if local.files is not None:
            where = where[local.files[self._members]]
        excess = self._argument(local.excess, where)
        scaled = excess.over(np.where(excess.size > 0, excess.size, 1)).expr
        self._constraints.append(scaled == 0 if local.equality else scaled <= 0)

    def _supports(self, separable: Separable, weights: dict[Node, Any]) -> dict[Applied, Integers]:
        """The groups that need each function, innermost first. Elsewhere it may be undefined."""
        needed = {node: np.zeros(self.groups.count, bool) for node in separable.applied}

        def need(formula: Formula, where: Any) -> None:
            for node, factor in formula.terms.items():
                if isinstance(node, Applied):
                    needed[node] |= where & (at(factor, self._members) != 0)

        for node, matrix in weights.items():
            need(Formula({node: 1.0}), np.bincount(matrix.col, minlength=self.groups.count) > 0)
        for local in separable.local_constraints:
            need(local.excess, True if local.files is None else local.files[self._members])
        for node in reversed(separable.applied):
            for arg in node.args:
                need(arg, needed[node])
        return {node: np.flatnonzero(where) for node, where in needed.items() if where.any()}

    def _add_function(self, node: Applied, where: Integers) -> None:
        args = [self._argument(arg, where) for arg in node.args]
        epigraphs = Epigraphs(self._stretch[where], self._members[where], self._constraints)
        self._nodes[node] = where, epigraphs.of(node.function, *args)
        if isinstance(node.function, Share):
            self._sizes[node] = np.ones(self.groups.count)
        else:
            self._sizes[node] = np.zeros(self.groups.count)
            self._sizes[node][where] = _size_of(node.function, args, self._members[where])

    def _quadratic(self, node: Applied, costs: Array) -> cp.Expression:
        """costs @ node, for a function that is a parabola."""
        every = np.arange(self.groups.count)
        x = times(1 / self._stretch, self._argument(node.args[0], every).expr)
        value, (slope,) = node.function.tangent([np.zeros(len(every))], self._members)
        _, (later,) = node.function.tangent([np.full(len(every), 0.5)], self._members)
        return (costs * (later - slope)) @ cp.square(x) + (costs * slope) @ x + costs @ value

    def _argument(self, formula: Formula, where: Integers) -> Argument:
        files = self._members[where]
        offset = np.broadcast_to(at(formula.offset, files), len(where))
        parts = [offset * self._stretch[where]] if offset.any() else []
        size = np.abs(offset)
        for node, factors in formula.terms.items():
            if node not in self._nodes:
                continue
            factor = at(factors, files)
            support, expr = self._nodes[node]
            if not np.array_equal(support, where):  # its factor is 0 wherever it was left out
                expr = expr[np.minimum(np.searchsorted(support, where), len(support) - 1)]
            parts.append(times(factor, expr))
            size = size + np.abs(factor) * self._sizes[node][where]
        whole = sum(parts[1:], parts[0]) if parts else np.zeros(len(where))
        value = self._spread(self._point.of(formula))[where]
        return Argument(as_expression(whole), np.clip(value, -size, size), size)

    def _inputs(self, separable: Separable, weights: dict[Node, Any]) -> Inputs:
        """Every total is a sum over nodes, each entry of which is brought near 1."""
        sizes = np.zeros(separable.totals)
        v = [cp.vec(self._x, order="C")[:1]]  # a spare entry, so that it is never empty
        start = 1
        triples = []  # scipy.sparse would take longer to stack than a small solve does
        for node, matrix in weights.items():
            if node not in self._nodes:
                continue
            where, expr = self._nodes[node]
            size = np.where(self._sizes[node] > 0, self._sizes[node], 1)[where]
            v.append(times(1 / size, expr))
            is_used = np.isin(matrix.col, where)
            rows = matrix.row[is_used]
            factors = matrix.data[is_used]
            columns = np.searchsorted(where, matrix.col[is_used])
            scales = size / self._stretch[where]
            triples.append((factors * scales[columns], rows, start + columns))
            if not isinstance(node, Applied):
                size = np.maximum(np.abs(self._point.of_node(node)), _LEAST_SHARE * size)
            sizes += np.bincount(rows, np.abs(factors) * size[columns], len(sizes))
            start += len(where)
        units = self._guess.shared_units
        shared = np.arange(len(units))
        triples.append((units, len(sizes) + shared, start + shared))
        factors, rows, columns = map(np.concatenate, zip(*triples, strict=True))
        shape = len(sizes) + len(units), start + len(units)
        matrix = sparse.coo_array((factors, (rows, columns)), shape)
        sizes = np.concatenate([sizes, units])
        return Inputs(cp.hstack([*v, *self._shared]), matrix, 0 * sizes, sizes, self._constraints)

    def _spread(self, values: Array) -> Array:
        return np.broadcast_to(values, self.groups.count)


def _weights_by_group(separable: Separable, groups: Groups) -> dict[Node, Any]:
    """For each node, its weight in each total from each group, as a sparse totals x groups."""
    weights: dict[Node, Any] = {}
    for each in separable.sums:
        part = each.by_group(1.0, groups.label, (separable.totals, groups.count))
        if each.node in weights:
            part = (weights[each.node] + part).tocoo()
        part.sum_duplicates()
        part.eliminate_zeros()
        weights[each.node] = part
    return weights


def _size_of(function: Function, args: Sequence[Argument], files: Integers) -> Array:
    """At a kink or a root the value says nothing of the size; one a little to the side does."""
    aside = [
        arg.value + (arg.value <= 0) * np.minimum(_LEAST_SHARE * arg.size, 1 - arg.value)
        for arg in args
    ]
    here = np.abs(function.tangent([arg.value for arg in args], files)[0])
    beside = np.abs(function.tangent(aside, files)[0])
    return np.where((here > 0) & (here < _AT_A_POLE), here, beside)


def _is_only_a_cost(problem: BlockProblem, node: Applied, weights: dict[Node, Any]) -> bool:
    """Whether `node` is a parabola that no constraint and no other function has."""
    is_inside_another = any(node in each.terms for each in problem.separable.formulas)
    if is_inside_another or not node.function.is_quadratic:
        return False
    return not problem.coupling.matrix[:, problem.totals[weights[node].row]].nnz
