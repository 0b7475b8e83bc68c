"""Find out which constraints of an infeasible variant are in conflict, and by how much."""

from collections.abc import Collection, Mapping, Sequence

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InfeasibleError
from geocache_cvx.models.conditions import BREACH, Condition
from geocache_cvx.solvers.settings import SolverSettings


def diagnosis(
    b: cp.Variable,
    hard: list[cp.Constraint],
    named: Mapping[str, Sequence[Condition]],
    settings: SolverSettings,
) -> InfeasibleError | None:
    """The error to raise, or None if the constraints cannot be shown to conflict.

    First every constraint may give way at a cost; those with a price in that problem are the ones
    in conflict. Then each of them gives way alone.
    """
    together = _give(b, hard, named, named, settings)
    if together is None or not any(together.values()):
        return None
    conflicts = {
        name: (_give(b, hard, named, [name], settings) or {}).get(name) for name in together
    }
    lines = [
        f"{name} would have to give by {amount:.4g}"
        if amount
        else f"{name} cannot settle it alone"
        + (f" (its share is {together[name]:.4g})" if together[name] else "")
        for name, amount in conflicts.items()
    ]
    message = "no placement meets these constraints together. If only one gave way:"
    return InfeasibleError("\n  ".join([message, *lines]), conflicts)


def _give(
    b: cp.Variable,
    hard: list[cp.Constraint],
    named: Mapping[str, Sequence[Condition]],
    soft: Collection[str],
    settings: SolverSettings,
) -> dict[str, float] | None:
    """How far each `soft` constraint that matters must give, or None if that is not enough."""
    units = {name: min((part.unit for part in named[name]), default=1) for name in soft}
    gives = {name: cp.Variable(nonneg=True) for name in soft}
    relaxed = {
        name: [row for part in named[name] for row in part.relaxed(gives[name] * units[name])]
        for name in soft
    }
    firm = [part.posed for name, parts in named.items() if name not in soft for part in parts]
    constraints = [*hard, *firm, *(row for rows in relaxed.values() for row in rows)]
    problem = cp.Problem(cp.Minimize(sum(gives.values())), constraints)
    for backend, tuning in settings.ladder():
        run = settings.run(problem, backend, tuning, 0, anchor=b)
        if run.attempt.status == cp.INFEASIBLE:
            return None
        if run.attempt.status == cp.OPTIMAL:
            return {
                name: float(give.value) * units[name] if give.value > BREACH else 0.0
                for name, give in gives.items()
                if sum(np.sum(run.dual(row)) for row in relaxed[name] if _is_row(row)) > 1e-5
            }
    return None


def _is_row(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, cp.constraints.Inequality)
