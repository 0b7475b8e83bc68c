"""The best placement for any deployment, by the shortest route that has a proof."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common.errors import InputError, SolverFailure, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.paper import Joint, OneTier
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import (
    Deployment,
    by_tier,
    miss_probability,
)
from geocache_cvx.network.laws import Poisson
from geocache_cvx.oracles.one_tier import best_row
from geocache_cvx.planning.bounds import Branched, is_convex, open_tiers, top_files, whole_problem
from geocache_cvx.planning.loa import (
    METHODS,
    Method,
    TierDescent,
    convex_prices,
    from_many_starts,
    marginal_price,
)
from geocache_cvx.planning.searched import SEARCHED, solved
from geocache_cvx.results.records import Step
from geocache_cvx.results.solution import Solution, proven
from geocache_cvx.solvers.settings import SolverSettings

_MOST_ROUNDS = 30  # of LOA, from a start that is nearly settled


def solve(
    subject: Subject,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    method: Method = "conic",
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    grouping: bool = True,
) -> Solution:
    """Find the best placement, and prove how far from the optimum it can be at most.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    objective : function, optional
        A function from the `Variables` to `cp.Minimize(...)` or `cp.Maximize(...)`, or a built-in
        term. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        Functions from the `Variables` to cvxpy constraints, or built-in terms. A mapping gives them
        names.
    method : {"conic", "analytic"}, default "conic"
        Whether a solver finds the answer, or the closed forms do.
    solver : str, optional
        "clarabel", "ecos", "scs" or another installed cvxpy solver. By default, Clarabel goes first
        and the others follow if needed.
    tolerance : float, default 1e-6
        The gap that counts as proven, as a share of the miss probability or of the objective.
    time_limit : float, optional
        Seconds, after which the best answer so far is returned. ECOS cannot be stopped while it
        sets up a large model.
    grouping : bool, default True
        Whether files that are alike share their variables. The proof covers every file either way.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If an argument or a term is wrong.
    NotConvexError
        If a term is not convex, even in one tier.
    InfeasibleError
        If the constraints are proven to conflict.
    SolverFailure
        If no answer passes the recheck.

    Examples
    --------
    >>> round(geo.solve(geo.example("paper")).hit_probability, 6)
    0.612521
    >>> geo.solve(geo.example("paper"), constraints=[lambda m: m.hit[99] >= 0.5]).proven
    True
    """
    description = as_description(subject, objective, constraints)
    deployment = description.deployment
    settings = SolverSettings(solver, tolerance, time_limit)
    analytic = one_of("method", method, METHODS) == "analytic"
    if analytic and solver is not None:
        raise InputError('method "analytic" uses no solver; leave out one or the other')
    if description.is_variant:
        if analytic:
            raise InputError('a variant has no closed form here; use method "conic"')
        return solved_variant(variant_of(description, grouping), settings)
    if deployment.law.dose is not None:
        return (
            _exact(deployment, settings)
            if analytic
            else Joint(deployment, grouping).solve(settings)
        )
    route = _one_open_tier if is_convex(deployment) else _searched
    best = route(deployment, settings, analytic, grouping)
    return replace(best, measures=_on_poisson(deployment)) if deployment.law.layout else best


def variant_of(description: Description, grouping: bool) -> Variant:
    scope = Scope.of(description.deployment)
    return Variant(scope, description.objective, description.constraints, grouping)


def solved_variant(variant: Variant, settings: SolverSettings) -> Solution:
    if not variant.is_convex:
        return solved(variant, settings)
    if variant.as_printed is None:
        return variant.solve(settings)
    # The error of a stand-in can cost a proof that enclosures of the formula itself would give.
    with suppress(SolverFailure):
        if (best := variant.solve(settings)).proven or settings.expired:
            return best
    return solved(variant.as_printed, settings)


def _searched(
    deployment: Deployment, settings: SolverSettings, analytic: bool, grouping: bool
) -> Solution:
    problem = Branched(deployment, settings.is_past_grace)
    start, multipliers = from_many_starts(problem, settings)
    history = [Step(0, None, 1 - miss_probability(deployment, top_files(deployment)))]
    descent = TierDescent(deployment, start, range(len(start)), settings, grouping, history)
    descent.run("analytic", _MOST_ROUNDS)
    if not (analytic or settings.expired):
        descent.run("conic", 1, insist=True)
    best = descent.solution("analytic" if analytic else "conic", problem, multipliers)
    return best if best.proven else replace(best, notes=(*best.notes, SEARCHED))


def _on_poisson(deployment: Deployment) -> dict[str, float]:
    """What planning on Poisson tiers of the same means would have predicted, and delivered."""
    tiers = zip(deployment.tiers, deployment.law.means, strict=True)
    assumed = [replace(tier, coverage=Poisson(mean=mean)) for tier, mean in tiers]
    plan = oracles.exact(Deployment(deployment.library, assumed))
    return {
        "Poisson plan, predicted": plan.hit_probability,
        "Poisson plan, delivered": 1 - miss_probability(deployment, plan.placement),
    }


def _exact(deployment: Deployment, settings: SolverSettings) -> Solution:
    best = oracles.exact(deployment)
    return _analytic(deployment, best.placement, np.asarray(best.prices), settings)


def _one_open_tier(
    deployment: Deployment, settings: SolverSettings, analytic: bool, grouping: bool
) -> Solution:
    """Problem 4 is the whole problem: every other tier stores nothing, or everything."""
    (tier,) = open_tiers(deployment) or [0]
    rows = top_files(deployment)
    if analytic:
        placement = best_row(deployment, tier, rows).placement
        prices = [marginal_price(deployment, row, placement) for row in range(len(rows))]
        return _analytic(deployment, placement, np.array(prices), settings)
    best = OneTier(deployment, tier, rows, grouping).solve(settings)
    prices = [
        np.asarray(best.prices)[row]
        if row == tier
        else marginal_price(deployment, row, best.placement)
        for row in range(len(rows))
    ]
    return replace(best, prices=by_tier(deployment, prices))


def _analytic(
    deployment: Deployment, placement: Array, prices: Array, settings: SolverSettings
) -> Solution:
    answer = placement, prices, convex_prices(deployment), settings.tolerance
    return proven(whole_problem(deployment), deployment, *answer, method="analytic", solver=None)
