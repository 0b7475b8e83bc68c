"""Solve many small conic problems with a quadratic objective, which all have the same cones."""

from collections.abc import Iterator, Sequence
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import within_cones
from geocache_cvx.separable.conic import Cones
from geocache_cvx.solvers.backends import Tuning
from geocache_cvx.solvers.settings import SolverSettings

_STATUSES = {
    "Solved": cp.OPTIMAL,
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
}


class QuadraticSolver:
    """The first solver of some `settings`. `status` is its word on the latest problem.

    Clarabel is called directly, which takes a tenth of the time that cvxpy would add.
    """

    def __init__(self, cones: Sequence[Cones], settings: SolverSettings, accuracy: float) -> None:
        self.backend = settings.backends[0]
        self.status = cp.OPTIMAL
        self._cones = cones
        self._settings = settings.afresh().to_accuracy(accuracy)
        self._is_direct = self.backend.name == "clarabel" and all(c.kind != "psd" for c in cones)
        if self._is_direct:
            self._rows = np.concatenate([each.rows.ravel("F") for each in cones])
            self._listed = [cone for each in cones for cone in _for_clarabel(each)]
            self._options = options = clarabel.DefaultSettings()
            options.verbose = False
            options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = accuracy

    def solve(
        self, square: Array, linear: Array, matrix: Array, rhs: Array
    ) -> tuple[Array, Array] | None:
        """The least u' square u / 2 + linear . u with rhs - matrix u in the cones, and its duals.

        `square` covers only the first unknowns.
        """
        if not all(np.isfinite(each).all() for each in (square, linear, matrix, rhs)):
            self.status = cp.SOLVER_ERROR
            return None
        solve = self._directly if self._is_direct else self._through_cvxpy
        answer = solve(square, linear, matrix, rhs)
        is_usable = self.status in cp.settings.SOLUTION_PRESENT
        return answer if is_usable and all(np.isfinite(each).all() for each in answer) else None

    def _directly(self, square: Array, linear: Array, matrix: Array, rhs: Array) -> Any:
        upper = np.zeros((len(linear),) * 2)
        upper[: len(square), : len(square)] = np.triu(square)
        data = (
            sparse.csc_array(upper),
            linear,
            sparse.csc_array(matrix[self._rows]),
            rhs[self._rows],
        )
        found = clarabel.DefaultSolver(*data, self._listed, self._options).solve()
        self.status = _STATUSES.get(str(found.status), cp.OPTIMAL_INACCURATE)
        duals = np.zeros(len(rhs))
        duals[self._rows] = found.z
        return np.array(found.x), duals

    def _through_cvxpy(self, square: Array, linear: Array, matrix: Array, rhs: Array) -> Any:
        u = cp.Variable(len(linear))
        values, vectors = np.linalg.eigh(square)
        root = vectors * np.sqrt(np.maximum(values, 0))
        loss = linear @ u + cp.sum(cp.square(root.T @ u[: len(square)])) / 2
        constraints, duals = within_cones(self._cones, sparse.csr_array(matrix), u, rhs)
        problem = cp.Problem(cp.Minimize(loss), constraints)
        run = self._settings.run(problem, self.backend, Tuning(), len(square))
        self.status = (
            run.attempt.status
            if run.has_values or run.attempt.status in _STATUSES.values()
            else cp.SOLVER_ERROR
        )
        return (u.value, duals()) if run.has_values else (np.full(1, np.nan),)


def _for_clarabel(cones: Cones) -> Iterator[Any]:
    length, count = cones.rows.shape
    if cones.kind in ("zero", "nonneg"):
        yield (clarabel.ZeroConeT if cones.kind == "zero" else clarabel.NonnegativeConeT)(count)
    elif cones.kind == "soc":
        yield from [clarabel.SecondOrderConeT(length)] * count
    elif cones.exponents is None:
        yield from [clarabel.ExponentialConeT()] * count
    else:
        yield from map(clarabel.PowerConeT, cones.exponents)
