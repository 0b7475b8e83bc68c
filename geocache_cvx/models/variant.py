"""A user's objective and constraints, with the same scaling, retries and recheck as the paper's."""

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, distinct_rows
from geocache_cvx.models.conflicts import diagnosis
from geocache_cvx.models.draft import Draft
from geocache_cvx.models.term_errors import Term
from geocache_cvx.models.variables import Frame
from geocache_cvx.network.deployment import ROUNDING, Deployment
from geocache_cvx.results.records import Attempt
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings, failure


class Variant:
    """Decides `tier` beside the other rows of `fixed` or, without a tier, every row."""

    def __init__(
        self,
        deployment: Deployment,
        tier: int | None,
        fixed: Array,
        objective: Term | None,
        constraints: Mapping[str, Term],
        grouping: bool,
    ) -> None:
        terms = [*([] if objective is None else [objective]), *constraints.values()]
        self.frame = _frame(deployment, tier, fixed, terms if grouping else None)
        self.objective, self.constraints = objective, constraints
        self.first = self._draft(None)

    @property
    def problem(self) -> cp.Problem:
        return self.first.problem

    def current(self) -> Array:
        return self.first.placement(dust=0)

    def solve(self, settings: SolverSettings) -> Solution:
        attempts: list[Attempt] = []
        draft, diagnosed = self.first, False
        best: tuple[float, Solution, dict[cp.Variable, Array]] | None = None
        for backend, tuning in settings.ladder():
            *earlier, run = draft.run(settings, backend, tuning)
            attempts += [each.attempt for each in earlier]
            found = draft.recheck(run) if run.has_values else None
            attempts.append(found.attempts[0] if found else run.attempt)
            if run.attempt.status == cp.UNBOUNDED and tuning != backend.ladder[0]:
                raise InputError("the objective is unbounded: bound the variables that terms bring")
            if found and found.status == "converged" and draft.was_well_scaled():
                return replace(found, attempts=tuple(attempts))
            if found and (best is None or draft.loss() < best[0]):
                best = draft.loss(), found, {each: each.value for each in draft.problem.variables()}
            if run.attempt.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and not diagnosed:
                diagnosed = True
                self._raise_any_conflict(settings)
            # Scale around the answer just seen; after a crash, not at all.
            draft = self._draft(draft.decided() if run.has_values else self._nothing())
        if best is None:
            if not (diagnosed or settings.expired):
                self._raise_any_conflict(settings)
            raise failure(attempts, settings)
        for variable, value in best[2].items():
            variable.save_value(value)
        return replace(best[1], attempts=tuple(attempts))

    @property
    def sense(self) -> int:
        return 1 if isinstance(self.first.goal, cp.Minimize) else -1

    @property
    def constant(self) -> float:
        """The terms of the objective's sum that no variable moves."""
        whole = self.first.goal.expr
        parts = whole.args if isinstance(whole, cp.atoms.affine.add_expr.AddExpression) else []
        return float(sum(np.sum(part.value) for part in parts if part.is_constant()))

    def value_at(
        self, placement: Array, settings: SolverSettings
    ) -> tuple[float | None, list[str]]:
        """The objective at a given placement, if it is finite, and the constraints it breaks."""
        b = placement[self.frame.rows][:, self.frame.members]
        draft = self._draft(b)
        if not draft.pinned_to(b, settings):
            return None, ["the constraints, whatever values the terms' own variables take"]
        loss = draft.loss()
        return self.sense * loss if np.isfinite(loss) else None, draft.broken(ROUNDING)

    def _draft(self, guess: Array | None) -> Draft:
        return Draft(self.frame, self.objective, self.constraints, guess)

    def _nothing(self) -> Array:
        return np.zeros((len(self.frame.rows), len(self.frame.members)))

    def _raise_any_conflict(self, settings: SolverSettings) -> None:
        draft = self._draft(self._nothing())
        if error := diagnosis(draft.m._b, draft.structure, draft.conditions, settings):
            raise error


def _frame(
    deployment: Deployment, tier: int | None, fixed: Array, terms: list[Term] | None
) -> Frame:
    """Merge the files that no term can tell apart, which loses nothing in a convex model.

    A term offers that by `tells_apart(deployment)`: the per-file data that it depends on. A plain
    function does not, and gets the full model.
    """
    library = deployment.library
    group_of = members = np.arange(len(library))
    data = None if terms is None else [told_apart(term, deployment) for term in terms]
    if data is not None and all(rows is not None for rows in data):
        own = [library.popularity, library.sizes, *(fixed if tier is not None else ())]
        own += [row for rows in data for row in rows or ()]
        first, labels = distinct_rows(row for row in own if row is not None)
        if len(first) < len(library):
            group_of, members = labels, first
    return Frame(deployment, tier, fixed, group_of, members)


def told_apart(term: Term, deployment: Deployment) -> list[Array] | None:
    """The per-file data that `term` depends on, or None if it does not say."""
    try:
        says = hasattr(term, "tells_apart") and not isinstance(term, type)
        return term.tells_apart(deployment) if says else None  # type: ignore[attr-defined]
    except InputError:
        return None  # calling the term raises it again, with the term's name
