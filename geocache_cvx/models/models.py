"""The three models that users hold."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.bounds.feasibility import require_fit
from geocache_cvx.common.values import Array
from geocache_cvx.models.paper import Joint, OneTier, Reduced
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term, named
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, as_deployment, as_placement
from geocache_cvx.results.records import ReducedSolution
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings


class _Rebuilt:
    """Pickles as its arguments, because a cvxpy problem does not survive that once it is solved."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments[1]), self._arguments[0]


class _PlacementModel(_Rebuilt):
    _core: Joint | OneTier | Variant

    @property
    def problem(self) -> cp.Problem:
        """The model as a cvxpy problem, on groups of files unless `grouping=False`."""
        return self._core.problem

    def read_placement(self) -> Array:
        """The placement that `problem` holds after you have solved it yourself, made feasible."""
        return self._core.current()

    def solve(
        self, *, solver: str | None = None, tolerance: float = 1e-6, time_limit: float | None = None
    ) -> Solution:
        """Solve, repair and recheck. Without a `solver`, Clarabel goes first and others follow."""
        return self._core.solve(SolverSettings(solver, tolerance, time_limit))


class JointModel(_PlacementModel):
    """Problem 2, for Poisson tiers: minimise sum_j a_j exp(-t . b_j) with every cache full.

    With an `objective` or `constraints`, or a library with sizes, it is that variant instead.
    """

    def __init__(
        self,
        deployment: Deployment,
        *,
        objective: Term | None = None,
        constraints: Constraints | None = None,
        grouping: bool = True,
    ) -> None:
        deployment, terms = as_deployment(deployment), named(constraints)
        options = {"objective": objective, "constraints": terms, "grouping": grouping}
        self._arguments = (deployment,), options
        if is_variant(deployment, objective, terms):
            nothing = np.zeros(deployment.shape)
            self._core = Variant(Scope(deployment, None, nothing), objective, terms, grouping)
        else:
            self._core = Joint(deployment, grouping)


class TierModel(_PlacementModel):
    """Problem 4, for any law: the best row for `tier`, the other rows of `placement` fixed.

    The gap is that of this problem, and only `tier` has a price.
    """

    def __init__(
        self,
        deployment: Deployment,
        tier: int | str,
        placement: Any = None,
        *,
        objective: Term | None = None,
        constraints: Constraints | None = None,
        grouping: bool = True,
    ) -> None:
        deployment, terms = as_deployment(deployment), named(constraints)
        row = deployment.tier(tier)
        fixed = (
            np.zeros(deployment.shape) if placement is None else as_placement(deployment, placement)
        )
        fixed[row] = 0
        require_fit(deployment, fixed)
        options = {"objective": objective, "constraints": terms, "grouping": grouping}
        self._arguments = (deployment, row, fixed), options
        if is_variant(deployment, objective, terms):
            self._core = Variant(Scope(deployment, row, fixed), objective, terms, grouping)
        else:
            self._core = OneTier(deployment, row, fixed, grouping)


class ReducedModel(_Rebuilt):
    """Problem 3, for Poisson tiers: minimise sum_j a_j exp(-d_j) over the intensities alone.

    As printed it only bounds Problem 2. `tight` adds the constraints that make it exact.
    """

    def __init__(
        self, deployment: Deployment, *, tight: bool = False, grouping: bool = True
    ) -> None:
        self._arguments = (deployment,), {"tight": tight, "grouping": grouping}
        self._core = Reduced(as_deployment(deployment), tight, grouping)

    @property
    def problem(self) -> cp.Problem:
        """The model as a cvxpy problem, on groups of files unless `grouping=False`."""
        return self._core.problem

    def solve(
        self, *, solver: str | None = None, tolerance: float = 1e-6, time_limit: float | None = None
    ) -> ReducedSolution:
        """Solve, repair and bound. The gap is that of this problem."""
        return self._core.solve(SolverSettings(solver, tolerance, time_limit))


def is_variant(deployment: Deployment, objective: Term | None, constraints: object) -> bool:
    return objective is not None or bool(constraints) or deployment.library.sizes is not None
