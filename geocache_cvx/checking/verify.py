"""Cross-check models, solvers, theorems, and a user's own answer."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.checking import optimality
from geocache_cvx.checking.crosscheck import CrossCheck
from geocache_cvx.checking.given_lists import verified_lists
from geocache_cvx.checking.proof import Checked, of_variant
from geocache_cvx.checking.verification import Check, Judgement, Outcome, Verification
from geocache_cvx.common.errors import InputError, NotConvexError, SolverFailure, located
from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import (
    ROUNDING,
    Deployment,
    as_placement,
    miss_probability,
)
from geocache_cvx.network.feasibility import breaches, violation
from geocache_cvx.network.lists import lists_in
from geocache_cvx.planning.measure import auxiliaries_at, score_of
from geocache_cvx.planning.solve import solve, solved_variant, variant_of
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.check import TOLERANCE, judge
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
    """Solve every model that applies on every solver, and check each answer.

    The paper's models are checked against its theorems, and a variant by `check_proof`.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    objective : function, optional
        A function from the `Variables` to `cp.Minimize(...)` or `cp.Maximize(...)`, or a built-in
        term. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        Functions from the `Variables` to cvxpy constraints, or built-in terms. A mapping gives them
        names.
    placement : placement or lists, optional
        Your own, to be judged: is it feasible, and how far from the best? Real stations' lists are
        judged against the bound of `plan`, and nothing else is solved.
    closed_form : function, optional
        From the deployment to a placement that claims to be the best. It is a check like the
        others.
    solvers : list of str, optional
        By default, those of Clarabel, ECOS and SCS that are installed.
    tolerance : float, default 1e-6
        The gap that counts as proven, as a share of the miss probability or of the objective.
    time_limit : float, default 20
        Seconds for each solve.

    Returns
    -------
    Verification

    Examples
    --------
    >>> geo.verify(geo.example("paper"), solvers=["clarabel"]).ok
    True
    """
    description = as_description(subject, objective, constraints)
    deployment = description.deployment
    tolerance = SolverSettings(None, tolerance, time_limit).tolerance
    if (lists := lists_in(placement)) is not None:
        return verified_lists(description, lists, time_limit)
    if isinstance(solvers, str):
        solvers = [solvers]
    listed = installed() if solvers is None else solvers
    if not (names := [backend_named(name).name for name in listed]):
        raise InputError("solvers is empty")
    given = None if placement is None else as_placement(deployment, placement, clip=False)
    claimed = None if closed_form is None else _evaluated(closed_form, deployment)

    cross = CrossCheck(deployment, names, tolerance, time_limit)
    facts: dict[str, Any] = {"findings": ()}
    if description.is_variant:
        checks, yardstick = _across_solvers(description, cross)
        left = yardstick.best - yardstick.lower
        if not left <= tolerance * yardstick.size:
            cause = "The problem is not convex. " if yardstick.is_searched else ""
            distance = f"is {left:.1e} from the bound" if np.isfinite(left) else "has no bound"
            facts["findings"] = (
                f"{cause}The best answer found {distance}, so it is not proven to be optimal.",
            )
    else:
        best = solve(deployment, method="analytic", tolerance=tolerance, time_limit=time_limit)
        checks, found = _against_theorems(cross, best)
        facts = facts | found
        miss = best.miss_probability
        lower = -np.inf if best.bound is None else best.bound
        yardstick = _Yardstick(miss, lower, max(miss, ALMOST_ZERO))
    if claimed is not None:
        judged, loss = _judged(deployment, claimed, yardstick, tolerance)
        checks.append(_claim(judged, claimed, loss, yardstick, tolerance))
        if checks[-1].outcome != "agrees":
            facts["findings"] += (judged.about("Your closed form"),)
        facts["findings"] += _conditions(description, claimed, time_limit)
    if given is not None:
        facts["placement"] = _judged(deployment, given, yardstick, tolerance)[0]
    return Verification(tuple(checks), **facts)


def _against_theorems(cross: CrossCheck, best: Solution) -> tuple[list[Check], dict[str, Any]]:
    deployment = cross.deployment
    checks: list[Check] = []
    facts: dict[str, Any] = {}
    if deployment.law.poisson_means is not None:
        exact = oracles.exact(deployment)
        printed = oracles.theorem1(deployment)
        checks += cross.joint(exact, printed)
        shortfall = 0.0 if printed.attainable else exact.miss_probability - printed.miss_probability
        remark = "Theorem 1 is within reach: a placement attains it."
        if not printed.attainable:
            remark = (
                f"Theorem 1 is out of reach: it promises {printed.hit_probability:.6f}, but the "
                f"best placement gives {exact.hit_probability:.6f}, a shortfall of {shortfall:.3g}."
            )
        facts = {"relaxation": printed, "shortfall": shortfall, "findings": (remark,)}
    elif deployment.law.dose is not None:
        checks += cross.joint(oracles.exact(deployment), None)
    elif best.status != "optimal":
        remark = (
            f"The joint problem is not convex. The best placement found gives "
            f"{best.hit_probability:.6f}, and none can beat that by more than {best.gap:.1e}."
        )
        facts = {"findings": (remark,)}
    for tier in range(len(deployment.tiers)):
        checks += cross.one_tier(tier, best.placement)
    return checks, facts


def _across_solvers(
    description: Description, cross: CrossCheck
) -> tuple[list[Check], "_Yardstick"]:
    """Each solver's answer against the best bound that any of them leads to."""
    variant = variant_of(description, grouping=True)
    answers: dict[str, Solution] = {}
    for solver in cross.solvers:
        try:
            settings = SolverSettings(solver, cross.tolerance, cross.time_limit)
            answers[solver] = solved_variant(variant, settings)
        except SolverFailure as raised:
            failure = raised
    if not answers:
        raise failure
    found = {
        solver: of_variant(variant, answer, cross.tolerance) for solver, answer in answers.items()
    }
    best = min(found.values(), key=lambda each: (bool(each.broken), each.loss))
    tightest = max(found, key=lambda solver: found[solver].verdict.lower)
    size = max(best.verdict.size, ALMOST_ZERO)
    certificate = answers[tightest].certificate
    yardstick = _Yardstick(best.loss, found[tightest].verdict.lower, size, variant, certificate)
    checks = []
    for solver in cross.solvers:
        if (answer := answers.get(solver)) is None:
            checks.append(Check("variant", solver, yardstick.name, "failed"))
            continue
        checked = found[solver]
        outcome, error = yardstick.judge(answer.placement, checked.loss, cross.tolerance)
        if (
            checked.broken
            or checked.verdict.overshoot
            or _claims_too_much(answer, checked, variant)
        ):
            outcome = "disagrees"
        elif error is None or error > 0:  # a solver that fell short has said so
            outcome = "agrees" if checked.verdict.proven or outcome == "agrees" else "short"
        figures = (
            answer.objective,
            error and abs(error),
            violation(cross.deployment, answer.placement),
        )
        checks.append(Check("variant", solver, yardstick.name, outcome, *figures))
    return checks, yardstick


