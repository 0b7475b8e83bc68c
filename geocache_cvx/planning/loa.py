"""The paper's Local Optimization Algorithm: place one tier at a time, the others fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.conditions import no_price
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.paper import OneTier, PaperProblem
from geocache_cvx.network.deployment import (
    Deployment,
    as_placement,
    miss_probability,
    slots,
    tier_curve,
    top_row,
)
from geocache_cvx.network.feasibility import refilled, require_fit
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.oracles import water_filling
from geocache_cvx.oracles.one_tier import price_range
from geocache_cvx.planning.bounds import Branched, is_convex, open_tiers, top_files, whole_problem
from geocache_cvx.results.records import Attempt, Step
from geocache_cvx.results.solution import Solution, proven
from geocache_cvx.solvers.settings import SolverSettings

Method = Literal["conic", "analytic"]
METHODS = ("conic", "analytic")

_MOST_ROUNDS = 30  # from one of many starts
_SETTLED = 1e-7  # of the miss: a round that gains less is the last
_HOPELESS = 5  # times a round's gain: a start that is further behind the best is given up


def loa(
    subject: Subject,
    *,
    start: Any = "top",
    order: Sequence[int | str] | None = None,
    tolerance: float = 1e-6,
    max_rounds: int = 100,
    method: Method = "conic",
    solver: str | None = None,
    time_limit: float | None = None,
    grouping: bool = True,
) -> Solution:
    """Run the paper's Local Optimization Algorithm: place one tier at a time, the others fixed.

    Parameters
    ----------
    subject : Deployment or Description
        A network without terms or sizes.
    start : {"top", "empty"} or placement, default "top"
        The top files as in Algorithm 1, empty caches as in the paper's experiments, or your own.
    order : list of tiers, optional
        By default, the deployment's.
    tolerance : float, default 1e-6
        It stops after a round that lowers the miss probability by no more than this share.
    max_rounds : int, default 100
        It stops after so many in any case.
    method : {"conic", "analytic"}, default "conic"
        Whether a solver finds the answer, or the closed forms do.
    solver : str, optional
        "clarabel", "ecos", "scs" or another installed cvxpy solver. By default, Clarabel goes first
        and the others follow if needed.
    time_limit : float, optional
        Seconds, after which the best answer so far is returned. ECOS cannot be stopped while it
        sets up a large model.
    grouping : bool, default True
        Whether files that are alike share their variables. The proof covers every file either way.

    Returns
    -------
    Solution
        Its `history` has every step, and its gap is against the bound that `solve` proves.
    """
    deployment = paper_problem(subject, "loa")
    settings = SolverSettings(solver, tolerance, time_limit)
    tiers = range(len(deployment.tiers)) if order is None else [*map(deployment.tier, order)]
    if sorted(tiers) != list(range(len(deployment.tiers))):
        raise InputError(f"order must name every tier once: {', '.join(deployment.tier_names)}")
    descent = TierDescent(deployment, _start(deployment, start), tiers, settings, grouping)
    descent.run(one_of("method", method, METHODS), checks.whole("max_rounds", max_rounds, least=1))
    if is_convex(deployment):
        return descent.solution(method, whole_problem(deployment), convex_prices(deployment))
    problem = Branched(deployment, settings.is_past_grace)
    _, multipliers = from_many_starts(problem, settings)
    return descent.solution(method, problem, multipliers)


def paper_problem(subject: Subject, command: str) -> Deployment:
    description = as_description(subject)
    if description.is_variant:
        raise InputError(
            f"{command} applies to the paper's problem only, not to a variant "
            "(an objective, constraints or file sizes); use solve"
        )
    return description.deployment


def convex_prices(deployment: Deployment) -> Array:
    """Those of the closed forms, for Poisson tiers or with one open tier."""
    if deployment.law.dose is not None:
        return np.asarray(oracles.exact(deployment).prices)
    (tier,) = open_tiers(deployment) or [0]
    prices = np.zeros(len(deployment.tiers))
    prices[tier] = marginal_price(deployment, tier, top_files(deployment))
    return prices


def from_many_starts(problem: Branched, settings: SolverSettings) -> tuple[Array, Array]:
    """The best placement that LOA reaches on runs of files, and prices that bound the miss."""
    deployment = problem.deployment
    law = deployment.law
    capacities = slots(deployment)
    orders = np.random.default_rng(0)

    def descent(best: Incumbent, runs: Runs) -> float:
        copies = np.bincount(runs.label).astype(float)
        popularity = np.bincount(runs.label, deployment.library.popularity) / copies
        b = runs.x.copy()
        order = orders.permutation(len(capacities))
        miss = np.inf
        for _ in range(_MOST_ROUNDS):
            for tier in order:
                curve = law.curve(tier, b).scaled(popularity)
                b[tier] = water_filling.fill(curve, capacities[tier], copies, near=b[tier])
            before = miss
            miss = float(copies @ curve.miss(b[tier]))
            gain = before - miss
            if gain <= _SETTLED * miss or miss - _HOPELESS * gain > best.loss or best.is_late():
                break
        return best.offer(b.take(runs.label, axis=1), {}, no_price) if miss < best.loss else miss

    return problem.searched(settings, descent)


@dataclass
class TierDescent:
    """A run of LOA, in which `placement` never gets worse."""

    deployment: Deployment
    placement: Array
    order: Sequence[int]
    settings: SolverSettings
    grouping: bool
    history: list[Step] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.miss = miss_probability(self.deployment, self.placement)
        self.history = self.history or [Step(0, None, 1 - self.miss)]

    def run(self, method: str, rounds: int, *, insist: bool = False) -> None:
        """With `insist`, a conic step that is worse within the tolerance is taken all the same."""
        done = self.history[-1].round
        for number in range(done + 1, done + rounds + 1):
            before = self.miss
            for tier in self.order:
                if not (insist and self.settings.expired):
                    self._step(tier, method, self.settings.tolerance * insist)
                self.history.append(Step(number, self.deployment.tiers[tier].name, 1 - self.miss))
            if before - self.miss <= self.settings.tolerance * self.miss or self.settings.expired:
                return

    def _step(self, tier: int, method: str, leeway: float) -> None:
        capacity = slots(self.deployment)[tier]
        ones = np.ones(self.deployment.shape[1])
        if method == "conic":
            step = OneTier(self.deployment, tier, self.placement, self.grouping).solve(
                self.settings
            )
            row = step.placement[tier]
            miss = step.miss_probability
            self.attempts += step.attempts
        else:
            curve = tier_curve(self.deployment, tier, self.placement)
            row = water_filling.fill(curve, capacity, ones)
            miss = float(curve.miss(row).sum())
        if miss > self.miss * (1 + leeway):  # a solver's noise: keep the row, filled if need be
            row = refilled(self.placement[tier], ones, capacity)
        self.placement[tier] = row
        self.miss = min(miss_probability(self.deployment, self.placement), self.miss * (1 + leeway))

    def solution(
        self, method: str, problem: PaperProblem | Branched, multipliers: Array
    ) -> Solution:
        deployment = self.deployment
        placement = self.placement
        last = self.attempts[-1:]
        prices = [
            marginal_price(deployment, tier, placement) for tier in range(len(deployment.tiers))
        ]
        return proven(
            problem,
            deployment,
            placement,
            np.array(prices),
            multipliers,
            self.settings.tolerance,
            method=method,
            solver=last[0].solver if last else None,
            groups=last[0].groups if last else None,
            attempts=self.attempts,
            history=self.history,
        )


def marginal_price(deployment: Deployment, tier: int, placement: Array) -> float:
    """What one more slot would gain `tier`, once placed at its best beside the other rows."""
    curve = tier_curve(deployment, tier, placement)
    return price_range(
        curve, water_filling.fill(curve, slots(deployment)[tier], np.ones(len(curve)))
    )[0]


def _start(deployment: Deployment, start: Any) -> Array:
    if not isinstance(start, str):
        placement = as_placement(deployment, start)
        require_fit(deployment, placement)
        return placement
    capacities = slots(deployment) * (one_of("start", start, ["top", "empty"]) == "top")
    return np.array([top_row(deployment.library.popularity, capacity) for capacity in capacities])
