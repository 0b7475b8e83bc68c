"""From a variant that is not convex to its Solution."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conflicts import Conflicts, LeastSlack
from geocache_cvx.engine.outcome import Candidate
from geocache_cvx.expressions.conditions import Condition
from geocache_cvx.expressions.decomposition import Unfaithful
from geocache_cvx.expressions.graph import Evaluated
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.models.term_errors import shown
from geocache_cvx.models.variant import Variant
from geocache_cvx.nonconvex.recheck import TreeProblem
from geocache_cvx.nonconvex.reformulation import FormulaError, Reformulation
from geocache_cvx.nonconvex.search import SEARCH_TIME, Search
from geocache_cvx.proofs.certificate import BY_FORMULA, Certificate
from geocache_cvx.proofs.check import Verdict
from geocache_cvx.proofs.verdict import checked, notes_on
from geocache_cvx.results.records import Step
from geocache_cvx.results.solution import Solution
from geocache_cvx.separable.tree import packed
from geocache_cvx.solvers.settings import SolverSettings

SEARCHED = (
    "The problem could not be shown convex. This is the best of several local searches, and even "
    "the true optimum may stay short of the bound."
)
_STARTS_FOR_A_SLACK = 3  # the amount only goes into a message
_FOUND_LOCALLY = "The conflict is proven. The amounts are from local searches, so less may do."


class Searched:
    """A finished `search` for a `variant`, and the `certificate` that it leaves."""

    def __init__(self, variant: Variant, settings: SolverSettings) -> None:
        self.variant = variant
        self.settings = settings
        with _explained(variant):
            reformulation = Reformulation.of(variant.problem)
            search = Search(reformulation, variant.scope.popularity, settings.within(SEARCH_TIME))
            self.search = search.run()
        ceiling = reformulation.nonconvex.ceiling
        self.certificate = Certificate(
            form=BY_FORMULA,
            multipliers=np.array([ceiling] if ceiling < np.inf else []),
            leaves=tuple(packed([node.leaf for node in search.nodes])),
        )
        self._problem = TreeProblem(reformulation, settings.is_past_grace)
        if not search.best.exists:
            _raise_failure(variant, search, self._problem, self.certificate)

    @property
    def answer(self) -> Candidate:
        return self.variant.as_given(self.search.best.answer)

    def verdict(self, values: Evaluated) -> Verdict:
        return checked(self._problem, values, self.certificate, self.settings.tolerance)


def solved(variant: Variant, settings: SolverSettings) -> Solution:
    searched = Searched(variant, settings)
    search = searched.search
    best = search.best
    answer = searched.answer
    verdict = searched.verdict(answer.values)
    is_finished = np.isfinite(verdict.lower) and not search.settings.expired
    return variant.solution(
        answer,
        best.price,
        verdict,
        searched.certificate,
        status="converged" if verdict.proven or is_finished else "feasible",
        solver=answer.attempt and answer.attempt.solver,
        groups=answer.attempt and answer.attempt.groups,
        attempts=best.outcome.attempts,
        history=tuple(
            Step(
                number,
                None,
                variant.hit_at(each.b, each.auxiliaries),
                variant.sense * each.values.loss,
            )
            for number, each in enumerate(best.history)
        ),
        notes=tuple(_notes(variant, search, verdict)),
    )


def searched_auxiliaries(
    variant: Variant, b: Array, settings: SolverSettings
) -> Auxiliaries | None:
    """The best values found for the auxiliary variables at the placement `b`, if any."""
    asked = variant.problem
    theirs = {each.id for each in asked.auxiliaries}
    conditions = {
        place: [each for each in listed if theirs & {x.id for x in each.written.variables()}]
        for place, listed in asked.conditions.items()
    }
    conditions["the placement"] = [Condition(asked.placement == b)]
    problem = replace(asked, conditions=conditions, capacities=np.full(len(b), np.inf))
    with _explained(variant):
        reformulation = Reformulation.of(problem)
        best = Search(reformulation, variant.scope.popularity, settings, thorough=False).run().best
    return best.answer.auxiliaries if best.exists else None


@contextmanager
def _explained(variant: Variant) -> Iterator[None]:
    try:
        yield
    except Unfaithful as error:
        raise SolverFailure(f"this model cannot be solved: {error}") from None
    except FormulaError as error:
        raise InputError(error.template.format(shown(error.culprit, variant.m))) from None


def _raise_failure(
    variant: Variant, search: Search, problem: TreeProblem, certificate: Certificate
) -> None:
    settings = search.settings
    units = variant.problem.units
    anywhere = Evaluated(variant.problem.graph, units.sample(1, units.guesses[0]).given)
    if (
        search.lower < np.inf
        or problem.bound(anywhere, certificate, settings.tolerance).lower < np.inf
    ):
        advice = "Raise time_limit" if settings.expired else "Loosen the constraints a little"
        raise SolverFailure(
            "no placement was found that meets the constraints, and none is proven impossible: "
            f"the problem could not be shown convex. {advice}"
        )

    def least_slack(softened: Problem) -> LeastSlack | None:
        try:
            softly = Search(Reformulation.of(softened), variant.scope.popularity, settings)
            best = softly.locally(_STARTS_FOR_A_SLACK)
        except (InputError, SolverFailure):
            return None
        return (
            LeastSlack(best.answer.b, best.answer.auxiliaries, best.price) if best.exists else None
        )

    conflicts = Conflicts(variant.problem, variant.capacity_places, least_slack, is_proven=True)
    conflicts.raise_any(_FOUND_LOCALLY)
    raise InfeasibleError("no placement meets these constraints together")


def _notes(variant: Variant, search: Search, verdict: Verdict) -> Iterator[str]:
    yield from notes_on(verdict)
    if obstacle := search.reformulation.obstacle:
        reason = obstacle.template.format(shown(obstacle.culprit, variant.m))
        yield f"This is the best of several local searches. There is no bound, because {reason}."
    elif not verdict.proven:
        yield SEARCHED
    if search.settings.expired and not verdict.proven:
        yield "The time limit came before the search and the bound were finished."
