"""What misses, delay, updates and storage cost."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import cvxpy as cp
import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, NotConvexError, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.models.variables import Fallback, Variables
from geocache_cvx.network.deployment import Deployment, as_placement
from geocache_cvx.terms.base import Impartial, Objective, PerTier, per_tier, sizes


@dataclass(frozen=True, kw_only=True)
class Miss(Impartial, Objective):
    """The share of requests missed, sum_j a_j miss_j, or of bytes, with weights a_j s_j.

    Where the library has sizes s_j, a capacity holds on average over stations, not at each one.

    Parameters
    ----------
    by : {"request", "byte"}, default "request"
        What is counted.
    """

    kind: ClassVar[str] = "miss"
    by: Literal["request", "byte"] = "request"

    def __call__(self, m: Variables) -> cp.Minimize:
        if one_of("by", self.by, ["request", "byte"]) == "request":
            return cp.Minimize(m.total_miss)
        traffic = m.popularity * sizes(m)
        missed = traffic / traffic.sum() @ m.miss
        m.report("byte hit ratio", 1 - missed)
        return cp.Minimize(missed)


@dataclass(frozen=True)
class Delay(Impartial, Objective):
    """The mean cost of a request that tries the tiers in the order of `costs`, then the `origin`:

    c_1 + sum_k (c_(k+1) - c_k) * P(the first k tiers all miss).

    Parameters
    ----------
    costs : mapping of str to float
        The cost of a hit in each tier, in any one unit such as milliseconds. They must never fall.
    origin : float
        The cost of a request that every tier misses.
    """

    kind: ClassVar[str] = "delay"
    costs: Mapping[str, float]
    _: KW_ONLY
    origin: float

    def __call__(self, m: Variables) -> cp.Minimize:
        if not isinstance(self.costs, Mapping):
            raise InputError(
                "costs must give each tier's cost by name, in the order they are tried"
            )
        per_tier(m.deployment, "costs", self.costs)
        order = [*self.costs, "the origin"]
        costs = [*self.costs.values(), checks.number("origin", self.origin)]
        rises = np.diff(costs)
        if rises.min() < 0:
            k = int(rises.argmin())
            raise NotConvexError(
                f"the cost falls from {order[k]} ({costs[k]:g}) to {order[k + 1]} "
                f"({costs[k + 1]:g}); delay is convex only if costs never fall along the order"
            )
        tiers = list(map(m.tier, self.costs))
        steps = [(float(rise), tiers[: k + 1]) for k, rise in enumerate(rises) if rise > 0]
        delay = costs[0] + sum(
            rise * (m.popularity @ m.miss_of(tiers=tried)) for rise, tried in steps
        )
        m.report(self.kind, delay)
        m._requests.fallbacks[self.kind] = Fallback(costs[0], steps)
        return cp.Minimize(delay)


@dataclass(frozen=True, eq=False)
class _Change:
    previous: Any

    def tells_apart(self, deployment: Deployment) -> list[Array]:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        return list(as_placement(deployment, self.previous))

    def fetched(self, m: Variables) -> cp.Expression:
        """What a station of each tier must fetch, on average.

        Parameters
        ----------
        m : Variables
            The model's variables.
        """
        return cp.pos(m.placement - as_placement(m.deployment, self.previous)) @ sizes(m)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeCost(_Change, Objective):
    """The cost of moving on from the `previous` placement p: sum_l c_l sum_j s_j (b_lj - p_lj)^+.

    The inner sum is what a station of the tier must fetch, on average. Add this to `Miss()`.

    Parameters
    ----------
    previous : placement
        What the stations store now.
    costs : float or mapping of str to float, default 1
        The cost of fetching a unit: one for all tiers, or one for each by name.
    """

    kind: ClassVar[str] = "change-cost"
    costs: PerTier = 1.0

    def __call__(self, m: Variables) -> cp.Minimize:
        fetched = self.fetched(m)
        m.report("fetched", cp.sum(fetched))
        return cp.Minimize(per_tier(m.deployment, "costs", self.costs) @ fetched)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeLimit(_Change):
    """A station fetches at most `limit` on average: sum_j s_j (b_lj - p_lj)^+ <= limit_l.

    Parameters
    ----------
    previous : placement
        What the stations store now.
    limit : float or mapping of str to float
        In files or in the unit of the sizes: one for all tiers, or one for each by name.
    """

    kind: ClassVar[str] = "change-limit"
    limit: PerTier

    def __call__(self, m: Variables) -> cp.Constraint:
        return self.fetched(m) <= per_tier(m.deployment, "limit", self.limit)


@dataclass(frozen=True)
class StorageCost(Impartial, Objective):
    """sum_l c_l storage_l. With `HitTarget`, the cheapest capacities that reach a target.

    Parameters
    ----------
    costs : float or mapping of str to float, default 1
        The cost of a unit of storage: one for all tiers, or one for each by name.
    """

    kind: ClassVar[str] = "storage-cost"
    costs: PerTier = 1.0

    def __call__(self, m: Variables) -> cp.Minimize:
        return cp.Minimize(per_tier(m.deployment, "costs", self.costs) @ m.storage)


@dataclass(frozen=True)
class Budget(Impartial):
    """sum_l c_l storage_l <= limit: the best capacities for a budget.

    Parameters
    ----------
    costs : float or mapping of str to float, default 1
        The cost of a unit of storage: one for all tiers, or one for each by name.
    limit : float
        In the unit of the costs.
    """

    kind: ClassVar[str] = "budget"
    costs: PerTier = 1.0
    _: KW_ONLY
    limit: float

    def __call__(self, m: Variables) -> cp.Constraint:
        spent = per_tier(m.deployment, "costs", self.costs) @ m.storage
        return spent <= checks.number("limit", self.limit)
