"""From a variant that is not convex to its Solution."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Condition
from geocache_cvx.engine.conflicts import Conflicts, LeastSlack
from geocache_cvx.engine.question import Auxiliaries, Question
from geocache_cvx.engine.rewritings import Unfaithful
from geocache_cvx.expressions.by_formula import BY_FORMULA
from geocache_cvx.models.term_errors import shown
from geocache_cvx.models.variant import Variant
from geocache_cvx.nonconvex.posing import FormulaError, Posed
from geocache_cvx.nonconvex.search import NonconvexSearch
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.tree import packed
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.records import Step
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings

SEARCHED = (
    "The problem is not convex. This is the best of several local searches, and even the true "
    "optimum may stay short of the bound."
)
_STARTS_FOR_A_SLACK = 3  # the amount only goes into a message
_FOUND_LOCALLY = "The conflict is proven. The amounts are from local searches, so less may do."


def solved(variant: Variant, settings: SolverSettings) -> Solution:
    question = variant.question
    with _explained(variant):
        search = NonconvexSearch(Posed.of(question), settings).run()
    best = search.best
    if not best.exists:
        _raise_failure(variant, search)

    answer = best.answer
    breach = partial(question.priced_breach, answer.values, best.price)
    verdict = question.verdict(
        answer.loss, search.lower, settings.tolerance, lambda: answer.resolution, breach
    )
    ceiling = search.posed.problem.ceiling
    leaves = tuple(packed([node.leaf for node in search.nodes]))
    is_finished = np.isfinite(verdict.lower) and not settings.expired
    return variant.solution(
        answer.b,
        answer.auxiliaries,
        best.price,
        verdict,
        Certificate(
            form=BY_FORMULA,
            multipliers=np.array([ceiling] if ceiling < np.inf else []),
            leaves=leaves,
        ),
        status="converged" if verdict.proven or is_finished else "feasible",
        solver=answer.attempt and answer.attempt.solver,
        groups=answer.attempt and answer.attempt.groups,
        attempts=tuple(best.attempts),
        history=tuple(
            Step(number, None, variant.hit_at(each.b, each.auxiliaries), variant.sense * each.loss)
            for number, each in enumerate(best.history)
        ),
        notes=tuple(_notes(variant, search, verdict)),
    )


def searched_auxiliaries(
    variant: Variant, b: Array, settings: SolverSettings
) -> Auxiliaries | None:
    """The best values found for the auxiliary variables at the placement `b`, if any."""
    asked = variant.question
    theirs = {each.id for each in asked.auxiliaries}
    conditions = {
        place: [each for each in listed if theirs & {x.id for x in each.written.variables()}]
        for place, listed in asked.conditions.items()
    }
    conditions["the placement"] = [Condition(asked.placement == b)]
    question = replace(asked, conditions=conditions, capacities=np.full(len(b), np.inf))
    with _explained(variant):
        best = NonconvexSearch(Posed.of(question), settings, thorough=False).run().best
    return best.answer.auxiliaries if best.exists else None


@contextmanager
def _explained(variant: Variant) -> Iterator[None]:
    try:
        yield
    except Unfaithful as error:
        raise SolverFailure(f"this model cannot be solved: {error}") from None
    except FormulaError as error:
        raise InputError(error.template.format(shown(error.culprit, variant.m))) from None


def _raise_failure(variant: Variant, search: NonconvexSearch) -> None:
    settings = search.settings
    if search.lower < np.inf:
        advice = "Raise time_limit" if settings.expired else "Loosen the constraints a little"
        raise SolverFailure(
            "no placement was found that meets the constraints, and none is proven impossible: "
            f"the problem is not convex. {advice}"
        )

    def least_slack(softened: Question) -> LeastSlack | None:
        try:
            best = NonconvexSearch(Posed.of(softened), settings).locally(_STARTS_FOR_A_SLACK)
        except (InputError, SolverFailure):
            return None
        return LeastSlack(best.answer.auxiliaries, best.price) if best.exists else None

    Conflicts(variant.question, variant.capacity_places, least_slack).raise_any(_FOUND_LOCALLY)
    raise InfeasibleError("no placement meets these constraints together")


def _notes(variant: Variant, search: NonconvexSearch, verdict: Verdict) -> Iterator[str]:
    yield from verdict.notes
    if obstacle := search.posed.obstacle:
        reason = obstacle.template.format(shown(obstacle.culprit, variant.m))
        yield f"This is the best of several local searches. There is no bound, because {reason}."
    elif not verdict.proven:
        yield SEARCHED
    if search.settings.expired and not verdict.proven:
        yield "The time limit came before the search and the bound were finished."
