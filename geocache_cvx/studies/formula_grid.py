"""Judge a user's rule by the conditions of optimality, at every point of a grid."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geocache_cvx.checking.formula import RESULTS, FormulaCheck
from geocache_cvx.checking.optimality import Finding, finding
from geocache_cvx.common import checks
from geocache_cvx.common.errors import InfeasibleError, InputError, InputWarning, located
from geocache_cvx.models.description import Description, Subject
from geocache_cvx.models.own_policies import Policy, placed_by
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies.at_points import Descriptions
from geocache_cvx.studies.grid import Point, cell


def check_formula(
    rule: Policy,
    subject: Subject | Callable[..., Subject],
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    tolerance: float = 1e-4,
    solver: str | None = None,
    time_limit: float | None = 20,
) -> FormulaCheck:
    """Judge a formula for the best placement by the conditions of optimality, over a grid.

    It must be feasible, leave no priced capacity unused, and give no file more or less than that
    would choose at the optimal prices. Every optimal placement passes. Where the problem is not
    convex, it must also reach the global bound.

    Parameters
    ----------
    rule : function
        From a deployment to a placement that claims to be the best.
    subject : Deployment, Description or function
        The network, as for `sweep`. Its question is the paper's, or any variant.
    vary : mapping of str to list, optional
        The values of each field, as for `sweep`. By default, only the network itself is tried.
    objective, constraints : optional
        A variant's terms, as for `solve`.
    tolerance : float, default 1e-4
        By how much a file's probability may be off.
    solver : str, optional
        The solver that finds a variant's prices, as for `solve`.
    time_limit : float, default 20
        Seconds for each point.

    Returns
    -------
    FormulaCheck

    Examples
    --------
    >>> def exact(city):
    ...     return geo.oracles.exact(city).placement
    >>> geo.check_formula(exact, geo.example("paper"), {"library.zipf": [0.6, 1.0]}).ok
    True
    """
    if not callable(rule):
        raise InputError("rule must be a function from a deployment to a placement")
    tolerance = checks.number("tolerance", checks.positive("tolerance", tolerance), most=1)
    descriptions, points = Descriptions.of(subject, vary, objective, constraints, RESULTS)
    rows = []
    worst: tuple[tuple[bool, float], Any] = (False, -1.0), None
    for point in points:
        with located(_named(point) or "the network"), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once, when it was loaded
            description = descriptions.at(point)
        found = _judged(rule, description, tolerance, SolverSettings(solver, 1e-6, time_limit))
        if isinstance(found, str):
            rows.append({**point, "ok": False, "condition": found, "judged": True})
            continue
        tier, file = found.worst
        residual = abs(float(found.residuals[tier, file]))
        row: dict[str, Any] = {
            "ok": not found.condition,
            "shortfall": found.shortfall,
            "residual": residual,
            "judged": found.is_judged,
        }
        if found.condition and found.is_judged:
            row |= {"file": file, "tier": description.deployment.tier_names[tier]}
        rows.append({**point, **row, "condition": found.condition})
        if (rank := (bool(found.condition), residual)) > worst[0]:
            worst = rank, (_named(point), description.deployment, found)
    table = pd.DataFrame(rows, columns=[*points[0], *RESULTS])
    kinds: dict[str, Any] = {"ok": bool, "shortfall": float, "file": "Int64", "residual": float}
    table["tier"] = [row.get("tier", "") for row in rows]
    return FormulaCheck(table.astype(kinds), worst[1])


def _judged(
    rule: Policy, description: Description, tolerance: float, settings: SolverSettings
) -> Finding | str:
    """The finding, or why there is none."""
    try:
        with np.errstate(all="ignore"):
            b = placed_by(rule, description.deployment)
    except InputError as error:
        return str(error)
    try:
        return finding(description, b, tolerance, settings)
    except InfeasibleError:
        return "no placement meets the constraints here"


def _named(point: Point) -> str:
    return ", ".join(f"{field} = {cell(value)}" for field, value in point.items())
