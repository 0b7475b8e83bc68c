"""Check a saved solution and its certificate against a question, without a solver."""

from collections import Counter
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import columns, figure, printable
from geocache_cvx.common.values import Array, Report
from geocache_cvx.engine.conditions import BREACH, Price, no_price
from geocache_cvx.engine.feasibility import breaches
from geocache_cvx.engine.question import Auxiliaries, Question
from geocache_cvx.engine.recheck import rechecked
from geocache_cvx.engine.rewritings import Unfaithful
from geocache_cvx.expressions.evaluation import Values, largest
from geocache_cvx.expressions.units import allowed
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import (
    Deployment,
    as_placement,
    miss_probability,
    slots,
    storage,
)
from geocache_cvx.nonconvex.posing import Posed
from geocache_cvx.nonconvex.recheck import bound_of_leaves
from geocache_cvx.planning.bounds import least_miss, least_miss_of_tier
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.proofs.certificate import PRICES, Certificate
from geocache_cvx.proofs.tree import unpacked
from geocache_cvx.proofs.verdict import Verdict, judge, size_of
from geocache_cvx.results.solution import Solution

_UNKNOWN_OWN = "constraints perhaps: the values of the terms' unnamed variables were not saved"
_NO_CERTIFICATE = "The solution has no certificate. Solve the question again to get one."
_NO_BOUND = (
    "The certificate gives no bound for this question. Are these the terms that were solved?"
)


@dataclass(frozen=True, eq=False, repr=False)
class ProofCheck(Report):
    """What `check_proof` returns. It is true if `proven` is.

    Attributes
    ----------
    feasible : bool
        Whether the placement meets every constraint.
    objective : float or None
        The objective at the placement, or without one the miss probability. None if it has no
        finite value.
    bound : float or None
        What the certificate shows: no feasible placement does better.
    gap : float or None
        The distance between the two, for a feasible placement.
    proven : bool
        Whether the placement is feasible, and the gap within the tolerance.
    broken : tuple of str
        The constraints that the placement breaks.
    notes : tuple of str
        What stood in the way of a bound.
    """

    feasible: bool
    objective: float | None
    bound: float | None
    gap: float | None
    proven: bool
    broken: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.proven

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        lists = {"broken": list(self.broken), "notes": list(self.notes)}
        return {"format_version": FORMAT_VERSION, **asdict(self), **lists}

    def __repr__(self) -> str:
        return f"ProofCheck(proven={self.proven}, objective={self.objective}, bound={self.bound})"

    def __str__(self) -> str:
        lines = [
            ("feasible", "yes" if self.feasible else "no"),
            ("objective", figure(self.objective)),
            ("bound", figure(self.bound)),
            ("gap", figure(self.gap, ".1e")),
        ]
        notes = [*(f"The placement breaks {each}." for each in self.broken), *self.notes]
        verdict = "Proven." if self.proven else "NOT proven."
        return "\n".join([columns(lines, "<<"), "", *map(printable, notes), verdict])


def check_proof(
    subject: Subject,
    solution: Solution,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    tier: int | str | None = None,
    tolerance: float = 1e-6,
) -> ProofCheck:
    """Check that a solution is optimal, from its placement and certificate alone. No solver runs.

    What the solution says of itself is ignored. A damaged certificate, or one of another question,
    gives a weak bound or none.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    solution : Solution
        What `solve` or `Solution.load` returned.
    objective : function, optional
        The objective that was solved. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        The constraints that were solved, in the same order.
    tier : int or str, optional
        For an answer of `TierModel`: only this tier is free, and the other rows stay as they are.
    tolerance : float, default 1e-6
        The gap that counts as proven, as a share of the miss probability or of the objective.

    Returns
    -------
    ProofCheck

    Examples
    --------
    >>> city = geo.example("paper")
    >>> geo.check_proof(city, geo.solve(city)).proven
    True
    """
    question = as_description(subject, objective, constraints)
    deployment = question.deployment
    tolerance = checks.tolerance(tolerance)
    if not isinstance(solution, Solution):
        raise InputError("check_proof needs a Solution, from solve or Solution.load")
    row = None if tier is None else deployment.tier(tier)
    if not question.is_variant:
        return _reported(_of_paper(deployment, solution, row, tolerance), sense=1)
    if row is None:
        variant = variant_of(question, grouping=True)
    else:
        fixed = as_placement(deployment, solution)
        fixed[row] = 0
        scope = Scope(deployment, row, fixed)
        variant = Variant(scope, question.objective, question.constraints, grouping=True)
    return _reported(of_variant(variant, solution, tolerance), variant.sense)


class Checked(NamedTuple):
    """A placement's `loss`, what it breaks, and the verdict. `price` is that of a condition."""

    loss: float
    broken: list[str]
    verdict: Verdict
    notes: tuple[str, ...]
    price: Price = no_price


def _reported(found: Checked, sense: int) -> ProofCheck:
    verdict = found.verdict
    return ProofCheck(
        feasible=not found.broken,
        objective=sense * found.loss if np.isfinite(found.loss) else None,
        bound=sense * verdict.lower if np.isfinite(verdict.lower) else None,
        gap=verdict.gap if np.isfinite(verdict.gap) else None,
        proven=verdict.proven,
        broken=tuple(found.broken),
        notes=(*found.notes, *verdict.notes),
    )


