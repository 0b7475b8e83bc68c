"""A user's terms: from them to a question, and from its answer to a Solution."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Price, plain, report
from geocache_cvx.engine.conflicts import Conflicts, proven_slack
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.question import Auxiliaries, Question, stored
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.internals import as_expression, assign, is_whole
from geocache_cvx.models.exposed import ExposedProblem
from geocache_cvx.models.refusals import condition_of
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Term, called, shown
from geocache_cvx.models.variables import Extras, Variables
from geocache_cvx.network.deployment import miss_probability
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.solution import Solution, described
from geocache_cvx.solvers.settings import SolverSettings

_OF_THE_OBJECTIVE = "a constraint of the objective"


class Variant:
    """The best rows in `scope` for an `objective`, or for the least miss, under `constraints`."""

    def __init__(
        self, scope: Scope, objective: Term | None, constraints: Mapping[str, Term], grouping: bool
    ) -> None:
        self.objective = objective
        self.constraints = constraints
        self.grouping = grouping
        self._write(scope)

    @cached_property
    def exposed(self) -> ExposedProblem:
        return ExposedProblem(self.question, self.sense, grouping=self.grouping)

    @property
    def problem(self) -> cp.Problem:
        return self.exposed.problem

    def current(self) -> Array:
        return self.scope.placement(self.exposed.placement())

    @cached_property
    def is_convex(self) -> bool:
        question = self.question
        is_dcp = question.loss.is_convex() and all(each.is_dcp() for each in question.constraints)
        return self.extras.is_convex and is_dcp and not any(map(is_whole, question.auxiliaries))

    def solved(self, settings: SolverSettings) -> Engine:
        popularity = self.scope.popularity
        grouping = self.grouping
        slack = partial(proven_slack, popularity=popularity, settings=settings, grouping=grouping)
        diagnose = Conflicts(self.question, self.capacity_places, slack).raise_any
        return Engine(
            self.question, popularity, settings, grouping=grouping, on_infeasible=diagnose
        ).run()

    def solve(self, settings: SolverSettings) -> Solution:
        engine = self.solved(settings)
        best = engine.best
        verdict = engine.verdict
        attempt = engine.answered_by
        return self.solution(
            best.answer.b,
            best.answer.auxiliaries,
            best.price,
            verdict,
            best.bound and best.bound.certificate(),
            surplus=engine.surplus,
            status="converged" if verdict.proven or best.has_converged else "feasible",
            solver=attempt.solver,
            groups=attempt.groups,
            strategy=attempt.strategy,
            attempts=tuple(engine.attempts),
            notes=tuple(self._notes(engine)),
        )

    def hit_at(self, b: Array, auxiliaries: Auxiliaries) -> float:
        """The hit probability, as the terms define it."""
        if (hit := self.extras.hit) is None:
            return 1 - miss_probability(self.scope.deployment, self.scope.placement(b))
        return float(
            np.clip(_measured(hit.name, hit.value, self.question.values(b, auxiliaries)), 0, 1)
        )

    def measures_at(self, values: Values) -> dict[str, float]:
        listed = self.extras.measures.items()
        return {name: _measured(name, value, values) for name, value in listed}

    def _write(self, scope: Scope) -> None:
        """Call the terms."""
        b = cp.Variable((len(scope.rows), len(scope.file_sizes)), name="placement")
        self.scope = scope
        self.extras = Extras()
        self.m = m = Variables(scope, b, self.extras)
        objective = self.objective or (lambda m: cp.Minimize(m.total_miss))
        goals, attached = called(objective, m, "the objective")
        if len(goals) != 1:
            raise InputError("the objective must return one cp.Minimize(...) or cp.Maximize(...)")
        written = {_OF_THE_OBJECTIVE: attached} if attached else {}
        for name, term in self.constraints.items():
            strays, written[_place(name)] = called(term, m, _place(name))
            if strays:
                raise InputError(f"{_place(name)} returned an objective; pass it as the objective")
        names = scope.deployment.tier_names
        self.capacity_places = [f"the capacity of tier {names[row]!r}" for row in scope.rows]
        for row in np.flatnonzero(np.isfinite(scope.capacities)):
            written[self.capacity_places[row]] = [
                stored(b[row], scope.file_sizes) <= scope.capacities[row]
            ]
        self.sense = 1 if isinstance(goals[0], cp.Minimize) else -1
        self.question = Question(
            b,
            goals[0].expr if self.sense > 0 else -goals[0].expr,
            {place: list(map(condition_of, listed)) for place, listed in written.items()},
            scope.file_sizes,
            scope.capacities,
            advice="leave out the rarest files, or whatever ties all files together"
            if self.grouping
            else "switch grouping on",
            unreported=[_OF_THE_OBJECTIVE] if attached else [],
        )

    def solution(
        self,
        b: Array,
        auxiliaries: Auxiliaries,
        price: Price,
        verdict: Verdict,
        certificate: Certificate | None,
        surplus: Callable[[int], float] = lambda row: 0.0,
        **details: Any,
    ) -> Solution:
        """The answer `b` with the `verdict` on it.

        `surplus` is by how much the `price` of an empty cache overstates what room in it is worth.
        """
        question = self.question
        values = self.question.values(b, auxiliaries)
        for variable in question.auxiliaries:
            assign(variable, auxiliaries[variable.id])
        prices = self.capacity_prices(price, surplus)
        facts = described(self.scope.deployment, self.scope.placement(b), prices)
        if hit := self.extras.hit:
            facts |= {"hit_measure": hit.name, "whole_files": hit.whole_files}
            facts["miss_probability"] = 1 - self.hit_at(b, auxiliaries)
        if np.isfinite(verdict.lower):
            facts |= {"bound": self.sense * verdict.lower, "objective_gap": verdict.gap}
            if certificate is not None:
                variables = tuple(
                    np.array(auxiliaries[variable.id]) for variable in question.auxiliaries
                )
                facts["certificate"] = replace(certificate, variables=variables)

        conditions = {name: question.conditions[_place(name)] for name in self.constraints}
        return Solution(
            gap=None,
            method="conic",
            objective=self.sense * float(values.of(question.loss).item()),
            proven=verdict.proven,
            uses_hit=self.extras.uses_miss or hit is not None,
            constraints={
                name: report(listed, values, list(map(price, listed)))
                for name, listed in conditions.items()
            },
            measures=self.measures_at(values),
            variables={
                variable.name(): plain(auxiliaries[variable.id])
                for variable in question.auxiliaries
                if variable.name() != f"var{variable.id}"
            },
            **facts,
            **details,
        )

    def capacity_prices(
        self, price: Price, surplus: Callable[[int], float] = lambda row: 0.0
    ) -> Array:
        scope = self.scope
        prices = np.zeros(len(scope.fixed))
        for row in np.flatnonzero(scope.capacities < scope.file_sizes.sum()):
            gain = float(price(self.question.conditions[self.capacity_places[row]][0]))
            if not scope.capacities[row]:
                gain -= surplus(int(row))
            prices[scope.rows[row]] = max(gain, 0)
        return prices

    def _notes(self, engine: Engine) -> Iterator[str]:
        listed = self.question.conditions.items()
        places = {each.written.id: place for place, all_of in listed for each in all_of}
        decomposition = engine.choice.by_file
        verdict = engine.verdict
        attempt = engine.best.answer.attempt
        is_quick = verdict.proven and attempt is not None and attempt.strategy == "gradient"
        if decomposition is None and engine.choice.refusals:
            yield f"The model was not split by file, because {engine.choice.refusals[0]}."
        elif self.grouping and decomposition and decomposition.obstacles and not is_quick:
            part, constraint = decomposition.obstacles[0]
            place = "the objective" if constraint is None else places[constraint.id]
            yield f"Files were not grouped, because {place} ties them in {shown(part, self.m)}."
        if attempt is None:
            yield "A simple policy, or a step from one, did better than any solver's answer."
        yield from verdict.notes
        if verdict.proven or verdict.overshoot:
            return
        if engine.lacks_time:
            yield "The time limit came before a proof."
        elif np.isinf(verdict.lower):
            yield (
                "No bound is known: the solvers' prices prove nothing. If a term has variables of "
                "its own, give them limits; and check that the objective can be finite."
            )
        else:
            yield "No solver closed the gap. The bound holds all the same."


def _place(name: str) -> str:
    return f"constraint {name!r}"


def _measured(name: str, value: Any, values: Values) -> float:
    value = as_expression(value)
    if value.size != 1 or any(each.id not in values.given for each in value.variables()):
        raise InputError(
            f"measure {name!r} must be one number, made of variables that the model uses"
        )
    return float(values.of(value).item())
