"""Write the coupling between the files in cvxpy, with every unknown and every row near 1.

Solvers equilibrate the matrix but ignore the right-hand side, so a variable that counts bytes, or
the maximum of some tiny misses, leaves them confidently wrong. The sizes of the totals are known.
Any other unknown takes its size from the rows that tie it to those.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.conic import Cones, ConicForm, triangle

_LEAST_DIVISOR = 1e-3  # of a row's usual size: a row that hardly moves is not blown up


class Multipliers(NamedTuple):
    """What a solver left of the coupling: its `duals` and `unknowns`, with their usual sizes."""

    duals: Array
    unknowns: Array
    row_sizes: Array
    column_sizes: Array


class Inputs(NamedTuple):
    """How a model gives the totals and then the shared unknowns: as `base + matrix @ v`.

    They are about as large as `sizes`. `v` is limited by `constraints`, and may have `costs` of its
    own, and a convex `penalty`.
    """

    v: cp.Expression
    matrix: Any
    base: Array
    sizes: Array
    constraints: list[cp.Constraint]
    costs: Array | float = 0.0
    penalty: cp.Expression | None = None


class CoupledModel:
    """The coupling of `problem` on `inputs`. Its other unknowns are each measured by their size."""

    def __init__(self, problem: BlockProblem, inputs: Inputs) -> None:
        form = problem.coupling
        cone_of = cone_of_each_row(form)
        self._column_sizes, self._row_sizes = _sizes(problem, cone_of, inputs.sizes)

        # The coupling's unknowns are base + lift @ v.
        others = np.setdiff1d(np.arange(len(form.costs)), problem.inputs)
        self._v = cp.hstack([inputs.v, cp.Variable(len(others))]) if len(others) else inputs.v
        known = sparse.coo_array(inputs.matrix)
        rows = np.append(problem.inputs[known.row], others)
        columns = np.append(known.col, np.arange(inputs.v.size, self._v.size))
        factors = np.append(known.data, self._column_sizes[others])
        self._lift = sparse.csr_array((factors, (rows, columns)), (len(form.costs), self._v.size))
        self._base = np.zeros(len(form.costs))
        self._base[problem.inputs] = inputs.base

        self._penalty = inputs.penalty
        self._costs = form.costs @ self._lift
        self._costs[: inputs.v.size] += inputs.costs
        self._offset = form.offset + float(form.costs @ self._base)
        self.unit = 1.0

        # Each cone is divided by its largest number.
        matrix = sparse.csr_array(form.matrix @ self._lift)
        rhs = form.rhs - form.matrix @ self._base
        row_of = np.repeat(np.arange(len(rhs)), np.diff(matrix.indptr))
        largest = np.zeros(len(rhs))
        np.maximum.at(largest, cone_of, np.abs(rhs))
        np.maximum.at(largest, cone_of[row_of], np.abs(matrix.data))
        self._divisors = np.maximum(largest[cone_of], _LEAST_DIVISOR * self._row_sizes)
        matrix.data /= self._divisors[row_of]
        rhs = rhs / self._divisors
        self.is_finite = all(np.isfinite(each).all() for each in (matrix.data, rhs, self._costs))

        inside, self._duals = within_cones(form.cones, matrix, self._v, rhs)
        self.constraints = [*inputs.constraints, *inside]

    @property
    def loss(self) -> cp.Expression:
        """What is minimised, in the user's units."""
        return self._objective(1) + self._offset

    def problem(self, scale: float) -> cp.Problem:
        """The problem for a solver, with costs that average `scale`."""
        used = np.abs(self._costs[self._costs != 0])
        self.unit = float(used.mean()) / scale if len(used) else 1.0
        return cp.Problem(cp.Minimize(self._objective(self.unit)), self.constraints)

    def _objective(self, unit: float) -> cp.Expression:
        linear = self._costs / unit @ self._v
        return linear if self._penalty is None else linear + self._penalty / unit

    def multipliers(self) -> Multipliers:
        """What a solver left in the problem, in the coupling's own units."""
        duals = self._duals() * self.unit / self._divisors
        unknowns = self._base + self._lift @ self._v.value
        return Multipliers(duals, unknowns, self._row_sizes, self._column_sizes)


def within_cones(
    listed: Sequence[Cones], matrix: Any, v: cp.Expression, rhs: Array
) -> tuple[list[cp.Constraint], Callable[[], Array]]:
    """Constraints that keep rhs - matrix @ v in the `listed` cones; and what reads the duals."""
    constraints: list[cp.Constraint] = []
    priced: list[tuple[Integers, cp.Constraint]] = []
    for cones in listed:
        rows = cones.rows.ravel()
        slack, inside = _member(cones)
        left = matrix[rows] @ v + slack if inside else matrix[rows] @ v
        priced.append((rows, left <= rhs[rows] if cones.kind == "nonneg" else left == rhs[rows]))
        constraints += [priced[-1][1], *inside]

    def duals() -> Array:
        found = np.zeros(len(rhs))
        for rows, constraint in priced:
            if constraint.dual_value is not None:
                found[rows] = np.nan_to_num(constraint.dual_value, posinf=0, neginf=0)
        return found

    return constraints, duals


def _member(cones: Cones) -> tuple[cp.Expression | None, list[cp.Constraint]]:
    """A new point in curved `cones`, row after row, and what keeps it there."""
    if cones.kind in ("zero", "nonneg"):
        return None, []
    if cones.kind == "psd":
        row, column, factor = triangle(cones.rows.size)
        square = cp.Variable((row.max() + 1,) * 2, symmetric=True)
        return cp.multiply(factor, square[row, column]), [square >> 0]
    s = cp.Variable(cones.rows.shape)
    if cones.kind == "soc":
        inside = cp.SOC(s[0], s[1:])
    elif cones.kind == "exp":
        inside = cp.ExpCone(s[0], s[1], s[2])
    else:
        inside = cp.PowCone3D(s[0], s[1], s[2], cones.exponents)
    return cp.vec(s, order="C"), [inside]


def cone_of_each_row(form: ConicForm) -> Integers:
    """The first row of each row's cone. The rows of one cone can only be scaled together."""
    first = np.arange(len(form.rhs))
    for cones in form.cones:
        first[cones.rows] = cones.rows[0]
    return first


def _sizes(problem: BlockProblem, cone_of: Integers, known: Array) -> tuple[Array, Array]:
    """The usual size of each unknown and of each row."""
    form = problem.coupling
    entries = abs(form.matrix).tocoo()
    columns = np.zeros(len(form.costs))
    for cones in form.cones:
        if cones.kind in ("exp", "power"):
            columns[form.matrix[cones.rows.ravel()].indices] = 1
    columns = np.where(problem.sizes > 0, problem.sizes, columns)
    columns[problem.inputs] = np.nan_to_num(known)
    cone = cone_of[entries.row]
    rhs = np.zeros(len(cone_of))
    np.maximum.at(rhs, cone_of, np.abs(form.rhs))
    while True:
        sizes = np.zeros(len(rhs))
        np.maximum.at(sizes, cone, entries.data * columns[entries.col])
        if columns.all():
            sizes = np.maximum(sizes, rhs)[cone_of]
            return columns, np.where(sizes > 0, sizes, 1)
        reached = (columns[entries.col] == 0) & (sizes[cone] > 0)
        if not reached.any():  # nothing ties the rest to the files
            reached = (columns[entries.col] == 0) & (rhs[cone] > 0)
        implied = np.maximum(sizes, rhs)[cone[reached]] / entries.data[reached]
        np.maximum.at(columns, entries.col[reached], implied)
        if not implied.any():
            columns[columns == 0] = 1