def _placement(deployment: Deployment, solution: Solution) -> tuple[Array, list[str]]:
    """The placement within [0, 1], and the limits that it broke."""
    b = as_placement(deployment, solution, clip=False)
    broken = [name for name, breach in breaches(deployment, b).items() if breach > BREACH]
    return np.clip(b, 0, 1), broken


def _of_paper(
    deployment: Deployment, solution: Solution, tier: int | None, tolerance: float
) -> Checked:
    b, broken = _placement(deployment, solution)
    miss = miss_probability(deployment, b)
    certificate = solution.certificate
    # Before certificates were saved, the prices were, and they serve as one.
    saved = np.array([solution.prices.get(name, 0.0) for name in deployment.tier_names])
    prices = saved if certificate is None else certificate.multipliers
    if (certificate and certificate.form != PRICES) or prices.shape != (len(b),):
        return Checked(miss, broken, judge(miss, -np.inf, tolerance), (_NO_BOUND,))
    prices = np.maximum(np.nan_to_num(prices, posinf=0), 0)
    if tier is None:
        lower = least_miss(deployment, prices, b, tolerance)
    else:
        lower = least_miss_of_tier(deployment, tier, prices, b)
    lower = max(lower, 0.0)  # a miss is a probability
    if broken:
        return Checked(miss, broken, Verdict(lower, np.inf, miss, proven=False), ())
    overfilled = np.maximum(storage(deployment, b) - slots(deployment), 0)
    verdict = judge(miss, lower, tolerance, priced_breach=lambda: float(prices @ overfilled))
    return Checked(miss, broken, verdict, ())


def of_variant(variant: Variant, solution: Solution, tolerance: float) -> Checked:
    question = variant.question
    placement, broken = _placement(variant.scope.deployment, solution)
    b = placement[variant.scope.rows]
    auxiliaries = _own_values(question, solution)
    if auxiliaries is None:
        missing = "the limits on the terms' own variables" if solution.certificate else _UNKNOWN_OWN
        notes = (_NO_BOUND if solution.certificate else _NO_CERTIFICATE,)
        return Checked(np.inf, [*broken, missing], judge(np.inf, -np.inf, tolerance), notes)

    values = question.values(b, auxiliaries)
    loss = float(values.of(question.loss).item())
    broken += [place for place in question.broken(values) if place not in variant.capacity_places]
    resolution = partial(question.resolution, values)
    size = size_of(loss, question.constant, resolution) if np.isfinite(loss) else 1.0
    lower, price = _certified(variant, solution, b, auxiliaries, tolerance, size)
    if broken or not np.isfinite(loss):
        verdict = Verdict(lower, np.inf, size, proven=False)
    else:
        priced_breach = partial(question.priced_breach, values, price)
        verdict = question.verdict(loss, lower, tolerance, resolution, priced_breach)
    if np.isfinite(verdict.lower) or verdict.overshoot:
        return Checked(loss, broken, verdict, (), price)
    return Checked(loss, broken, verdict, (_NO_BOUND if solution.certificate else _NO_CERTIFICATE,))


def _certified(
    variant: Variant,
    solution: Solution,
    b: Array,
    auxiliaries: Auxiliaries,
    tolerance: float,
    size: float,
) -> tuple[float, Price]:
    """The bound that the solution's certificate gives, and each condition's price under it."""
    certificate = solution.certificate
    if certificate is None:
        return -np.inf, no_price
    question = variant.question
    answer = question.values(b, auxiliaries)
    if not variant.is_convex:
        return _by_formula(question, certificate, answer, tolerance * size), no_price
    with np.errstate(all="ignore"):
        bound = rechecked(question, certificate, answer, tolerance * size, size)
    return (-np.inf, no_price) if bound is None else (bound.proof.lower, bound.price)


def _by_formula(question: Question, certificate: Certificate, answer: Values, aim: float) -> float:
    try:
        posed = Posed.of(question)
    except Unfaithful:
        return -np.inf
    for ceiling in np.ravel(certificate.multipliers)[:1]:
        posed.limit(float(np.fmin(ceiling, np.inf)))
    leaves = unpacked(certificate.leaves, posed.problem)
    return -np.inf if leaves is None else bound_of_leaves(posed, leaves, answer, aim)


def _own_values(question: Question, solution: Solution) -> Auxiliaries | None:
    """The values that the solution gives the terms' variables, if it has allowed ones for all."""
    listed = solution.certificate.variables if solution.certificate else ()
    uses = Counter(variable.name() for variable in question.auxiliaries)
    auxiliaries = {}
    for position, variable in enumerate(question.auxiliaries):
        if variable.name() in solution.variables and uses[variable.name()] == 1:
            value = np.asarray(solution.variables[variable.name()], float)
        elif len(listed) == len(question.auxiliaries):
            value = listed[position]
        else:
            return None
        if value.shape != variable.shape or not np.isfinite(value).all():
            return None
        auxiliaries[variable.id] = allowed(variable, value)
        if np.abs(auxiliaries[variable.id] - value).max() > BREACH * largest(value).max():
            return None
    return auxiliaries
