"""The small problem that ties the files in each Newton step. A conic solver solves it.

It is the coupling, with the files replaced by the quadratic that their elimination leaves. So the
coupling's cones need no code of ours. It is posed in changes, scaled so that a step is near 1.
"""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.coupling import Multipliers, cone_of_each_row
from geocache_cvx.engine.newton.block import Model
from geocache_cvx.engine.quadratic import QuadraticSolver
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.solvers.settings import SolverSettings

_RIDGES = 1e-14, 1e-12, 1e-9, 1e-6  # on a unit diagonal, in turn, where totals depend on each other
_LEAST_ROW = 1e-3  # of a row's slack: one that a step hardly moves is not blown up
_LEAST_SHARED_STEP = 1e-3  # of its size, for a shared unknown at 0


class MasterStep(NamedTuple):
    """The master's answer: the steps of the `prices` and `shared` unknowns, and its solution."""

    prices: Array
    shared: Array
    found: Multipliers


class Master:
    """The master problems of one `problem`. `status` is the solver's word on the latest."""

    def __init__(
        self, problem: BlockProblem, shared_sizes: Array, settings: SolverSettings
    ) -> None:
        form = problem.coupling
        self.problem = problem
        self.solver = QuadraticSolver(form.cones, settings, thresholds.MASTER_ACCURACY)
        self._others = np.setdiff1d(np.arange(len(form.costs)), problem.inputs)
        self._matrix = form.matrix.toarray()
        self._cone_of = cone_of_each_row(form)
        self._shared_sizes = shared_sizes

    def solve(
        self, model: Model, root: Array, prices: Array, shared: Array, size: float
    ) -> MasterStep | None:
        """The totals become model.totals + root v + cross dz, at a cost of v v / 2.

        A step changes the loss by about that `size`. None if the solver gives no answer.
        """
        problem = self.problem
        form = problem.coupling
        own = len(prices)
        moving = own + len(shared)
        base = np.zeros(len(form.costs))
        base[problem.totals] = model.totals
        base[problem.shared] = shared
        lift = np.zeros((len(base), len(base)))
        lift[problem.totals, :moving] = np.hstack([root, model.cross])
        lift[problem.shared, np.arange(own, moving)] = 1
        lift[self._others, np.arange(moving, len(base))] = 1

        costs = form.costs.copy()
        costs[problem.totals] -= prices
        linear = costs @ lift
        linear[own:moving] += model.slope
        square = np.zeros((moving, moving))
        square[:own, :own] = np.eye(own)
        square[own:, own:] = _semidefinite(model.bend) + self._damping(model, shared)

        units = np.ones(len(base))
        units[:moving] = np.sqrt(size / np.maximum(np.diag(square), ALMOST_ZERO))
        largest_step = np.abs(shared) + _LEAST_SHARED_STEP * self._shared_sizes
        units[own:moving] = np.minimum(units[own:moving], largest_step)
        matrix = (form.matrix @ lift) * units
        rhs = form.rhs - self._matrix @ base
        row_sizes = np.zeros(len(rhs))
        largest = np.maximum(np.abs(matrix).max(axis=1), _LEAST_ROW * np.abs(rhs))
        np.maximum.at(row_sizes, self._cone_of, largest)
        row_sizes = np.where(row_sizes > 0, row_sizes, 1)[self._cone_of]

        square *= np.outer(units[:moving], units[:moving]) / size
        scaled = square, linear * units / size, matrix / row_sizes[:, None], rhs / row_sizes
        if (answer := self.solver.solve(*scaled)) is None:
            return None
        step = answer[0] * units
        duals = answer[1] * size / row_sizes
        unknowns = base + lift @ step
        column_sizes = np.maximum(np.abs(unknowns), np.abs(lift * units).max(axis=1))
        found = Multipliers(duals, unknowns, row_sizes, column_sizes)
        price_step = form.reduced_costs(duals)[problem.totals] - prices
        return MasterStep(price_step, step[own:moving], found)

    def _damping(self, model: Model, shared: Array) -> Array:
        """A barrier's curvature for the shared unknowns, which have none of their own.

        The scale of a norm is flat along a ray, and would otherwise be sent to 0 in one step.
        """
        has_floor = np.isfinite(self.problem.separable.shared_low)
        sizes = np.where(has_floor, shared, np.maximum(np.abs(shared), self._shared_sizes))
        return np.diag(model.barrier / sizes**2)


def root_of(schur: Array) -> Array | None:
    """L with L L' = `schur`, and as few entries as ordering the sparse totals first leaves."""
    sizes = np.sqrt(np.diag(schur))
    sizes = np.where(sizes > 0, sizes, 1)
    order = np.argsort(np.count_nonzero(schur, axis=1), kind="stable")
    balanced = (schur / sizes / sizes[:, None])[np.ix_(order, order)]
    for ridge in _RIDGES:
        try:
            factor = np.linalg.cholesky(balanced + ridge * np.eye(len(sizes)))
        except np.linalg.LinAlgError:
            continue
        root = np.empty_like(factor)
        root[order] = factor * (np.diag(balanced) > 0)
        return np.asarray(root * sizes[:, None])
    return None


def root_of_diagonal(bend: Array) -> Array:
    """The sizes that balance `bend`. They are positive, and so are their squares."""
    return np.asarray(np.sqrt(np.abs(np.diag(bend)) + np.sqrt(ALMOST_ZERO)))


def _semidefinite(bend: Array) -> Array:
    """`bend` without what cancellation has made negative."""
    if len(bend) < 2:
        return np.maximum(bend, 0)
    sizes = root_of_diagonal(bend)
    values, vectors = np.linalg.eigh(bend / sizes / sizes[:, None])
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T * sizes * sizes[:, None])
