"""The paper's Problems 2, 3 and 4 for a deployment: from its tiers to a question, and back.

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
from geocache_cvx.engine.conditions import Condition
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.feasibility import resplit
from geocache_cvx.engine.prices import price_bound
from geocache_cvx.engine.question import Question
from geocache_cvx.expressions.atoms import shape_of
from geocache_cvx.models.exposed import ExposedProblem
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.deployment import Deployment, joint_dose, poisson_means, slots, tier_curve
from geocache_cvx.proofs.certificate import PriceBound
from geocache_cvx.proofs.majorisation import is_attainable, made_attainable
from geocache_cvx.results.records import ReducedSolution
from geocache_cvx.results.solution import Solution, outcome, proven
from geocache_cvx.solvers.settings import SolverSettings

_SPECK = 1e-6  # a share this near to 0 or 1 is a solver's noise
_MOST_AVERAGED = 100_000  # files; more would not make their mean any finer
_NEAR_THE_PRICE = 0.01  # a gain further from the solver's price belongs to another tier
_ATTAINED = 1e-9  # of the room: what a solver's answer may overfill it by


class PaperProblem:
    """The form that the paper's three problems share.

    Minimise sum_j curve_j(reach . b_j), with row l of b summing to capacities[l].
    """

    def __init__(self, curve: Curve, reach: Array, capacities: Array, grouping: bool) -> None:
        self.curve = curve
        self.reach = reach
        self.capacities = capacities
        self.grouping = grouping
        self.useful = curve.gain(0.0) > 0
        self.full = capacities >= np.count_nonzero(self.useful)
        self.free = ~self.full & (capacities > 0) & (reach > 0)

    @cached_property
    def question(self) -> Question | None:
        """The question about the free rows, if there are any."""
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
        return Question(
            b,
            curve.weight @ shape_of(curve, self.reach[self.free], b) + floor,
            {"capacity": [Condition(cp.sum(b, axis=1) <= capacities)]},
            np.broadcast_to(1.0, len(curve)),
            capacities,
            fills=True,
            advice="leave out the rarest files" if self.grouping else "switch grouping on",
        )

    @cached_property
    def exposed(self) -> ExposedProblem | None:
        if self.question is None:
            return None
        return ExposedProblem(self.question, 1, grouping=self.grouping)

    @cached_property
    def problem(self) -> cp.Problem:
        if self.exposed is None:
            return cp.Problem(cp.Minimize(self.curve.miss(self.reach @ self.rows(None)).sum()))
        return self.exposed.problem

    def current_rows(self) -> Array:
        """The rows that `problem` holds after the user has solved it."""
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

    def solved(self, settings: SolverSettings) -> tuple[Array, Array, PriceBound, dict[str, Any]]:
        """The rows, their prices, a bound on the miss, and how they were found."""
        multipliers = np.zeros(len(self.reach))
        question = self.question
        if question is None:
            b = self.rows(None)
            prices = multipliers.copy()
            details: dict[str, Any] = {"solver": None}
        else:
            engine = Engine(question, self.curve.weight, settings, grouping=self.grouping).run()
            answer = engine.best.answer
            if len(answer.b) > 1:
                resplit(answer.b, question.file_sizes, self.reach[self.free], question.capacities)
            b = self.rows(answer.b)
            lower = engine.best.lower
            multipliers[self.free] = engine.best.price(question.conditions["capacity"][0])
            prices = self._sharpened(multipliers.copy(), b)
            attempt = engine.answered_by
            details = {
                "solver": attempt.solver,
                "groups": attempt.groups,
                "strategy": attempt.strategy,
                "attempts": engine.attempts,
            }
        if (empty := self.capacities == 0).any():
            prices[empty] = self.reach[empty] * self.curve.gain(self.reach @ b).max()
            multipliers[empty] = 2 * prices[empty]  # no file must want them, and they cost nothing
        if question is None:
            lower = price_bound(self.curve, self.reach, self.capacities, multipliers, b)
        return b, prices, PriceBound(lower, multipliers), details

    def _sharpened(self, prices: Array, b: Array) -> Array:
        """A file that is partly stored gains just the price. Their mean is finer than a dual."""
        files = np.flatnonzero(_is_partial(b).any(axis=0))
        files = files[:: len(files) // _MOST_AVERAGED + 1]
        gains = self.curve.take(files).gain(self.reach @ b[:, files]) if len(files) else np.zeros(0)
        for row in np.flatnonzero(self.free):
            in_tier = self.reach[row] * gains
            near = np.abs(in_tier - prices[row]) < _NEAR_THE_PRICE * prices[row]
            if near.any() and near[_is_partial(b[row, files])].all():
                prices[row] = in_tier[near].mean()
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
        b, prices, bound, details = self.solved(settings)
        return proven(
            self.deployment, b, prices, bound, settings.tolerance, method="conic", **details
        )


class Reduced(PaperProblem):
    """The paper's Problem 3, as one row: each d_j as a share of the most that it can be."""

    def __init__(self, deployment: Deployment, tight: bool, grouping: bool) -> None:
        self.means = poisson_means(deployment, "ReducedModel")
        self.slots = slots(deployment)
        most = self.means.sum(keepdims=True)
        popularity = deployment.library.popularity
        self.tight = tight
        self.asked = int(np.count_nonzero(popularity))
        # What a tier can hold beyond the files ever asked for cannot help those files.
        self.usable = np.minimum(self.slots, self.asked) if tight else self.slots
        share = self.means @ self.usable / most if most else most
        super().__init__(Exponential(np.zeros(1), popularity, 1.0), most, share, grouping)

    @cached_property
    def question(self) -> Question | None:
        """If `tight`, no k files get more than the caches can give k files.

        That ceiling is concave in k, and staying under its piece alpha + beta k for every k is the
        same as sum_j (d_j - beta)^+ <= alpha.
        """
        if (printed := super().question) is None or not self.tight:
            return printed
        b = printed.placement
        shares = self.means / self.reach
        limits = []
        for capacity in np.unique(self.usable)[:-1]:
            small = self.usable <= capacity
            if (alpha := shares[small] @ self.usable[small]) > 0:
                limits.append(cp.sum(cp.pos(b - shares[~small].sum())) <= alpha)
            else:
                limits.append(b <= shares[~small].sum())
        conditions = {**printed.conditions, "ceiling": [Condition(each) for each in limits]}
        fields = {name: getattr(printed, name) for name in Question.__dataclass_fields__}
        fields["conditions"] = conditions
        return _Attainable(**fields, shares=shares, slots=self.usable)

    def intensity(self, b: Array) -> Array:
        spare = self.means @ (self.slots - self.usable) / max(len(self.curve) - self.asked, 1)
        return np.asarray(self.reach @ b + spare * ~self.useful)

    def solve(self, settings: SolverSettings) -> ReducedSolution:
        b, _, bound, details = self.solved(settings)
        details.pop("groups", None)
        details.pop("strategy", None)
        d = self.intensity(b)
        miss = float(self.curve.miss(d).sum())
        attainable = is_attainable(d, self.means, self.slots, slack=_ATTAINED)
        return ReducedSolution(
            **outcome(bound.verdict(miss, settings.tolerance)),
            miss_probability=miss,
            intensity=d,
            attainable=attainable,
            **details,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Attainable(Question):
    """A question about attainable intensities.

    Its one row is an intensity that tiers with these `shares` of it and `slots` can give.
    """

    shares: Array
    slots: Array

    def repair(self, b: Array) -> None:
        super().repair(b)
        order = np.argsort(-b[0], kind="stable")
        b[0, order] = np.minimum(
            made_attainable(b[0, order], self.file_sizes, self.shares, self.slots), 1
        )


class OneTier(PaperProblem):
    """The paper's Problem 4."""

    def __init__(self, deployment: Deployment, tier: int, placement: Array, grouping: bool) -> None:
        curve = tier_curve(deployment, tier, placement)
        super().__init__(curve, np.ones(1), slots(deployment)[[tier]], grouping)
        self.deployment = deployment
        self.tier = tier
        self.placement = placement

    def current(self) -> Array:
        return self.whole(self.current_rows())

    def whole(self, row: Array) -> Array:
        placement = self.placement.copy()
        placement[self.tier] = row
        return placement

    def solve(self, settings: SolverSettings) -> Solution:
        b, price, bound, details = self.solved(settings)
        is_placed = np.arange(len(self.placement)) == self.tier
        return proven(
            self.deployment,
            self.whole(b),
            price * is_placed,
            bound._replace(multipliers=bound.multipliers * is_placed),
            settings.tolerance,
            method="conic",
            **details,
        )
