"""The bound that a price for each tier gives on the paper's problem, under any law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.models.paper import Joint, OneTier, PaperProblem
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, slots, top_row
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.recheck import TreeProblem
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.nonconvex.search import SEARCH_TIME, Search
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.prices import Placed
from geocache_cvx.proofs.verdict import Bound
from geocache_cvx.separable.rounding import ROUNDING
from geocache_cvx.separable.tree import Leaf, Prices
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


def whole_problem(deployment: Deployment) -> "PaperProblem | Branched":
    """The paper's problem in all tiers, as whatever checks its certificates."""
    if deployment.law.dose is not None:
        return Joint(deployment, grouping=True)
    if is_convex(deployment):
        (tier,) = open_tiers(deployment) or [0]
        return OneTier(deployment, tier, top_files(deployment), grouping=True)
    return Branched(deployment)


@dataclass(frozen=True)
class Branched:
    """The paper's problem where it is not convex. Once time `is_over`, a bound gets weaker."""

    deployment: Deployment
    is_over: Callable[[], bool] = bool

    @cached_property
    def _reformulation(self) -> Reformulation:
        scope = Scope(self.deployment, None, np.zeros(self.deployment.shape), is_searched=True)
        return Reformulation.of(Variant(scope, None, {}, grouping=True).problem)

    @property
    def _capacity_rows(self) -> list[int]:
        return list(
            map(
                self._reformulation.decomposition.first_row, self._reformulation.problem.constraints
            )
        )

    def bound(self, answer: Placed, certificate: Certificate, tolerance: float) -> Bound:
        if (prices := answer.prices_in(certificate)) is None:
            return Bound()
        reformulation = self._reformulation
        duals = np.zeros(len(reformulation.nonconvex.block_problem.coupling.rhs))
        duals[self._capacity_rows] = prices
        levels = reformulation.detail.fine
        no_copies = np.zeros((0, reformulation.nonconvex.relaxed(levels).count))
        leaves = [Leaf((), Prices(duals, no_copies, levels))]
        values = reformulation.problem.values(answer.b, {})
        lower, _ = TreeProblem(reformulation, self.is_over).bound_of_leaves(
            values, leaves, tolerance
        )
        return answer.under(max(lower, free_bound(self.deployment)), prices)

    def searched(
        self, settings: SolverSettings, descent: Callable[[Incumbent, Runs], float]
    ) -> tuple[Array, Array]:
        """The best placement that `descent` reaches, and the tiers' prices."""
        settings = settings.with_any_solver().within(SEARCH_TIME)
        popularity = self.deployment.library.popularity
        search = Search(
            self._reformulation, popularity, settings, thorough=False, quick_descent=descent
        )
        (root,) = search.run().nodes
        return search.best.answer.b, np.maximum(root.leaf.prices.duals[self._capacity_rows], 0)


def free_bound(deployment: Deployment) -> float:
    """A user sees at most sum_l N_l K_l different files, and at best the most popular ones."""
    try:
        counts, chances = deployment.law.table
    except InputError:  # the table of counts is too long to list
        return 0.0
    tails = np.append(np.cumsum(np.sort(deployment.library.popularity))[::-1], 0)
    least = chances @ np.interp(counts @ slots(deployment), np.arange(len(tails)), tails)
    return float(least * (1 - 4 * ROUNDING))
