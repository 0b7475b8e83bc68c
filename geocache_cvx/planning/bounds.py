"""The bound that a price for each tier gives on the paper's problem, under any law."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.prices import price_bound
from geocache_cvx.network.deployment import Deployment, miss_probability, slots, tier_curve, top_row
from geocache_cvx.nonconvex.branch import bound_at_prices


def open_tiers(deployment: Deployment) -> list[int]:
    """The tiers with something to decide: some room, but not enough for everything."""
    capacities, asked = slots(deployment), np.count_nonzero(deployment.library.popularity)
    return [int(tier) for tier in np.flatnonzero((capacities > 0) & (capacities < asked))]


def is_convex(deployment: Deployment) -> bool:
    return deployment.law.dose is not None or len(open_tiers(deployment)) <= 1


def top_files(deployment: Deployment) -> Array:
    """Every tier with its most popular files, which is the best for a tier that is not open."""
    return np.array([top_row(deployment.library.popularity, room) for room in slots(deployment)])


def least_miss(deployment: Deployment, prices: Array, near: Array, tolerance: float) -> float:
    """No placement misses less than this. The search for cuts starts at the placement `near`."""
    popularity, capacities = deployment.library.popularity, slots(deployment)
    if (dose := deployment.law.dose) is not None:
        return price_bound(dose.for_files(popularity), dose.reach, capacities, prices, near)
    if is_convex(deployment):
        (tier,) = open_tiers(deployment) or [0]
        placement = top_files(deployment)
        placement[tier] = near[tier]
        return least_miss_of_tier(deployment, tier, prices, placement)
    miss = miss_probability(deployment, near)
    return bound_at_prices(deployment.law, popularity, capacities, prices, near, tolerance * miss)


def least_miss_of_tier(deployment: Deployment, tier: int, prices: Array, placement: Array) -> float:
    """The same for one `tier`, beside the other rows of `placement`."""
    curve = tier_curve(deployment, tier, placement)
    capacity = slots(deployment)[[tier]]
    return price_bound(curve, np.ones(1), capacity, prices[[tier]], placement[[tier]])
