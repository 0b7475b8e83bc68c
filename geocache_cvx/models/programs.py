"""The paper's convex problems, each with its own repair and its own proof.

All of them minimise sum_j curve_j(reach . b_j) over columns b_j, with one capacity per row. A
program says how to write that in cvxpy for some groups of files, and how to judge an answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.bounds import convex, majorisation
from geocache_cvx.bounds.feasibility import refilled
from geocache_cvx.common.values import Array
from geocache_cvx.models.scaling import emphasis
from geocache_cvx.network.curves import Curve
from geocache_cvx.solvers.settings import Run


class Region(NamedTuple):
    """The cvxpy side of a program: b (rows x groups), its constraints, and their prices."""

    b: cp.Expression
    constraints: list[cp.Constraint]
    prices: Callable[[Run], Array]


@dataclass(frozen=True, eq=False)
class Program:
    """Problem 4: one row, under any curve."""

    reach: Array
    capacities: Array

    @property
    def budgets(self) -> Array:
        """What the prices are paid on."""
        return self.capacities

    def region(self, sizes: Array) -> Region:
        b, box = _boxed("placement", len(self.reach), sizes, 1)
        unit = sizes.mean()
        full = b @ (sizes / unit) == self.capacities / unit
        return Region(b, [*box, full], lambda run: run.dual(full).ravel() / unit)

    def repaired(self, b: Array, copies: Array) -> Array:
        """A feasible b. It may be `b` itself, changed."""
        for row, capacity in zip(b, self.capacities, strict=True):
            stored = slice(
                len(row) - np.argmax(row[::-1] > 0)
            )  # the tail stays untouched if it can
            part = stored if copies[stored].sum() > 2 * capacity else slice(None)
            row[part] = refilled(row[part], copies[part], capacity)
        return b

    def minima(self, curve: Curve, prices: Array) -> Array:
        return convex.curve_minima(curve, prices[0])

    def rent(self, b: Array, prices: Array) -> Array:
        """What each column pays for its storage."""
        return prices @ b


class JointProgram(Program):
    """Problem 2: a row for each Poisson tier, with reach t and the curve a_j exp(-d_j)."""

    def minima(self, curve: Curve, prices: Array) -> Array:
        return convex.poisson_minima(curve.weight, self.reach, prices)


class ReducedProgram(JointProgram):
    """Problem 3 as printed. Its one row is d as a share of its limit, sum_l t_l."""

    def region(self, sizes: Array) -> Region:
        most, unit = self.reach[0], sizes.mean()
        d, box = _boxed("intensity", 1, sizes, most)
        total = d @ (sizes / unit) == most * self.capacities / unit
        return Region(d / most, [*box, total], lambda run: run.dual(total).ravel() * most / unit)


@dataclass(frozen=True, eq=False)
class TightProgram(Program):
    """Problem 3 with what it lacks: no k files get more than the caches can give k files."""

    means: Array
    tier_capacities: Array

    @property
    def budgets(self) -> Array:
        return self.tier_capacities

    def region(self, sizes: Array) -> Region:
        d, files, unit = cp.Variable(len(sizes), name="intensity"), np.cumsum(sizes), sizes.mean()
        # Past the largest cache the ceiling is flat, and the total alone enforces it.
        ends = np.union1d(np.flatnonzero(files < self.tier_capacities.max()), [len(sizes) - 1])
        ceiling = majorisation.ceiling(self.means, self.tier_capacities, files[ends])
        held = cp.cumsum(cp.multiply(sizes / unit, d))[ends]
        prefixes = cp.multiply(unit / files[ends], held) <= ceiling / files[ends]

        def prices(run: Run) -> Array:
            per_intensity = np.cumsum((run.dual(prefixes).ravel() / files[ends])[::-1])[::-1]
            marginal = np.searchsorted(files[ends], self.tier_capacities)
            return np.asarray(self.means * per_intensity[marginal])

        return Region(cp.vstack([d]) / self.reach[0], [d >= 0, prefixes], prices)

    def repaired(self, b: Array, copies: Array) -> Array:
        d = majorisation.made_attainable(self.reach @ b, copies, self.means, self.tier_capacities)
        return np.asarray(np.minimum(d[None] / self.reach, 1))

    def minima(self, curve: Curve, prices: Array) -> Array:
        return convex.poisson_minima(curve.weight, self.means, prices)

    def rent(self, b: Array, prices: Array) -> Array:
        needed, rent = self.reach @ b, np.zeros(b.shape[1])
        for unit_price, mean in convex.cheapest_first(self.means, prices):
            rent += unit_price * np.clip(needed, 0, mean)
            needed -= mean
        return rent


def _boxed(
    name: str, rows: int, sizes: Array, most: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Unknowns between 0 and `most`, one column for each group."""
    x = cp.Variable((rows, len(sizes)), name=name)
    if (stretch := emphasis(sizes)) is None:
        return x, [x >= 0, x <= most]
    stretch = np.tile(stretch, (rows, 1))
    return cp.multiply(1 / stretch, x), [x >= 0, x <= most * stretch]
