"""A user's terms: from them to a question, and from its answer to a Solution."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Condition, plain, report
from geocache_cvx.engine.conflicts import Conflicts
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.question import Own, Question, stored
from geocache_cvx.expressions.values import Values
from geocache_cvx.models.held import HeldProblem
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Term, called, shown, told_apart
from geocache_cvx.models.variables import Requests, Variables
from geocache_cvx.network.deployment import ROUNDING, miss_probability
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

    @property
    def is_convex(self) -> bool:
        return self.requests.is_convex

    def for_tier(self, tier: int, placement: Array) -> "Variant":
        """The same terms for one tier, beside the other rows of `placement`."""
        fixed = placement * (np.arange(len(placement)) != tier)[:, None]
        scope = Scope(self.scope.deployment, tier, fixed)
        return Variant(scope, self.objective, self.constraints, self.grouping)

    def solved(self, settings: SolverSettings) -> Engine:
        how = self.scope.popularity, settings
        diagnose = Conflicts(self.question, self.capacity_places, *how, self.grouping).raise_any
        return Engine(self.question, *how, grouping=self.grouping, on_infeasible=diagnose).run()

    def solve(self, settings: SolverSettings) -> Solution:
        engine = self.solved(settings)
        best, attempt = engine.best, engine.best.answered_by or engine.attempts[-1]
        return self.solution(
            best.b,
            best.own,
            [(self, engine)],
            best.lower,
            status="converged" if best.has_converged else "feasible",
            proven=best.is_proven,
            solver=attempt.solver,
            groups=attempt.groups,
            attempts=tuple(engine.attempts),
            notes=tuple(self._notes(engine)),
        )

    def value_at(
        self, placement: Array, settings: SolverSettings
    ) -> tuple[float | None, list[str], float]:
        """At a placement: the objective if it is finite, the constraints it breaks, and the hit."""
        b = self.scope.by_column(placement[self.scope.rows])
        if (own := self.question.best_own(b, settings)) is None:
            guess = {each.id: np.full(each.shape, np.nan) for each in self.question.own}
            return None, ["the constraints on the terms' own variables"], self.hit_at(b, guess)
        values = self.question.values(b, own)
        loss, broken = (
            float(values.of(self.question.loss).item()),
            self.question.broken(values, ROUNDING),
        )
        return self.sense * loss if np.isfinite(loss) else None, broken, self.hit_at(b, own)

    def hit_at(self, b: Array, own: Own) -> float:
        """The hit probability, as the terms define it."""
        if (hit := self.requests.hit) is None:
            return 1 - miss_probability(self.scope.deployment, self.scope.placement(b))
        return float(np.clip(_measured(hit.name, hit.value, self.question.values(b, own)), 0, 1))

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
        self.capacity_places = [f"the capacity of tier {names[row]!r}" for row in scope.rows]
        for row in np.flatnonzero(np.isfinite(scope.capacities)):
            written[self.capacity_places[row]] = [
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

    def solution(
        self,
        b: Array,
        own: Own,
        priced: Sequence[tuple["Variant", Engine]],
        lower: float,
        **details: Any,
    ) -> Solution:
        """The answer `b` with a `lower` bound on its loss. Prices come from the solves `priced`."""
        question, values = self.question, self.question.values(b, own)
        for variable in question.own:
            variable.save_value(own[variable.id])
        prices = sum(
            (each.capacity_prices(engine) for each, engine in priced),
            np.zeros(len(self.scope.fixed)),
        )
        facts = described(self.scope.deployment, self.scope.placement(b), prices)
        if hit := self.requests.hit:
            facts |= {"hit_measure": hit.name, "whole_files": hit.whole_files}
            facts["miss_probability"] = 1 - self.hit_at(b, own)
        loss, has_bound = float(values.of(question.loss).item()), np.isfinite(lower)

        def price(place: str, at: int) -> Array:
            """The largest price found: a tier that cannot move a constraint sees none."""
            found = [engine.price(each.question.conditions[place][at]) for each, engine in priced]
            listed = np.array([np.zeros(question.conditions[place][at].written.shape), *found])
            return np.take_along_axis(listed, np.abs(listed).argmax(axis=0)[None], 0)[0]  # type: ignore[no-any-return]

        conditions = {name: question.conditions[_place(name)] for name in self.constraints}
        return Solution(
            gap=None,
            method="conic",
            objective=self.sense * loss,
            bound=self.sense * lower if has_bound else None,
            objective_gap=max(loss - lower, 0) if has_bound else None,
            uses_hit=self.requests.uses_miss or hit is not None,
            constraints={
                name: report(listed, values, [price(_place(name), at) for at in range(len(listed))])
                for name, listed in conditions.items()
            },
            measures={
                name: _measured(name, value, values)
                for name, value in self.requests.measures.items()
            },
            variables={
                variable.name(): plain(own[variable.id])
                for variable in question.own
                if variable.name() != f"var{variable.id}"
            },
            **facts,
            **details,
        )

    def capacity_prices(self, engine: Engine) -> Array:
        scope, prices = self.scope, np.zeros(len(self.scope.fixed))
        for row in np.flatnonzero(scope.capacities < scope.room.sum()):
            price = float(engine.price(self.question.conditions[self.capacity_places[row]][0]))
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
                "No bound is known: the solvers' prices prove nothing. If a term has variables of "
                "its own, give them limits; and check that the objective can be finite."
            )
        elif not engine.best.is_proven:
            yield "No solver closed the gap. Units that bring the terms near 1 may help."


def _place(name: str) -> str:
    return f"constraint {name!r}"


def _measured(name: str, value: Any, values: Values) -> float:
    value = cp.Expression.cast_to_const(value)
    if value.size != 1 or any(each.id not in values.given for each in value.variables()):
        raise InputError(
            f"measure {name!r} must be one number, made of variables that the model uses"
        )
    return float(values.of(value).item())
