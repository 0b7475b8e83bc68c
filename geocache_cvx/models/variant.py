"""A user's terms: from them to a problem, and from its answer to a Solution."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, NotConvexError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conflicts import Conflicts, convex_slack
from geocache_cvx.engine.engine import lacks_time, solved
from geocache_cvx.engine.outcome import Candidate, Outcome
from geocache_cvx.engine.search import Search
from geocache_cvx.expressions.atoms import BY_TANGENTS
from geocache_cvx.expressions.conditions import Price, plain, report
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.internals import (
    Placement,
    as_expression,
    assign,
    assign_dual,
    is_integer_variable,
)
from geocache_cvx.expressions.problem import Auxiliaries, Problem, stored
from geocache_cvx.expressions.recognising import with_formulas_fitted, with_nlp_fitted
from geocache_cvx.models.assumptions import assumptions
from geocache_cvx.models.exposed import ExposedProblem
from geocache_cvx.models.refusals import condition_of
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Term, called, shown
from geocache_cvx.models.variables import Extras, Variables
from geocache_cvx.network.deployment import miss_probability
from geocache_cvx.proofs.certificate import DIRECT, Certificate
from geocache_cvx.proofs.check import Verdict
from geocache_cvx.proofs.verdict import checked, notes_on
from geocache_cvx.results.solution import Solution, described
from geocache_cvx.solvers.settings import SolverSettings

_OF_THE_OBJECTIVE = "a constraint of the objective"
_BESIDE_FITS = 0.5  # of the tolerance, for the search. The rest is for the stand-ins' errors
_LEAVES_RANGE = (
    "The argument of a function may have left its range, on the side that no convex constraint can "
    "hold. Widen `on`, or mark the term with @geo.nonconvex"
)


class Variant:
    """The best rows in `scope` for an `objective`, or for the least miss, under `constraints`."""

    problem: Problem

    def __init__(
        self, scope: Scope, objective: Term | None, constraints: Mapping[str, Term], grouping: bool
    ) -> None:
        self.objective = objective
        self.constraints = constraints
        self.grouping = grouping
        self._write(scope)
        self.as_printed: Variant | None = None  # if stand-ins have made that one convex
        if self.extras.has_mark:
            self._fit()

    @cached_property
    def exposed(self) -> ExposedProblem:
        return ExposedProblem(self.problem, self.sense, grouping=self.grouping)

    @property
    def cvxpy_problem(self) -> cp.Problem:
        return self.exposed.cvxpy_problem

    def current(self) -> Array:
        return self.scope.placement(self.exposed.placement())

    @property
    def is_convex(self) -> bool:
        problem = self.problem
        is_dcp = problem.loss.is_convex() and all(each.is_dcp() for each in problem.constraints)
        if self.extras.has_mark and not all(each.is_concave() for each in _margins(problem)):
            return False
        return (
            self.extras.is_convex
            and is_dcp
            and not any(map(is_integer_variable, problem.auxiliaries))
        )

    @property
    def short_names(self) -> dict[str, str]:
        """By its place, what a constraint is called beside its formula."""
        names = {_place(name): name for name in self.constraints}
        return names | dict.fromkeys(self.capacity_places, "capacity")

    @property
    def uses_hit(self) -> bool:
        return self.extras.uses_miss or self.extras.hit is not None

    def searched(self, settings: SolverSettings) -> tuple[Search, Outcome]:
        problem = self.problem
        popularity = self.scope.popularity
        search = Search(problem, popularity, settings, grouping=self.grouping)
        slack = partial(
            convex_slack, popularity=popularity, settings=settings, grouping=self.grouping
        )
        return search, solved(search, Conflicts(problem, self.capacity_places, slack).raise_after)

    def solve(self, settings: SolverSettings) -> Solution:
        problem = self.problem
        share = _BESIDE_FITS if problem.specials else 1
        try:
            search, outcome = self.searched(settings.to_within(share * settings.tolerance))
        except SolverFailure as error:
            if all(margin.is_concave() for margin in _margins(problem)):
                raise
            raise SolverFailure(f"{error}. {_LEAVES_RANGE}") from None
        assert outcome.answer is not None
        answer = self.as_given(outcome.answer)
        certificate = outcome.certificate
        verdict = checked(problem, answer.values, certificate, settings.tolerance)
        if verdict.overshoot and any(
            node.operation == BY_TANGENTS for node in problem.graph.graph.nodes
        ):
            raise NotConvexError(
                "the function given to by_tangents is not convex, or its gradient is wrong: "
                "a placement does better than its tangents allow"
            )
        attempt = outcome.answered_by
        return self.solution(
            answer,
            partial(problem.price, certificate),
            verdict,
            certificate,
            status="converged" if verdict.proven or outcome.has_converged else "feasible",
            solver=attempt.solver,
            groups=attempt.groups,
            strategy=attempt.strategy,
            attempts=outcome.attempts,
            notes=tuple(self._notes(search, outcome, verdict)),
        )

    def as_given(self, answer: Candidate) -> Candidate:
        """A search's `answer`, with the values of the user's own functions."""
        values = self.problem.as_given(answer.values)
        for place in values.broken()[:1]:
            raise SolverFailure(
                f"the answer keeps {place} by the spline that stands in for a function, but not by "
                "the function itself. Check it for noise, kinks and spikes"
            )
        return answer._replace(values=values)

    def hit_at(self, b: Array, auxiliaries: Auxiliaries) -> float:
        """The hit probability, as the terms define it."""
        if (hit := self.extras.hit) is None:
            return 1 - miss_probability(self.scope.deployment, self.scope.placement(b))
        return float(
            np.clip(_measured(hit.name, hit.value, self.problem.values(b, auxiliaries)), 0, 1)
        )

    def measures_at(self, values: Values) -> dict[str, float | Array]:
        files = len(self.scope.file_sizes)
        listed = self.extras.measures.items()
        return {name: _measured(name, value, values, files) for name, value in listed}

    def _fit(self) -> None:
        """Give stand-ins to functions of one number, where that brings a bound or convexity."""
        self.problem = _changed(self.problem, with_nlp_fitted)
        if self.is_convex or any(map(is_integer_variable, self.problem.auxiliaries)):
            return
        printed = copy(self)
        fitted = partial(with_formulas_fitted, shown=lambda node: shown(node, self.m))
        self.problem = _changed(self.problem, fitted)
        if self.is_convex:
            self.as_printed = printed
        else:
            self.problem = printed.problem

    def _write(self, scope: Scope) -> None:
        """Call the terms."""
        b = Placement((len(scope.rows), len(scope.file_sizes)), name="placement")
        self.scope = scope
        self.extras = Extras()
        self.m = m = Variables(scope, b, self.extras)
        objective = self.objective or (lambda m: cp.Minimize(m.total_miss))
        goals, attached = called(objective, m, "the objective")
        self.extras.objective_uses_hit = self.uses_hit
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
        self.as_written = [each for listed in written.values() for each in listed]
        self.sense = 1 if isinstance(goals[0], cp.Minimize) else -1
        self.problem = Problem(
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
        answer: Candidate,
        price: Price,
        verdict: Verdict,
        certificate: Certificate | None,
        **details: Any,
    ) -> Solution:
        """The `answer`, with the `verdict` that the `certificate` gave."""
        problem = self.problem
        b, auxiliaries, values, _ = answer
        for variable in problem.auxiliaries:
            assign(variable, auxiliaries[variable.id])
        for kept, condition in zip(self.as_written, problem.every_condition, strict=True):
            assign_dual(kept, condition.dual_value(price(condition)))
        prices = self.capacity_prices(price, certificate)
        facts = described(self.scope.deployment, self.scope.placement(b), prices)
        if hit := self.extras.hit:
            facts |= {"hit_measure": hit.name, "whole_files": hit.whole_files}
            facts["miss_probability"] = 1 - self.hit_at(b, auxiliaries)
        if np.isfinite(verdict.lower):
            facts |= {"bound": self.sense * verdict.lower, "objective_gap": verdict.gap}
            if certificate is not None:
                variables = tuple(
                    np.array(auxiliaries[variable.id]) for variable in problem.auxiliaries
                )
                facts["certificate"] = replace(certificate, variables=variables)

        details["notes"] = (*details["notes"], *self.extras.notes, *assumptions(problem, values))
        conditions = {name: problem.conditions[_place(name)] for name in self.constraints}
        return Solution(
            gap=None,
            method="conic",
            objective=self.sense * values.loss,
            proven=verdict.proven,
            uses_hit=self.uses_hit,
            constraints={
                name: report(listed, values, list(map(price, listed)))
                for name, listed in conditions.items()
            },
            measures=self.measures_at(values),
            variables={
                variable.name(): plain(auxiliaries[variable.id])
                for variable in problem.auxiliaries
                if variable.name() != f"var{variable.id}"
            },
            **facts,
            **details,
        )

    def capacity_prices(self, price: Price, certificate: Certificate | None) -> Array:
        scope = self.scope
        prices = np.zeros(len(scope.fixed))
        for row in np.flatnonzero(scope.capacities < scope.file_sizes.sum()):
            gain = float(price(self.problem.conditions[self.capacity_places[row]][0]))
            if not scope.capacities[row]:
                gain -= self._surplus(int(row), certificate)
            prices[scope.rows[row]] = max(gain, 0)
        return prices

    def _surplus(self, row: int, certificate: Certificate | None) -> float:
        """How far the price of an empty cache could fall before any file would be stored in it."""
        if certificate is None or certificate.form != DIRECT or certificate.evidence is None:
            return 0.0
        slopes, _ = self.problem.graph.slopes(certificate.evidence)[self.problem.placement.id]
        return float(np.fmax(np.min(slopes[row] / self.scope.file_sizes), 0))

    def _notes(self, search: Search, outcome: Outcome, verdict: Verdict) -> Iterator[str]:
        listed = self.problem.conditions.items()
        places = {each.written.id: place for place, all_of in listed for each in all_of}
        decomposition = search.by_file
        attempt = outcome.answer and outcome.answer.attempt
        is_quick = verdict.proven and attempt is not None and attempt.strategy == "gradient"
        if search.refusals and search.reformulation(0) is None:
            yield f"The model was not split by file, because {search.refusals[0]}."
        elif self.grouping and decomposition and decomposition.obstacles and not is_quick:
            part, constraint = decomposition.obstacles[0]
            place = "the objective" if constraint is None else places[constraint.id]
            yield f"Files were not grouped, because {place} ties them in {shown(part, self.m)}."
        lacking = self.problem.graph.beyond_the_table
        if np.isfinite(verdict.lower) and lacking:
            yield f"The bound rests on cvxpy's conic form, since the checker lacks {lacking[0]}."
        if attempt is None:
            yield "A simple policy did better than any solver's answer."
        yield from notes_on(verdict)
        if verdict.proven or verdict.overshoot:
            return
        if lacks_time(search, outcome):
            yield "The time limit came before a proof."
        elif lacking and self.problem.specials:
            yield f"No bound is known: the checker lacks {lacking[0]}, and cvxpy the function."
        elif np.isinf(verdict.lower):
            advice = (
                "Give the terms' variables limits, and check"
                if self.problem.auxiliaries
                else "Check"
            )
            yield (
                f"No bound is known: the solvers' prices prove nothing. {advice} that the "
                "objective can be finite."
            )
        else:
            yield "No solver closed the gap. The bound holds all the same."


def _changed(problem: Problem, change: Callable[[list[Any]], list[Any]]) -> Problem:
    loss, *constraints = change([problem.loss, *problem.constraints])
    new = iter(constraints)
    conditions = {
        place: [replace(each, written=next(new)) for each in listed]
        for place, listed in problem.conditions.items()
    }
    return replace(problem, loss=loss, conditions=conditions)


def _margins(problem: Problem) -> list[cp.Expression]:
    return [margin for each in problem.specials for margin in each.margins]


def _place(name: str) -> str:
    return f"constraint {name!r}"


def _measured(name: str, value: Any, values: Values, files: int = 1) -> float | Array:
    value = as_expression(value)
    if value.size != 1 and value.shape != (files,):
        or_each = f", or one for each of the {files:,} files" * (files > 1)
        raise InputError(
            f"measure {name!r} must be one number{or_each}, not of shape {value.shape}"
        )
    if any(each.id not in values.given for each in value.variables()):
        raise InputError(f"measure {name!r} must be made of variables that the model uses")
    return float(values.of(value).item()) if value.size == 1 else plain(values.of(value))
