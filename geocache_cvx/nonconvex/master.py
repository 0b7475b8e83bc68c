"""The master problem of column generation: the best mix of a few points for each group of files.

A mix makes the problem convex. Its multipliers are the prices that bounds are proven at, and near
one placement it is a model of the problem itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.engine.coupling import CoupledModel, Inputs, Multipliers
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.separable.aggregated import AggregatedProblem, Cost
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.duality import prices_of

Solve = Callable[[CoupledModel, int], Multipliers | None]  # a model on so many groups

_NEARLY_FEASIBLE = 1e-8  # of the totals' sizes
_MOST_APART = 1_500  # stand-ins, each with a mix of its own
_BROKEN = 1e-6  # by so much, the shares of a mix may fail to add up to 1
_PENALTY = 1e3  # times the loss's size, for moving a total by its own size


class Mix(NamedTuple):
    """An answer of the master problem.

    `shares` is columns x stand-ins. `inputs` are the totals and shared unknowns that it gives.

    If it is not `feasible`, its `loss` is by how much the totals would have to move, and the
    prices are those of moving them.
    """

    shares: Array
    inputs: Array
    loss: float
    feasible: bool
    found: Multipliers
    prices: Array
    copy_prices: Array


class Master:
    """The master problem of column generation.

    It places the stand-ins of an `aggregate`. Those with the same `label` share their mix.
    `is_free` marks the integer shared unknowns that are in no file's formulas. They need no copies,
    and may take any value in their range.
    """

    def __init__(
        self,
        reformulation: Reformulation,
        aggregate: AggregatedProblem,
        label: Integers,
        solve: Solve,
    ) -> None:
        self.reformulation = reformulation
        self.aggregate = aggregate
        self.label = label
        self.groups = int(label.max()) + 1
        self.is_free = reformulation.nonconvex.is_integer_shared & ~aggregate.separable.sees_shared
        self._free_variables = aggregate.coordinates + np.flatnonzero(self.is_free)
        self._free_ends = np.zeros((2, len(self._free_variables)))
        self._solve = solve
        self._shape = aggregate.separable.totals, self.groups
        patterns = [each.by_group(1.0, label, self._shape) for each in aggregate.sums]
        self._rows = np.concatenate([np.zeros(0, int), *(each.row for each in patterns)])
        self._groups = np.concatenate([np.zeros(0, int), *(each.col for each in patterns)])
        self._within_group = aggregate.importance / np.bincount(label, aggregate.importance)[label]
        self._columns = np.empty((0, len(aggregate.low), aggregate.count))
        self._parts = np.empty((0, len(self._rows)))

    @property
    def columns(self) -> Array:
        """Columns x variables x stand-ins."""
        return self._columns

    def clear(self, box: tuple[Array, Array]) -> None:
        """Drop the columns. The free unknowns may now be anywhere in that `box`."""
        self._free_ends = np.array([end[self._free_variables, 0] for end in box])
        self._columns = self._columns[:0]
        self._parts = self._parts[:0]

    def add(self, points: list[Array], fallback: Array) -> None:
        """Add `points` as columns. Where one breaks a local constraint, `fallback` replaces it."""
        columns = [np.where(self.aggregate.allows_points(x), x, fallback) for x in points]
        self._columns = np.concatenate([self._columns, columns])
        self._parts = np.concatenate([self._parts, [self._parts_of(x) for x in columns]])

    def keep(self, mix: Mix, count: int) -> None:
        """Leave each group the `count` columns that matter most beside its mean point.

        An interior-point solver gives a larger share to a column that is nearly worth using. Of
        those, the far ones hold the prices in place.
        """
        apart = np.abs(self._columns - self.mixed(mix))
        distances = np.delete(apart, self._free_variables, axis=1).sum(axis=1)
        by_group = np.array([np.bincount(self.label, row) for row in mix.shares * distances])
        best = np.argsort(-by_group, axis=0, kind="stable")[:count]
        self._columns = np.take_along_axis(self._columns, best[:, None, self.label], 0)
        self._parts = np.take_along_axis(self._parts, best[:, self._groups], 0)

    def mixed(self, mix: Mix) -> Array:
        """Each stand-in's mean point."""
        x = np.einsum("ku,ksu->su", mix.shares, self._columns[: len(mix.shares)])
        x = x.clip(self._columns.min(axis=0), self._columns.max(axis=0))
        free = mix.inputs[self._shape[0] :][self.is_free]
        x[self._free_variables] = free.clip(*self._free_ends)[:, None]
        return np.asarray(x)

    def inputs_at(self, x: Array) -> Array:
        """The totals and the shared unknowns at the points `x`, whose copies agree."""
        totals = np.bincount(self._rows, self._parts_of(x), self._shape[0])
        inputs: Array = np.append(totals, x[self.aggregate.coordinates :, 0])
        return self.reformulation.decomposition.with_ties(inputs)[0]

    def cost(self, mix: Mix) -> Cost:
        return self.aggregate.cost(mix.prices[: self._shape[0]], mix.copy_prices)

    def solve(self, loss_size: float) -> Mix | None:
        """The best mix, or if none is feasible the one that is nearest to being so."""
        problem = self.reformulation.nonconvex
        if (mix := self._solved(problem.block_problem, None)) is not None:
            return mix
        nearest = self._solved(problem.without_loss, 1.0)
        if nearest is None:
            return None
        if nearest.loss > _NEARLY_FEASIBLE:
            return nearest._replace(feasible=False)
        return self._solved(problem.block_problem, _PENALTY * loss_size)

    def _parts_of(self, x: Array) -> Array:
        """What each group adds to each total, at the points `x`."""
        values = self.aggregate.values(x)
        parts = [np.zeros(0)]
        for each in self.aggregate.sums:
            finite = np.nan_to_num(values.of_node(each.node), posinf=0, neginf=0)
            parts.append(each.by_group(finite, self.label, self._shape).data)
        return np.concatenate(parts)

    def _solved(self, problem: BlockProblem, penalty: float | None) -> Mix | None:
        """With a `penalty`, totals and copies may stray from what the mix gives them."""
        count = len(self._columns)
        shared_columns = self._columns[:, self.aggregate.coordinates :]
        origin = shared_columns.min(axis=(0, 2), initial=np.inf)
        widths = shared_columns.max(axis=(0, 2), initial=-np.inf) - origin
        origin[self.is_free] = self._free_ends[0]
        widths[self.is_free] = np.ptp(self._free_ends, axis=0)
        moving = np.flatnonzero(widths > 0)
        copied = moving[~self.is_free[moving]]
        base, matrix, sizes = self._linear_model(origin, widths, moving)
        shares_of_width = (shared_columns - origin[:, None])[:, moving] / widths[moving, None]
        copies = self._copies(shares_of_width, self.is_free[moving])

        width = matrix.shape[1]
        costs = np.zeros(width)
        if penalty is not None:
            totals = sparse.diags_array(sizes, format="csc")[:, : self._shape[0]]
            strays = sparse.eye_array(copies.shape[0]) * self.groups
            matrix, copies = _with_slacks(matrix, copies, totals, strays)
            costs = np.append(costs, np.full(matrix.shape[1] - width, penalty))
        v = cp.Variable(len(costs))
        shares = sparse.hstack([sparse.eye_array(self.groups)] * count, format="csr")
        shares.resize((self.groups, len(costs)))
        agreements = [copies @ v == 0] if len(copied) else []
        constraints = [v >= 0, shares @ v == 1, *agreements]
        if len(free := np.flatnonzero(self.is_free[moving])):
            constraints.append(v[count * self.groups + free] <= 1)
        model = CoupledModel(problem, Inputs(v, matrix, base, sizes, constraints, costs))
        if (found := self._solve(model, self.groups)) is None:
            return None

        if not (np.abs(shares @ v.value - 1).max() < _BROKEN and v.value.min() > -_BROKEN):
            return None  # a solver may run off where there is barely a feasible point

        copy_prices = np.zeros((len(widths), self.aggregate.count))
        for each in agreements:
            by_group = model.unit * each.dual_value.reshape(len(copied), -1) / widths[copied, None]
            copy_prices[copied] = by_group[:, self.label] * self._within_group
        weights = np.maximum(v.value[: count * self.groups], 0).reshape(count, -1)
        return Mix(
            shares=(weights / weights.sum(axis=0))[:, self.label],
            inputs=base + matrix[:, :width] @ v.value[:width],
            loss=float(model.loss.value),
            feasible=True,
            found=found,
            prices=prices_of(problem, found.duals)[problem.inputs],
            copy_prices=copy_prices,
        )

    def _linear_model(
        self, origin: Array, widths: Array, moving: Integers
    ) -> tuple[Array, Any, Array]:
        """The inputs as base + matrix @ (shares, moving shared unknowns), and their sizes.

        The base is the first column. Near it, the solver then sees only what changes.
        """
        totals = self._shape[0]
        count = len(self._columns)
        columns = np.arange(count)[:, None] * self.groups + self._groups
        entries = (
            (self._parts - self._parts[0]).ravel(),
            (np.tile(self._rows, count), columns.ravel()),
        )
        changes = sparse.csr_array(entries, (totals, count * self.groups))
        changes.eliminate_zeros()
        shared = sparse.diags_array(widths, format="csc")[:, moving] if len(widths) else None
        matrix = changes if shared is None else sparse.block_diag([changes, shared], format="csr")
        base: Array = np.append(np.bincount(self._rows, self._parts[0], totals), origin)

        parts = np.abs(self._parts)
        typical = np.bincount(self._rows, parts[0], totals)
        most = np.bincount(self._rows, np.median(parts, axis=0), totals)
        sizes = np.concatenate([np.maximum(typical, most), np.abs(origin) + widths])
        if self.reformulation.has_ties:
            first = self._columns[0, self.aggregate.coordinates :, 0]
            here = np.concatenate([base[:totals], first])
            heights, slopes = self.reformulation.decomposition.with_ties(here)
            base = heights + slopes @ (base - here)
            matrix = slopes @ matrix
            sizes = np.maximum(abs(slopes) @ sizes, np.abs(heights))
        return base, matrix, np.where(sizes > 0, sizes, 1)

    def _copies(self, shares_of_width: Array, is_free: Mask) -> Any:
        """Rows that are 0 where each group's mean copy equals the shared unknown."""
        count, moving, _ = shares_of_width.shape
        blocks = []
        for index in np.flatnonzero(~is_free):
            weighted = shares_of_width[:, index] * self._within_group
            means = [sparse.diags_array(np.bincount(self.label, row)) for row in weighted]
            unknown = np.zeros((self.groups, moving))
            unknown[:, index] = -1
            blocks.append([*means, sparse.csr_array(unknown)])
        if not blocks:
            return sparse.csr_array((0, count * self.groups + moving))
        return sparse.block_array(blocks, format="csr")


def _with_slacks(matrix: Any, copies: Any, totals: Any, strays: Any) -> tuple[Any, Any]:
    """Both matrices, with further columns by which their rows can move either way."""
    rows = matrix.shape[0]
    slacks = sparse.block_diag([totals, strays], format="csr")
    both = sparse.hstack([sparse.vstack([matrix, copies]), slacks, -slacks], format="csr")
    return both[:rows], both[rows:]


def labels(is_apart: Mask, most: int) -> Integers:
    """Group neighbouring stand-ins into about `most` groups, and give each that `is_apart` its own.

    If too many are apart, only the first `most` of them get one.
    """
    if is_apart.sum() > _MOST_APART:
        is_apart = is_apart & (np.cumsum(is_apart) <= most)
    length = max(int((~is_apart).sum()) // most, 1)
    starts = is_apart | np.roll(is_apart, 1) | (np.arange(len(is_apart)) % length == 0)
    return np.asarray(np.cumsum(starts) - 1)
