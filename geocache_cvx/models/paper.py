"""The paper's Problems 2, 3 and 4 for a deployment: from its tiers to a program, and back.

Tiers with nothing to decide (no room, no coverage, or room for everything) are settled here.
Left in, they would give the solver no interior and unbounded prices.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.bounds.convex import lower_bound
from geocache_cvx.bounds.majorisation import is_attainable
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.models.engine import Engine
from geocache_cvx.models.grouping import Classes
from geocache_cvx.models.programs import JointProgram, Program, ReducedProgram, TightProgram
from geocache_cvx.models.splitting import resplit
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.deployment import Deployment, poisson_means, slots, tier_curve
from geocache_cvx.results.records import ReducedSolution, judged
from geocache_cvx.results.solution import Solution, proven
from geocache_cvx.solvers.settings import SolverSettings


class Rows:
    """Minimise sum_j curve_j(reach . b_j), with row l of b summing to capacities[l]."""

    def __init__(self, curve: Curve, reach: Array, capacities: Array, grouping: bool) -> None:
        self.curve, self.reach, self.capacities, self.grouping = curve, reach, capacities, grouping
        self.useful = curve.gain(0.0) > 0
        self.full = capacities >= np.count_nonzero(self.useful)
        self.free = ~self.full & (capacities > 0) & (reach > 0)

    def program(self) -> Program:
        return Program(self.reach, self.capacities)

    @cached_property
    def engine(self) -> Engine | None:
        if not self.free.any():
            return None
        curve = self.curve
        if dose := self.reach[self.full].sum():  # only where the curve is an exponential
            curve = curve.scaled(curve.shape(dose))
        classes = Classes.of(curve, merge=self.grouping)
        if len(classes.order) <= self.capacities[self.free].max():
            raise InputError("miss probabilities this small are beyond floating point")
        floor = float(np.broadcast_to(curve.floor, len(curve)).sum())
        return Engine(self.program(), classes, floor, self.grouping)

    @cached_property
    def problem(self) -> cp.Problem:
        if self.engine is None:
            return cp.Problem(cp.Minimize(self.curve.miss(self.reach @ self.rows(None)).sum()))
        return self.engine.first.problem

    def current_rows(self) -> Array:
        """The rows that `problem` holds after the user has solved it."""
        if self.engine is None:
            return self.rows(None)
        if self.engine.first.region.b.value is None:
            raise InputError("the model's problem has no values; solve it first")
        return self.rows(self.engine.read(self.engine.first, dust=0)[1])

    def rows(self, by_class: Array | None) -> Array:
        """Every row in the user's file order, from the free rows by class."""
        b = np.zeros((len(self.reach), len(self.curve)))
        useful = int(np.count_nonzero(self.useful))
        for row in np.flatnonzero(~self.free):
            spare = max(self.capacities[row] - useful, 0) / max(len(self.curve) - useful, 1)
            b[row] = np.where(self.useful, min(self.capacities[row] / max(useful, 1), 1), spare)
        if self.engine is not None and by_class is not None:
            for row, values in zip(np.flatnonzero(self.free), by_class, strict=True):
                self.engine.classes.per_file(values, out=b[row])
        return b

    def solved(self, settings: SolverSettings) -> tuple[Array, Array, float, dict[str, Any]]:
        """The rows, their prices, a lower bound on the miss, and how they were found."""
        prices = np.zeros(len(self.reach))
        if self.engine is None:
            b, details = self.rows(None), dict[str, Any](solver=None)
            lower = float(self.curve.miss(self.reach @ b).sum())
        else:
            best = self.engine.solve(settings)
            assert best.answered_by is not None
            if len(best.b) > 1:
                resplit(
                    best.b,
                    self.engine.classes.copies,
                    self.reach[self.free],
                    self.capacities[self.free],
                )
            b, lower = self.rows(best.b), best.lower + self.engine.floor
            prices[self.free] = best.prices[: self.free.sum()]
            details = {
                "solver": best.answered_by.solver,
                "groups": best.answered_by.groups,
                "attempts": best.attempts,
            }
        if (empty := self.capacities == 0).any():
            prices[empty] = self.reach[empty] * self.curve.gain(self.reach @ b).max()
        return b, prices, lower_bound(lower, np.zeros(1), np.zeros(1)), details


class Joint(Rows):
    """Problem 2."""

    def __init__(self, deployment: Deployment, grouping: bool) -> None:
        means = poisson_means(deployment, "JointModel")
        super().__init__(_poisson_curve(deployment), means, slots(deployment), grouping)
        self.deployment = deployment

    def program(self) -> Program:
        return JointProgram(self.reach[self.free], self.capacities[self.free])

    def current(self) -> Array:
        return self.current_rows()

    def solve(self, settings: SolverSettings) -> Solution:
        b, prices, lower, details = self.solved(settings)
        return proven(
            self.deployment, b, prices, lower, settings.tolerance, method="conic", **details
        )


class Reduced(Rows):
    """Problem 3, as one row: each d_j as a share of the most that it can be."""

    def __init__(self, deployment: Deployment, tight: bool, grouping: bool) -> None:
        self.means, self.slots = poisson_means(deployment, "ReducedModel"), slots(deployment)
        most, popularity = self.means.sum(keepdims=True), deployment.library.popularity
        self.tight, self.asked = tight, int(np.count_nonzero(popularity))
        # What a tier can hold beyond the files ever asked for cannot help those files.
        self.usable = np.minimum(self.slots, self.asked) if tight else self.slots
        share = self.means @ self.usable / most if most else most
        super().__init__(_poisson_curve(deployment), most, share, grouping)

    def program(self) -> Program:
        if not self.tight:
            return ReducedProgram(self.reach, self.capacities)
        used = self.usable > 0
        return TightProgram(self.reach, self.capacities, self.means[used], self.usable[used])

    def intensity(self, b: Array) -> Array:
        spare = self.means @ (self.slots - self.usable) / max(len(self.curve) - self.asked, 1)
        return np.asarray(self.reach @ b + spare * ~self.useful)

    def solve(self, settings: SolverSettings) -> ReducedSolution:
        b, _, lower, details = self.solved(settings)
        details.pop("groups", None)
        d = self.intensity(b)
        miss = float(self.curve.miss(d).sum())
        status, gap = judged(miss, lower, settings.tolerance)
        attainable = is_attainable(d, self.means, self.slots, slack=1e-9)
        return ReducedSolution(
            status=status,
            miss_probability=miss,
            gap=gap,
            intensity=d,
            attainable=attainable,
            **details,
        )


class OneTier(Rows):
    """Problem 4."""

    def __init__(self, deployment: Deployment, tier: int, placement: Array, grouping: bool) -> None:
        curve = tier_curve(deployment, tier, placement)
        super().__init__(curve, np.ones(1), slots(deployment)[[tier]], grouping)
        self.deployment, self.tier, self.placement = deployment, tier, placement

    def current(self) -> Array:
        return self.whole(self.current_rows())

    def whole(self, row: Array) -> Array:
        placement = self.placement.copy()
        placement[self.tier] = row
        return placement

    def solve(self, settings: SolverSettings) -> Solution:
        b, price, lower, details = self.solved(settings)
        prices = np.where(np.arange(len(self.placement)) == self.tier, price, 0)
        return proven(
            self.deployment,
            self.whole(b),
            prices,
            lower,
            settings.tolerance,
            method="conic",
            **details,
        )


def _poisson_curve(deployment: Deployment) -> Curve:
    return Exponential(np.zeros(1), deployment.library.popularity, 1.0)
