"""A user's terms: from them to a question, and from its answer to a Solution."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.values import Values
from geocache_cvx.models.conditions import Condition, plain, report
from geocache_cvx.models.conflicts import Conflicts
from geocache_cvx.models.engine import Engine
from geocache_cvx.models.held import HeldProblem
from geocache_cvx.models.question import Question, stored
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Term, called, shown, told_apart
from geocache_cvx.models.variables import Requests, Variables
from geocache_cvx.network.deployment import ROUNDING
from geocache_cvx.results.solution import Solution, described
from geocache_cvx.solvers.settings import SolverSettings


class Variant:
    """The best rows in `scope` for an `objective`, or for the least miss, under `constraints`."""

    def __init__(
        self, scope: Scope, objective: Term | None, constraints: Mapping[str, Term], grouping: bool
    ) -> None:
        self.objective, self.constraints, self.grouping = objective, constraints, grouping
        self._write(scope)
        if grouping and self.requests.distinct:  # a sum over the sets needs their files tied
            terms = [*([] if objective is None else [objective]), *constraints.values()]
            data = [told_apart(term, scope.deployment) for term in terms]
            if all(rows is not None for rows in data):
                self._write(scope.merged(row for rows in data for row in rows or ()))

    @property
    def unmerged(self) -> "Variant":
        """The same variant, able to judge a placement that tells equal files apart."""
        if self.scope.column_of is None:
            return self
        scope = replace(self.scope, column_of=None, members=None)
        return Variant(scope, self.objective, self.constraints, grouping=False)

    @cached_property
    def held(self) -> HeldProblem:
        return HeldProblem(self.question, self.sense, grouping=self.grouping)

    @property
    def problem(self) -> cp.Problem:
        return self.held.problem

    def current(self) -> Array:
        return self.scope.placement(self.held.placement())

    def solve(self, settings: SolverSettings) -> Solution:
        how = self.scope.popularity, settings
        diagnose = Conflicts(self.question, self._capacity_places, *how, self.grouping).raise_any
        engine = Engine(self.question, *how, grouping=self.grouping, on_infeasible=diagnose)
        return self._solution(engine.run())

    def value_at(
        self, placement: Array, settings: SolverSettings
    ) -> tuple[float | None, list[str]]:
        """The objective at a given placement, if it is finite, and the constraints it breaks."""
        b = self.scope.by_column(placement[self.scope.rows])
        if (own := self.question.best_own(b, settings)) is None:
            return None, ["the constraints, whatever values the terms' own variables take"]
        values = self.question.values(b, own)
        loss = float(values.of(self.question.loss).item())
        return self.sense * loss if np.isfinite(loss) else None, self.question.broken(
            values, ROUNDING
        )

    def _write(self, scope: Scope) -> None:
        """Call the terms."""
        b = cp.Variable((len(scope.rows), len(scope.room)), name="placement")
        self.scope, self.requests = scope, Requests()
        self.m = m = Variables(scope, b, self.requests)
        objective = self.objective or (lambda m: cp.Minimize(m.total_miss))
        goals, own = called(objective, m, "the objective")
        if len(goals) != 1:
            raise InputError("the objective must return one cp.Minimize(...) or cp.Maximize(...)")
        written = {"a constraint of the objective": own} if own else {}
        for name, term in self.constraints.items():
            strays, written[_place(name)] = called(term, m, _place(name))
            if strays:
                raise InputError(f"{_place(name)} returned an objective; pass it as the objective")
        names = scope.deployment.tier_names
        self._capacity_places = [f"the capacity of tier {names[row]!r}" for row in scope.rows]
        for row in np.flatnonzero(np.isfinite(scope.capacities)):
            written[self._capacity_places[row]] = [
                stored(b[row], scope.room) <= scope.capacities[row]
            ]
        self.sense = 1 if isinstance(goals[0], cp.Minimize) else -1
        self.question = Question(
            b,
            goals[0].expr if self.sense > 0 else -goals[0].expr,
            {place: [Condition(each, b) for each in listed] for place, listed in written.items()},
            scope.room,
            scope.capacities,
            advice="leave out the rarest files, or whatever ties all files together"
            if self.grouping
            else "switch grouping on",
        )

    def _solution(self, engine: Engine) -> Solution:
        best, question = engine.best, self.question
        values = question.values(best.b, best.own)
        for variable in question.own:
            variable.save_value(best.own[variable.id])
        facts = described(self.scope.deployment, self.scope.placement(best.b), self._prices(engine))
        if hit := self.requests.hit:
            facts |= {"hit_measure": hit.name, "whole_files": hit.whole_files}
            facts["miss_probability"] = min(max(1 - _measured(hit.name, hit.value, values), 0), 1)
        conditions = {name: question.conditions[_place(name)] for name in self.constraints}
        attempt, has_bound = best.answered_by or engine.attempts[-1], np.isfinite(best.lower)
        return Solution(
            status="converged" if best.has_converged else "feasible",
            gap=None,
            solver=attempt.solver,
            method="conic",
            attempts=tuple(engine.attempts),
            groups=attempt.groups,
            objective=self.sense * best.loss,
            bound=self.sense * best.lower if has_bound else None,
            objective_gap=best.gap if has_bound else None,
            proven=best.is_proven,
            notes=tuple(self._notes(engine)),
            constraints={
                name: report(listed, values, [*map(engine.price, listed)])
                for name, listed in conditions.items()
            },
            measures={
                name: _measured(name, value, values)
                for name, value in self.requests.measures.items()
            },
            variables={
                variable.name(): plain(best.own[variable.id])
                for variable in question.own
                if variable.name() != f"var{variable.id}"
            },
            **facts,
        )

    def _prices(self, engine: Engine) -> Array:
        scope, prices = self.scope, np.zeros(len(self.scope.fixed))
        for row in np.flatnonzero(scope.capacities < scope.room.sum()):
            price = float(engine.price(self.question.conditions[self._capacity_places[row]][0]))
            surplus = 0 if scope.capacities[row] else engine.surplus(int(row))
            prices[scope.rows[row]] = max(price - surplus, 0)
        return prices

    def _notes(self, engine: Engine) -> Iterator[str]:
        listed = self.question.conditions.items()
        places = {each.written.id: place for place, all_of in listed for each in all_of}
        for part, constraint in engine.decomposition.obstacles[: self.grouping]:
            place = "the objective" if constraint is None else places[constraint.id]
            yield f"Files were not grouped, because {place} ties them in {shown(part, self.m)}."
        if engine.best.answered_by is None:
            yield "A simple policy, or a step from one, did better than any solver's answer."
        if engine.settings.expired and not engine.best.is_proven:
            yield "The time limit came before a proof."
        elif np.isinf(engine.best.lower):
            yield (
                "No bound is known: the solvers' prices left some variable of a term free to run "
                "off. Give each such variable limits, or try another solver."
            )


def _place(name: str) -> str:
    return f"constraint {name!r}"


def _measured(name: str, value: Any, values: Values) -> float:
    value = cp.Expression.cast_to_const(value)
    if value.size != 1 or any(each.id not in values.given for each in value.variables()):
        raise InputError(
            f"measure {name!r} must be one number, made of variables that the model uses"
        )
    return float(values.of(value).item())