def _claims_too_much(answer: Solution, checked: Checked, variant: Variant) -> bool:
    """Whether a solution reports another objective than it has, or a proof that does not check."""
    reported = variant.sense * (answer.objective or 0.0)
    is_misreported = not judge(checked.loss, reported, ROUNDING).proven
    # Under a time limit, a branch and bound may have been cut short at another place.
    return is_misreported or (answer.proven and variant.is_convex and not checked.verdict.proven)


class _Yardstick(NamedTuple):
    """The least loss lies between `lower` and `best`. Errors are relative to `size`.

    For a `variant`, the `certificate` gave `lower`.
    """

    best: float
    lower: float
    size: float
    variant: Variant | None = None
    certificate: Certificate | None = None

    @property
    def name(self) -> str:
        return "the best found" if np.isinf(self.lower) else "the bound"

    @property
    def is_searched(self) -> bool:
        return self.variant is not None and not self.variant.is_convex

    def judge(self, b: Array, loss: float, tolerance: float) -> tuple[Outcome, float | None]:
        """Confirmed by the bound, refuted by a better answer, or left open between the two."""
        error = (loss - self.lower) / self.size
        is_impossible = loss < self.lower and self.lower - loss > self._excuse(b, tolerance)
        if is_impossible or loss - self.best > tolerance * self.size:
            return "disagrees", error if np.isfinite(error) else (loss - self.best) / self.size
        is_confirmed = loss - self.lower <= tolerance * self.size
        outcome: Outcome = "agrees" if is_confirmed else "short"
        return outcome, error if np.isfinite(error) else None

    def _excuse(self, b: Array, tolerance: float) -> float:
        """How far a placement may pass the bound: by its priced breach, and by the tolerance."""
        if self.variant is None or self.certificate is None:
            return np.inf
        problem = self.variant.problem
        rows = np.clip(b[self.variant.scope.rows], 0, 1)
        auxiliaries = auxiliaries_at(self.variant, rows)
        if auxiliaries is None:
            return tolerance * self.size
        gain = problem.priced_breach(problem.values(rows, auxiliaries), self.certificate)
        return gain + tolerance * self.size


def _conditions(description: Description, b: Array, time_limit: float | None) -> tuple[str, ...]:
    """What `check_formula` would find, if anything."""
    try:
        found = optimality.finding(
            description, b, optimality.OFF_BY, SolverSettings(None, TOLERANCE, time_limit)
        )
    except (NotConvexError, SolverFailure):
        return ()
    if not (found.condition and found.is_judged):
        return ()
    return (f"Your closed form fails a condition of optimality: {found.condition}.",)


def _evaluated(closed_form: Callable[[Deployment], Any], deployment: Deployment) -> Array:
    if not callable(closed_form):
        raise InputError("closed_form must be a function from a deployment to a placement")
    with located("closed_form"):
        return as_placement(deployment, closed_form(deployment), clip=False)


def _judged(
    deployment: Deployment, b: Array, yardstick: _Yardstick, tolerance: float
) -> tuple[Judgement, float]:
    """The judgement of a placement, and its loss."""
    inside = np.clip(b, 0, 1)
    objective = None
    broken = [name for name, breach in breaches(deployment, b).items() if breach > ROUNDING]
    loss = miss = miss_probability(deployment, inside)
    if (variant := yardstick.variant) is not None and not broken:
        miss, objective, places, _ = score_of(variant, inside)
        broken = list(places)
        loss = np.inf if objective is None else variant.sense * objective
    loss = np.inf if broken else loss
    shortfall = max(loss - yardstick.best, 0) if np.isfinite(loss) else None
    figures = 1 - miss, objective, shortfall, violation(deployment, b)
    return Judgement(not broken, *figures, tuple(broken)), loss


def _claim(
    judged: Judgement, b: Array, loss: float, yardstick: _Yardstick, tolerance: float
) -> Check:
    value = judged.hit_probability if yardstick.variant is None else judged.objective
    outcome, error = (
        yardstick.judge(b, loss, tolerance) if np.isfinite(loss) else ("disagrees", None)
    )
    figures = value, error and abs(error), judged.violation
    return Check("your closed form", None, yardstick.name, outcome, *figures)
