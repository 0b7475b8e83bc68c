"""From a variant that is not convex to its Solution."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.engine.rewritings import Unfaithful
from geocache_cvx.models.term_errors import shown
from geocache_cvx.models.variant import Variant
from geocache_cvx.expressions.by_formula import BY_FORMULA
from geocache_cvx.nonconvex.posing import FormulaError, Posed
from geocache_cvx.nonconvex.search import Search
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.tree import packed
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings


def solved(variant: Variant, settings: SolverSettings) -> Solution:
    question = variant.question
    try:
        search = Search(Posed.of(question), settings).run()
    except Unfaithful as error:
        raise SolverFailure(f"this model cannot be solved: {error}") from None
    except FormulaError as error:
        raise InputError(error.template.format(shown(error.culprit, variant.m))) from None
    best = search.best
    if not best.exists:
        if search.lower == np.inf:
            raise InfeasibleError("no placement meets these constraints together")
        advice = "Raise time_limit" if settings.expired else "Loosen the constraints a little"
        raise SolverFailure(
            "no placement was found that meets the constraints, and none is proven impossible: "
            f"the problem is not convex. {advice}"
        )
    answer = best.answer
    breach = partial(question.priced_breach, answer.values, best.price)
    verdict = question.verdict(
        answer.loss, search.lower, settings.tolerance, lambda: answer.resolution, breach
    )
    certificate = Certificate(form=BY_FORMULA, multipliers=np.zeros(0), leaves=tuple(packed(search.leaves)))
    return variant.solution(
        answer.b,
        answer.own,
        best.price,
        verdict,
        certificate,
        status="converged" if np.isfinite(verdict.lower) and (verdict.proven or not settings.expired) else "feasible",
        solver=answer.attempt and answer.attempt.solver,
        attempts=tuple(best.attempts),
        notes=tuple(_notes(variant, search, verdict)),
    )


def _notes(variant: Variant, search: Search, verdict: Verdict) -> Iterator[str]:
    yield from verdict.notes
    if obstacle := search.posed.obstacle:
        reason = obstacle[0].format(shown(obstacle[1], variant.m))
        yield f"This is the best of several local searches. There is no bound, because {reason}."
    elif not verdict.proven:
        yield (
            "The problem is not convex. This is the best of several local searches, and even the "
            "true optimum may stay short of the bound."
        )
    if search.settings.expired and not verdict.proven:
        yield "The time limit came before the search and the bound were finished."
