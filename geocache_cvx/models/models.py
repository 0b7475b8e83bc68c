"""The three models that users hold."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import NotConvexError
from geocache_cvx.common.values import Array
from geocache_cvx.models.paper import Joint, OneTier, Reduced
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term, named
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, as_deployment, as_placement
from geocache_cvx.network.feasibility import require_fit
from geocache_cvx.results.records import ReducedSolution
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings


class _Rebuilt:
    """A model that pickles as its arguments, because a solved cvxpy problem does not pickle."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments[1]), self._arguments[0]


class _PlacementModel(_Rebuilt):
    """What the models that decide a placement have in common."""

    _core: Joint | OneTier | Variant

    @property
    def problem(self) -> cp.Problem:
        """The model as a cvxpy problem, on groups of files unless `grouping=False`."""
        return self._core.cvxpy_problem

    def read_placement(self) -> Array:
        """The placement that `problem` holds after you have solved it yourself, made feasible."""
        return self._core.current()

    def solve(
        self, *, solver: str | None = None, tolerance: float = 1e-6, time_limit: float | None = None
    ) -> Solution:
        """Solve, repair the answer, and prove its gap outside the solver.

        Parameters
        ----------
        solver : str, optional
            "clarabel", "ecos", "scs" or another installed cvxpy solver. By default, Clarabel goes
            first and the others follow if needed.
        tolerance : float, default 1e-6
            The gap that counts as proven, as a share of the miss probability or of the objective.
        time_limit : float, optional
            Seconds, after which the best answer so far is returned. ECOS cannot be stopped while it
            sets up a large model.

        Returns
        -------
        Solution
        """
        return self._core.solve(SolverSettings(solver, tolerance, time_limit))


class JointModel(_PlacementModel):
    """The paper's Problem 2: all tiers at once, where they are Poisson or under `Interference`.

    For Poisson tiers it minimises sum_j a_j exp(-t . b_j) with every cache full. With terms, or a
    library with sizes, it is that variant instead.

    Parameters
    ----------
    deployment : Deployment
        The network.
    objective : function, optional
        A function from the `Variables` to `cp.Minimize(...)` or `cp.Maximize(...)`, or a built-in
        term. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        Functions from the `Variables` to cvxpy constraints, or built-in terms. A mapping gives them
        names.
    grouping : bool, default True
        Whether files that are alike share their variables. The proof covers every file either way.

    Raises
    ------
    NotConvexError
        Under any other law; `solve` and `TierModel` take those.
    """

    def __init__(
        self,
        deployment: Deployment,
        *,
        objective: Term | None = None,
        constraints: Constraints | None = None,
        grouping: bool = True,
    ) -> None:
        deployment = as_deployment(deployment)
        terms = named(constraints)
        options = {"objective": objective, "constraints": terms, "grouping": grouping}
        self._arguments = (deployment,), options
        if is_variant(deployment, objective, terms):
            nothing = np.zeros(deployment.shape)
            self._core = _convex(
                Variant(Scope(deployment, None, nothing), objective, terms, grouping)
            )
        else:
            self._core = Joint(deployment, grouping)


class TierModel(_PlacementModel):
    """The paper's Problem 4, for any law: the best row for one tier, with the others fixed.

    The gap is that of this problem, and only that tier has a price.

    Parameters
    ----------
    deployment : Deployment
        The network.
    tier : int or str
        A tier, by its position from 0 or its name.
    placement : placement, optional
        The rows of the other tiers. By default, they are empty.
    objective : function, optional
        A function from the `Variables` to `cp.Minimize(...)` or `cp.Maximize(...)`, or a built-in
        term. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        Functions from the `Variables` to cvxpy constraints, or built-in terms. A mapping gives them
        names.
    grouping : bool, default True
        Whether files that are alike share their variables. The proof covers every file either way.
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
        deployment = as_deployment(deployment)
        terms = named(constraints)
        row = deployment.tier(tier)
        fixed = (
            np.zeros(deployment.shape) if placement is None else as_placement(deployment, placement)
        )
        fixed[row] = 0
        require_fit(deployment, fixed)
        options = {"objective": objective, "constraints": terms, "grouping": grouping}
        self._arguments = (deployment, row, fixed), options
        if is_variant(deployment, objective, terms):
            self._core = _convex(Variant(Scope(deployment, row, fixed), objective, terms, grouping))
        else:
            self._core = OneTier(deployment, row, fixed, grouping)


class ReducedModel(_Rebuilt):
    """The paper's Problem 3, for Poisson tiers: minimise sum_j a_j exp(-d_j) over the intensities.

    Parameters
    ----------
    deployment : Deployment
        The network.
    tight : bool, default False
        Whether to add the constraints that make it exact. As printed, it only bounds Problem 2.
    grouping : bool, default True
        Whether files that are alike share their variables. The proof covers every file either way.
    """

    def __init__(
        self, deployment: Deployment, *, tight: bool = False, grouping: bool = True
    ) -> None:
        self._arguments = (deployment,), {"tight": tight, "grouping": grouping}
        self._core = Reduced(as_deployment(deployment), tight, grouping)

    @property
    def problem(self) -> cp.Problem:
        """The model as a cvxpy problem, on groups of files unless `grouping=False`."""
        return self._core.cvxpy_problem

    def solve(
        self, *, solver: str | None = None, tolerance: float = 1e-6, time_limit: float | None = None
    ) -> ReducedSolution:
        """Solve, repair and bound. The gap is that of this problem.

        Parameters
        ----------
        solver : str, optional
            "clarabel", "ecos", "scs" or another installed cvxpy solver. By default, Clarabel goes
            first and the others follow if needed.
        tolerance : float, default 1e-6
            The gap that counts as proven, as a share of the miss probability or of the objective.
        time_limit : float, optional
            Seconds, after which the best answer so far is returned. ECOS cannot be stopped while it
            sets up a large model.

        Returns
        -------
        ReducedSolution
        """
        return self._core.solve(SolverSettings(solver, tolerance, time_limit))


def _convex(variant: Variant) -> Variant:
    if not variant.is_convex:
        raise NotConvexError(
            "a model holds a convex cvxpy problem, so it cannot take a term that needs the mark "
            "nonconvex. Use solve(), which searches and proves a gap"
        )
    return variant


def is_variant(deployment: Deployment, objective: Term | None, constraints: object) -> bool:
    return objective is not None or bool(constraints) or deployment.library.sizes is not None
