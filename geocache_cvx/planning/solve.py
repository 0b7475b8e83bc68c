"""The best placement for any deployment, by the shortest route that has a proof."""

from dataclasses import replace

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.models.paper import Joint, OneTier
from geocache_cvx.models.solvers import Effort
from geocache_cvx.models.teaching import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, by_tier, slots, top_row
from geocache_cvx.oracles.one_tier import best_row
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.planning.loa import (
    METHODS,
    Descent,
    Method,
    convex_bound,
    marginal_price,
    open_tiers,
)
from geocache_cvx.planning.search import search
from geocache_cvx.results.solution import Solution, proven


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
    """The best placement for a deployment or a description.

    The status is "optimal" only if the relative gap is proven to be at most `tolerance`. Without a
    `solver`, Clarabel goes first and the others follow if needed. `time_limit` is in seconds; ECOS
    has none of its own, so an attempt that it has begun runs to its end. `method="analytic"`
    answers through the closed forms instead of a solver.
    """
    question = as_description(subject, objective, constraints)
    deployment, effort = question.deployment, Effort(solver, tolerance, time_limit)
    analytic = one_of("method", method, METHODS) == "analytic"
    if analytic and solver is not None:
        raise InputError('method "analytic" uses no solver; leave out one or the other')
    poisson = deployment.law.poisson_means is not None
    if question.is_variant:
        if analytic:
            raise InputError('a variant has no closed form here; use method "conic"')
        tier = 0 if len(deployment.tiers) == 1 and not poisson else None
        nothing = np.zeros(deployment.shape)
        terms = question.objective, question.constraints
        return Variant(deployment, tier, nothing, *terms, grouping).solve(effort)
    if poisson:
        return _exact(deployment, effort) if analytic else Joint(deployment, grouping).solve(effort)
    if len(open_tiers(deployment)) <= 1:
        return _one_open_tier(deployment, effort, analytic, grouping)

    (start, order), lower = search(deployment, effort.tolerance, effort.deadline)
    descent = Descent(deployment, start, order, effort, grouping)
    descent.run("analytic", 30)
    if not analytic:
        descent.run("conic", 1, insist=True)
    return descent.solution(method, lower)


def _exact(deployment: Deployment, effort: Effort) -> Solution:
    best = oracles.exact(deployment)
    return _analytic(deployment, best.placement, np.asarray(best.prices), effort)


def _one_open_tier(
    deployment: Deployment, effort: Effort, analytic: bool, grouping: bool
) -> Solution:
    """Problem 4 is the whole problem: every other tier stores nothing, or everything."""
    (tier,) = open_tiers(deployment) or [0]
    rows = np.array([top_row(deployment.library.popularity, room) for room in slots(deployment)])
    if analytic:
        placement = best_row(deployment, tier, rows).placement
        prices = [marginal_price(deployment, row, placement) for row in range(len(rows))]
        return _analytic(deployment, placement, np.array(prices), effort)
    best = OneTier(deployment, tier, rows, grouping).solve(effort)
    prices = [
        best.prices[row] if row == tier else marginal_price(deployment, row, best.placement)
        for row in range(len(rows))
    ]
    return replace(best, prices=by_tier(deployment, prices))


def _analytic(deployment: Deployment, placement: Array, prices: Array, effort: Effort) -> Solution:
    lower = convex_bound(deployment, placement) or 0.0
    return proven(
        deployment, placement, prices, lower, effort.tolerance, method="analytic", solver=None
    )
