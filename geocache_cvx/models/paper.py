"""The paper's Problems 2, 3 and 4 for a deployment: from its tiers to a problem, and back.

Tiers with nothing to decide (no room, no coverage, or room for everything) are settled here.
Left in, they would give the solver no interior and unbounded prices.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Mask
from geocache_cvx.engine.engine import solved
from geocache_cvx.engine.prices import tangent_placement
from geocache_cvx.engine.search import Search
from geocache_cvx.expressions.atoms import shape_of
from geocache_cvx.expressions.conditions import Condition
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.models.exposed import ExposedProblem
from geocache_cvx.models.majorisation import is_attainable
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.deployment import Deployment, joint_dose, poisson_means, slots, tier_curve
from geocache_cvx.network.feasibility import resplit
from geocache_cvx.proofs.certificate import PRICES, Certificate
from geocache_cvx.proofs.check import Proof
from geocache_cvx.proofs.prices import CurveProblem, Placed
from geocache_cvx.proofs.verdict import Bound, checked
from geocache_cvx.results.records import ReducedSolution
from geocache_cvx.results.solution import Solution, outcome, proven
from geocache_cvx.solvers.settings import SolverSettings

_SPECK = 1e-6  # a share this near to 0 or 1 is a solver's noise
_MOST_AVERAGED = 100_000  # files; more would not make their mean any finer
_NO_NOISE = 1e-3  # a probability this far from 0 and 1 counts in full
_NEAR_THE_PRICE = 0.01  # a gain further from the solver's price belongs to another tier
_ATTAINED = 1e-9  # of the room: what a solver's answer may overfill it by


class PaperProblem:
    """The form that the paper's three problems share.

    Minimise sum_j curve_j(reach . b_j), with row l of b summing to capacities[l]. Those
    are its `own_rows` of a whole placement.
    """

    own_rows = slice(None)

    def __init__(self, curve: Curve, reach: Array, capacities: Array, grouping: bool) -> None:
        self.curve = curve
        self.reach = reach
        self.capacities = capacities
        self.grouping = grouping
        self.useful = curve.gain(0.0) > 0
        self.full = capacities >= np.count_nonzero(self.useful)
        self.free = ~self.full & (capacities > 0) & (reach > 0)

    @cached_property
    def problem(self) -> Problem | None:
        """The problem about the free rows, if there are any."""
        if not self.free.any():
            return None
        curve = self.curve
        capacities = self.capacities[self.free]
        if dose := self.reach[self.full].sum():
            curve = curve.shifted(dose)
            if np.count_nonzero(curve.gain(0.0)) <= capacities.max():
                raise InputError("miss probabilities this small are beyond floating point")
        b = cp.Variable((len(capacities), len(curve)), name="placement")
        floor = float(np.broadcast_to(curve.floor, len(curve)).sum())
        limits = self._limits()
        return Problem(
            b,
            curve.weight @ shape_of(curve, self.reach[self.free], b) + floor,
            {"capacity": [Condition(limits @ cp.sum(b, axis=1) <= limits @ capacities)]},
            np.broadcast_to(1.0, len(curve)),
            capacities,
            fills_caches=True,
            counts_constant=True,
            stay_conic=True,
            advice="leave out the rarest files" if self.grouping else "switch grouping on",
        )

    @cached_property
    def exposed(self) -> ExposedProblem | None:
        if self.problem is None:
            return None
        return ExposedProblem(self.problem, 1, grouping=self.grouping)

    @cached_property
    def cvxpy_problem(self) -> cp.Problem:
        if self.exposed is None:
            return cp.Problem(cp.Minimize(self.curve.miss(self.reach @ self.rows(None)).sum()))
        return self.exposed.cvxpy_problem

    def current_rows(self) -> Array:
        """The rows that `cvxpy_problem` holds after the user has solved it."""
        return self.rows(None if self.exposed is None else self.exposed.placement())

    def rows(self, free: Array | None) -> Array:
        """Every row, from the `free` ones."""
        if free is not None and self.free.all():
            return free
        b = np.zeros((len(self.reach), len(self.curve)))
        useful = int(np.count_nonzero(self.useful))
        for row in np.flatnonzero(~self.free):
            spare = max(self.capacities[row] - useful, 0) / max(len(self.curve) - useful, 1)
            b[row] = np.where(self.useful, min(self.capacities[row] / max(useful, 1), 1), spare)
        b[self.free] = 0 if free is None else free
        return b

    def bound(self, answer: Placed, certificate: Certificate, tolerance: float) -> Bound:
        if (prices := answer.prices_in(certificate)) is None:
            return Bound()
        b, own_prices = answer.b[self.own_rows], prices[self.own_rows]
        tangent = tangent_placement(self.curve, self.reach, own_prices, b)
        return answer.under(self._curve_problem.lower_bound(own_prices, tangent), prices)

    def proof(self, answer: Placed, prices: Array) -> Proof:
        """What `bound` checks, as a whole."""
        b, own_prices = answer.b[self.own_rows], prices[self.own_rows]
        return self._curve_problem.proof(
            b, own_prices, tangent_placement(self.curve, self.reach, own_prices, b)
        )

    @property
    def _curve_problem(self) -> CurveProblem:
        return CurveProblem(self.curve, self.reach, self.capacities)

    def _limits(self) -> Array:
        """A row for each sum of the free rows' storage that their capacities limit."""
        return np.eye(int(np.count_nonzero(self.free)))

    def solved(self, settings: SolverSettings) -> tuple[Array, Array, Array, dict[str, Any]]:
        """The rows, their prices, the multipliers for a certificate, and how they were found."""
        multipliers = np.zeros(len(self.reach))
        problem = self.problem
        if problem is None:
            b = self.rows(None)
            prices = multipliers.copy()
            details: dict[str, Any] = {"solver": None}
        else:
            found = solved(Search(problem, self.curve.weight, settings, grouping=self.grouping))
            assert found.answer is not None
            free = found.answer.b
            if len(free) > 1:
                resplit(free, problem.file_sizes, self.reach[self.free], problem.capacities)
            b = self.rows(free)
            if found.certificate is not None:
                multipliers[self.free] = (
                    np.maximum(found.certificate.multipliers, 0) @ self._limits()
                )
            prices = self._sharpened(multipliers.copy(), b)
            attempt = found.answered_by
            details = {
                "solver": attempt.solver,
                "groups": attempt.groups,
                "strategy": attempt.strategy,
                "attempts": found.attempts,
            }

        if (empty := self.capacities == 0).any():
            prices[empty] = self.reach[empty] * self.curve.gain(self.reach @ b).max()
            multipliers[empty] = 2 * prices[empty]  # no file must want them, and they cost nothing
        return b, prices, multipliers, details

    def _sharpened(self, prices: Array, b: Array) -> Array:
        """A file that is partly stored gains just the price. Their mean is finer than a dual.

        A file near 0 or 1 may be there by a solver's noise, and so counts for less.
        """
        files = np.flatnonzero(_is_partial(b)[self.free].any(axis=0))
        files = files[:: len(files) // _MOST_AVERAGED + 1]
        gains = self.curve.take(files).gain(self.reach @ b[:, files]) if len(files) else np.zeros(0)
        shares = b[:, files]
        inside = (shares * (1 - shares))[self.free]
        weights = np.minimum(inside.max(axis=0, initial=0), _NO_NOISE)
        for row in np.flatnonzero(self.free):
            in_tier = self.reach[row] * gains
            near = np.abs(in_tier - prices[row]) < _NEAR_THE_PRICE * prices[row]
            if near.any() and near[_is_partial(shares[row])].all():
                prices[row] = np.average(in_tier[near], weights=weights[near])
        return prices


def _is_partial(b: Array) -> Mask:
    return (b > _SPECK) & (b < 1 - _SPECK)


class Joint(PaperProblem):
    """The paper's Problem 2."""

    def __init__(self, deployment: Deployment, grouping: bool) -> None:
        dose = joint_dose(deployment, "JointModel")
        curve = dose.for_files(deployment.library.popularity)
        super().__init__(curve, dose.reach, slots(deployment), grouping)
        self.deployment = deployment

    def current(self) -> Array:
        return self.current_rows()

    def solve(self, settings: SolverSettings) -> Solution:
        b, prices, multipliers, details = self.solved(settings)
        return proven(
            self,
            self.deployment,
            b,
            prices,
            multipliers,
            settings.tolerance,
            method="conic",
            **details,
        )


class Reduced(PaperProblem):
    """The paper's Problem 3, as one row: each d_j as a share of the most that it can be.

    If it is `tight`, no k files get more than the caches can give k files. That ceiling is concave
    in k, and staying under its piece alpha + beta k for every k is the same as
    sum_j (d_j - beta)^+ <= alpha. So d is cut at each beta into rows, whose sums are limited.
    """

    def __init__(self, deployment: Deployment, tight: bool, grouping: bool) -> None:
        self.means = poisson_means(deployment, "ReducedModel")
        self.slots = slots(deployment)
        popularity = deployment.library.popularity
        self.tight = tight
        curve = Exponential(np.zeros(1), popularity, 1.0)
        if tight:
            super().__init__(curve, self.means, self.slots, grouping)
        else:
            most = self.means.sum(keepdims=True)
            super().__init__(
                curve, most, self.means @ self.slots / most if most else most, grouping
            )

    @cached_property
    def problem(self) -> Problem | None:
        if (printed := super().problem) is None or not self.tight:
            return printed
        fields = {name: getattr(printed, name) for name in Problem.__dataclass_fields__}
        return _Attainable(**fields, reach=self.reach[self.free])

    def solve(self, settings: SolverSettings) -> ReducedSolution:
        b, _, multipliers, details = self.solved(settings)
        details.pop("groups", None)
        details.pop("strategy", None)
        d = self.reach @ b
        overfill = np.maximum(b.sum(axis=1) - self.capacities, 0)
        answer = Placed(b, float(self.curve.miss(d).sum()), [], overfill)
        certificate = Certificate(form=PRICES, multipliers=multipliers)
        return ReducedSolution(
            **outcome(checked(self, answer, certificate, settings.tolerance)),
            miss_probability=answer.loss,
            intensity=d,
            attainable=is_attainable(d, self.means, self.slots, slack=_ATTAINED),
            **details,
        )

    def _limits(self) -> Array:
        if not self.tight:
            return super()._limits()
        capacities = self.capacities[self.free]
        is_above_beta = capacities <= np.unique(capacities)[:, None]
        limits = is_above_beta * self.reach[self.free]
        return np.asarray(limits / limits.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Attainable(Problem):
    """A problem whose rows are only pieces of an intensity, with the widths `reach`."""

    reach: Array

    def repair(self, b: Array) -> None:
        np.clip(b, 0, 1, out=b)
        resplit(b, self.file_sizes, self.reach, self.capacities)
        super().repair(b)


class OneTier(PaperProblem):
    """The paper's Problem 4."""

    def __init__(self, deployment: Deployment, tier: int, placement: Array, grouping: bool) -> None:
        curve = tier_curve(deployment, tier, placement)
        super().__init__(curve, np.ones(1), slots(deployment)[[tier]], grouping)
        self.deployment = deployment
        self.tier = tier
        self.own_rows = slice(tier, tier + 1)
        self.placement = placement

    def current(self) -> Array:
        return self.whole(self.current_rows())

    def whole(self, row: Array) -> Array:
        placement = self.placement.copy()
        placement[self.tier] = row
        return placement

    def solve(self, settings: SolverSettings) -> Solution:
        b, price, multiplier, details = self.solved(settings)
        is_placed = np.arange(len(self.placement)) == self.tier
        return proven(
            self,
            self.deployment,
            self.whole(b),
            price * is_placed,
            multiplier * is_placed,
            settings.tolerance,
            method="conic",
            **details,
        )
