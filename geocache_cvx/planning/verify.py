"""Cross-check models, solvers, theorems, and a user's own answer."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.bounds.feasibility import breaches, violation
from geocache_cvx.common.errors import InputError, SolverFailure, located
from geocache_cvx.common.values import Array
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.deployment import ROUNDING, Deployment, as_placement, miss_probability
from geocache_cvx.planning.crosscheck import CrossCheck
from geocache_cvx.planning.description import Description, Subject, as_description
from geocache_cvx.planning.solve import solve, variant_of
from geocache_cvx.planning.verdict import Check, Judgement, Outcome, Verification
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.backends import backend_named, installed
from geocache_cvx.solvers.settings import SolverSettings


def verify(
    subject: Subject,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    placement: Any = None,
    closed_form: Callable[[Deployment], Any] | None = None,
    solvers: Iterable[str] | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = 20,
) -> Verification:
    """Solve every model that applies on every installed solver, and check each answer.

    The paper's models are checked against its theorems, and a variant across solvers. A
    `placement` is judged: is it feasible, and how far from the best? A `closed_form` is a function
    from the deployment to a placement that claims to be the best; it is a check like the others.
    `time_limit` is for each solve.
    """
    question = as_description(subject, objective, constraints)
    deployment, tolerance = (
        question.deployment,
        SolverSettings(None, tolerance, time_limit).tolerance,
    )
    listed = installed() if solvers is None else [solvers] if isinstance(solvers, str) else solvers
    if not (names := [backend_named(name).name for name in listed]):
        raise InputError("solvers is empty")
    given = None if placement is None else as_placement(deployment, placement, clip=False)
    claimed = None if closed_form is None else _evaluated(closed_form, deployment)

    cross = CrossCheck(deployment, names, tolerance, time_limit)
    facts: dict[str, Any] = {"findings": ()}
    if question.is_variant:
        checks, best, size = _across_solvers(question, cross)
    else:
        best = solve(deployment, method="analytic", tolerance=tolerance, time_limit=time_limit)
        checks, found = _against_theorems(cross, best)
        facts, size = facts | found, max(best.miss_probability, 1e-300)
    if claimed is not None:
        judged = _judged(question, claimed, best, tolerance)
        checks.append(_claim(judged, best, size, tolerance))
        facts["findings"] += () if checks[-1].ok else (judged.about("Your closed form"),)
    if given is not None:
        facts["placement"] = _judged(question, given, best, tolerance)
    return Verification(tuple(checks), **facts)


def _against_theorems(cross: CrossCheck, best: Solution) -> tuple[list[Check], dict[str, Any]]:
    deployment, checks, facts = cross.deployment, list[Check](), dict[str, Any]()
    if deployment.law.poisson_means is not None:
        exact, printed = oracles.exact(deployment), oracles.theorem1(deployment)
        checks += cross.joint(exact, printed)
        shortfall = 0.0 if printed.attainable else exact.miss_probability - printed.miss_probability
        finding = "Theorem 1 is within reach: a placement attains it."
        if not printed.attainable:
            finding = (
                f"Theorem 1 is out of reach: it promises {printed.hit_probability:.6f}, but the "
                f"best placement gives {exact.hit_probability:.6f}, a shortfall of {shortfall:.3g}."
            )
        facts = {"relaxation": printed, "shortfall": shortfall, "findings": (finding,)}
    elif best.status != "optimal":
        finding = (
            f"The joint problem is not convex. The best placement found gives "
            f"{best.hit_probability:.6f}, and none can beat that by more than {best.gap:.1e}."
        )
        facts = {"findings": (finding,)}
    for tier in range(len(deployment.tiers)):
        checks += cross.one_tier(tier, best.placement)
    return checks, facts


def _across_solvers(
    question: Description, cross: CrossCheck
) -> tuple[list[Check], Solution, float]:
    """The checks, the answer that they are against, and what their errors are relative to."""
    answers: dict[str, Solution] = {}
    for solver in cross.solvers:
        try:
            answers[solver] = solve(
                question, solver=solver, tolerance=cross.tolerance, time_limit=cross.time_limit
            )
        except SolverFailure as raised:
            failure = raised
    if not answers:
        raise failure
    best = min(answers.values(), key=lambda answer: answer.status != "converged")
    # A constant says nothing about precision, and what is left of an objective may be 0 by chance.
    variant = variant_of(question, grouping=True)
    moving = (best.objective or 0) - variant.sense * variant.question.constant
    worth = float(np.asarray(best.prices) @ np.asarray(best.storage))
    checks, size = [], max(abs(moving), worth, 1e-9 * abs(best.objective or 0), 1e-300)
    for solver in cross.solvers:
        outcome: Outcome = "failed"
        figures: tuple[float | None, ...] = ()
        if (answer := answers.get(solver)) is not None:
            error = abs((answer.objective or 0) - (best.objective or 0)) / size
            same = error <= cross.tolerance or np.allclose(
                answer.placement, best.placement, 0, 1e-7
            )
            outcome = "short" if answer.status != "converged" else "agrees" if same else "disagrees"
            figures = answer.objective, error, violation(cross.deployment, answer.placement)
        reference = "a recheck" if answer is best else str(best.solver)
        checks.append(Check("variant", solver, reference, outcome, *figures))
    return checks, best, size


def _evaluated(closed_form: Callable[[Deployment], Any], deployment: Deployment) -> Array:
    if not callable(closed_form):
        raise InputError("closed_form must be a function from a deployment to a placement")
    with located("closed_form"):
        return as_placement(deployment, closed_form(deployment), clip=False)


def _judged(question: Description, b: Array, best: Solution, tolerance: float) -> Judgement:
    deployment, inside = question.deployment, np.clip(b, 0, 1)
    broken = [name for name, breach in breaches(deployment, b).items() if breach > ROUNDING]
    miss, objective = miss_probability(deployment, inside), None
    shortfall: float | None = miss - best.miss_probability
    if best.objective is not None and not broken:
        variant = variant_of(question, grouping=False)
        objective, broken = variant.value_at(inside, SolverSettings(None, tolerance, None))
        shortfall = None if objective is None else variant.sense * (objective - best.objective)
    shortfall = None if broken or shortfall is None else max(shortfall, 0)
    return Judgement(
        not broken, 1 - miss, objective, shortfall, violation(deployment, b), tuple(broken)
    )


def _claim(judged: Judgement, best: Solution, size: float, tolerance: float) -> Check:
    value = judged.hit_probability if best.objective is None else judged.objective
    error = None if judged.shortfall is None else judged.shortfall / size
    if error == 0 and best.status == "converged":  # to beat the solvers is to disagree with them
        error = abs((value or 0) - (best.objective or 0)) / size
    outcome: Outcome = "agrees" if error is not None and error <= tolerance else "disagrees"
    reference = best.solver or "the best found"
    return Check("your closed form", None, reference, outcome, value, error, judged.violation)
