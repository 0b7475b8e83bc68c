"""The bound that a price for each tier gives on the paper's problem, under any law."""

from collections.abc import Callable
from functools import partial

import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.prices import price_bound
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, miss_probability, slots, tier_curve, top_row
from geocache_cvx.nonconvex.incumbent import NonconvexIncumbent
from geocache_cvx.nonconvex.posing import Posed
from geocache_cvx.nonconvex.recheck import bound_of_leaves
from geocache_cvx.nonconvex.search import NonconvexSearch
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.proofs.certificate import PriceBound
from geocache_cvx.proofs.checker import ROUNDING
from geocache_cvx.proofs.tree import Leaf, Prices
from geocache_cvx.solvers.settings import SolverSettings


def open_tiers(deployment: Deployment) -> list[int]:
    """The tiers with something to decide: some room, but not enough for everything."""
    capacities = slots(deployment)
    asked = np.count_nonzero(deployment.library.popularity)
    return [int(tier) for tier in np.flatnonzero((capacities > 0) & (capacities < asked))]


def is_convex(deployment: Deployment) -> bool:
    return deployment.law.dose is not None or len(open_tiers(deployment)) <= 1


def top_files(deployment: Deployment) -> Array:
    """Every tier with its most popular files, which is the best for a tier that is not open."""
    return np.array([top_row(deployment.library.popularity, room) for room in slots(deployment)])


def least_miss(deployment: Deployment, prices: Array, near: Array, tolerance: float) -> float:
    """No placement misses less than this. The search for cuts starts at the placement `near`."""
    popularity = deployment.library.popularity
    capacities = slots(deployment)
    if (dose := deployment.law.dose) is not None:
        return price_bound(dose.for_files(popularity), dose.reach, capacities, prices, near)
    if is_convex(deployment):
        (tier,) = open_tiers(deployment) or [0]
        placement = top_files(deployment)
        placement[tier] = near[tier]
        return least_miss_of_tier(deployment, tier, prices, placement)
    return _least_miss_by_branching(deployment, prices, near, tolerance)


def least_miss_of_tier(deployment: Deployment, tier: int, prices: Array, placement: Array) -> float:
    """The same for one `tier`, beside the other rows of `placement`."""
    curve = tier_curve(deployment, tier, placement)
    capacity = slots(deployment)[[tier]]
    return price_bound(curve, np.ones(1), capacity, prices[[tier]], placement[[tier]])


def searched(
    deployment: Deployment,
    settings: SolverSettings,
    descent: Callable[[NonconvexIncumbent, Runs], float],
) -> tuple[Array, PriceBound]:
    """Where the problem is not convex: the best that `descent` reaches, and a bound on the miss."""
    posed = _posed(deployment)
    search = NonconvexSearch(
        posed, settings.with_any_solver(), thorough=False, quick_descent=descent
    ).run()
    (root,) = search.nodes
    prices = np.maximum(root.leaf.prices.duals[_capacity_rows(posed)], 0)
    found = [top_files(deployment), *[search.best.answer.b] * search.best.exists]
    best = min(found, key=partial(miss_probability, deployment))
    return best, PriceBound(max(root.lower, free_bound(deployment)), prices)


def free_bound(deployment: Deployment) -> float:
    """A user sees at most sum_l N_l K_l different files, and at best the most popular ones."""
    try:
        counts, chances = deployment.law.table
    except InputError:  # the table of counts is too long to list
        return 0.0
    tails = np.append(np.cumsum(np.sort(deployment.library.popularity))[::-1], 0)
    least = chances @ np.interp(counts @ slots(deployment), np.arange(len(tails)), tails)
    return float(least * (1 - 4 * ROUNDING))


def _least_miss_by_branching(
    deployment: Deployment, prices: Array, near: Array, tolerance: float
) -> float:
    posed = _posed(deployment)
    duals = np.zeros(len(posed.problem.decomposed.coupling.sides))
    duals[_capacity_rows(posed)] = prices
    levels = posed.detail.fine
    no_copies = np.zeros((0, posed.problem.relaxed(levels).count))
    leaf = Leaf((), Prices(duals, no_copies, levels))
    aim = tolerance * miss_probability(deployment, near)
    return max(
        bound_of_leaves(posed, [leaf], posed.question.values(near, {}), aim), free_bound(deployment)
    )


def _posed(deployment: Deployment) -> Posed:
    scope = Scope(deployment, None, np.zeros(deployment.shape), is_searched=True)
    return Posed.of(Variant(scope, None, {}, grouping=True).question)


def _capacity_rows(posed: Posed) -> list[int]:
    return [posed.decomposition.first_row(constraint) for constraint in posed.question.constraints]
