"""Check a saved solution and its certificate against a problem, without a solver."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import GeocacheError, InputError, PathLike, explained
from geocache_cvx.common.tables import Part, facts
from geocache_cvx.common.text import figure, printable
from geocache_cvx.common.values import Array, Report
from geocache_cvx.expressions.atoms import BY_TANGENTS
from geocache_cvx.expressions.decomposition import Unfaithful
from geocache_cvx.expressions.evaluation import largest
from geocache_cvx.expressions.graph import Evaluated
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.expressions.units import allowed
from geocache_cvx.models.assumptions import assumptions
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.paper import OneTier, PaperProblem
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment, as_placement
from geocache_cvx.network.feasibility import breaches
from geocache_cvx.nonconvex.recheck import TreeProblem
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.planning.bounds import whole_problem
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.proofs import check
from geocache_cvx.proofs.certificate import BY_FORMULA, DIRECT, PRICES, Certificate
from geocache_cvx.proofs.check import BREACH, Proof, Verdict
from geocache_cvx.proofs.prices import Placed
from geocache_cvx.proofs.saving import arrays_of, write_proof
from geocache_cvx.proofs.verdict import Bounded, checked, notes_on
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings

_EARLIER_FORMS = ("by file", "in blocks", "tied", "whole", "as written")
_SEARCHED_AGAIN = "The certificate is from an earlier release, so its evidence was searched again."
_FINER = 0.3  # of the tolerance, for that search: the saved answer may have used up the rest
_NOT_CONVEX = "the problem could not be shown convex, so its bound rests on a branch and bound"
_NOT_SAVED = "constraints perhaps: the values of the terms' unnamed variables were not saved"
_NOTHING_PROVEN = "there is no bound"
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
        What stood in the way of a bound, or what the bound assumes.
    """

    feasible: bool
    objective: float | None
    bound: float | None
    gap: float | None
    proven: bool
    broken: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _file: Mapping[str, Array] | str = field(
        default="it was checked by an earlier release", compare=False
    )

    def save(self, path: PathLike) -> None:
        """Write the problem, its data, the answer and the evidence as one file, without pickles.

        `geocache check-proof` checks it with nothing else, and so does a copy of `proofs/check.py`.

        Parameters
        ----------
        path : str or path
            The file, such as "proof.npz".

        Raises
        ------
        InputError
            If the proof rests on more than a file can hold.
        """
        if isinstance(self._file, str):
            raise InputError(f"this proof cannot be saved to stand alone: {self._file}")
        write_proof(path, self._file)

    def __bool__(self) -> bool:
        return self.proven

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        lists = {"broken": list(self.broken), "notes": list(self.notes)}
        public = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return {"format_version": FORMAT_VERSION, **public, **lists}

    def __repr__(self) -> str:
        return f"ProofCheck(proven={self.proven}, objective={self.objective}, bound={self.bound})"

    def _parts(self) -> list[Part]:
        lines = [
            ("feasible", "yes" if self.feasible else "no"),
            ("objective", figure(self.objective)),
            ("bound", figure(self.bound)),
            ("gap", figure(self.gap, ".1e")),
        ]
        notes = [*(f"The placement breaks {each}." for each in self.broken), *self.notes]
        verdict = "Proven." if self.proven else "NOT proven."
        return [facts(lines), "\n".join([*map(printable, notes), verdict])]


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
    gives a weak bound or none. Only for a convex variant that an earlier release saved is the
    evidence searched again.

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
    description = as_description(subject, objective, constraints)
    deployment = description.deployment
    tolerance = checks.tolerance(tolerance)
    if not isinstance(solution, Solution):
        raise InputError("check_proof needs a Solution, from solve or Solution.load")
    row = None if tier is None else deployment.tier(tier)
    if not description.is_variant:
        return _reported(_of_paper(deployment, solution, row, tolerance), sense=1)
    if row is None:
        variant = variant_of(description, grouping=True)
    else:
        fixed = as_placement(deployment, solution)
        fixed[row] = 0
        scope = Scope(deployment, row, fixed)
        variant = Variant(scope, description.objective, description.constraints, grouping=True)
    return _reported(of_variant(variant, solution, tolerance), variant.sense)


def check_proof_file(path: PathLike, tolerance: float) -> ProofCheck:
    """`check_proof`, for a file that `ProofCheck.save` wrote."""
    with explained("read", path):
        try:
            proof = check.load(path)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
    answer, verdict = proof.checked(checks.tolerance(tolerance))
    return _reported(Checked(answer.loss, answer.broken(), verdict, proof=proof), proof.graph.sense)


class Checked(NamedTuple):
    """A placement's `loss`, what it breaks, and the verdict.

    `proof` is what a proof file would hold, or else the reason why there can be none.
    """

    loss: float
    broken: list[str]
    verdict: Verdict
    notes: tuple[str, ...] = ()
    proof: Proof | str = _NOTHING_PROVEN


def _reported(found: Checked, sense: int) -> ProofCheck:
    verdict = found.verdict
    proof = found.proof if np.isfinite(verdict.lower) else _NOTHING_PROVEN
    return ProofCheck(
        feasible=not found.broken,
        objective=sense * found.loss if np.isfinite(found.loss) else None,
        bound=sense * verdict.lower if np.isfinite(verdict.lower) else None,
        gap=verdict.gap if np.isfinite(verdict.gap) else None,
        proven=verdict.proven,
        broken=tuple(found.broken),
        notes=(*found.notes, *notes_on(verdict)),
        _file=proof if isinstance(proof, str) else arrays_of(proof),
    )


def _of_paper(
    deployment: Deployment, solution: Solution, tier: int | None, tolerance: float
) -> Checked:
    answer = Placed.of(deployment, as_placement(deployment, solution, clip=False))
    # Before certificates were saved, the prices were, and they serve as one.
    saved = np.array([solution.prices.get(name, 0.0) for name in deployment.tier_names])
    certificate = solution.certificate or Certificate(form=PRICES, multipliers=saved)
    problem = (
        whole_problem(deployment) if tier is None else OneTier(deployment, tier, answer.b, True)
    )
    verdict = checked(problem, answer, certificate, tolerance)
    if (prices := answer.prices_in(certificate)) is None:
        return Checked(answer.loss, answer.broken(), verdict, (_NO_BOUND,))
    if not isinstance(problem, PaperProblem):
        return Checked(answer.loss, answer.broken(), verdict, proof=_NOT_CONVEX)
    return Checked(answer.loss, answer.broken(), verdict, proof=problem.proof(answer, prices))


def of_variant(variant: Variant, solution: Solution, tolerance: float) -> Checked:
    if variant.as_printed and solution.certificate and solution.certificate.form == BY_FORMULA:
        variant = variant.as_printed
    problem = variant.problem
    deployment = variant.scope.deployment
    placement = as_placement(deployment, solution, clip=False)
    passed = [name for name, breach in breaches(deployment, placement).items() if breach > BREACH]
    certificate = solution.certificate
    without_bound = (_NO_BOUND if certificate else _NO_CERTIFICATE,)
    if (auxiliaries := _saved_auxiliaries(problem, solution)) is None:
        missing = "the limits on the terms' own variables" if certificate else _NOT_SAVED
        return Checked(
            np.inf, [*passed, missing], check.judge(np.inf, -np.inf, tolerance), without_bound
        )

    notes: tuple[str, ...] = ()
    if certificate and certificate.form in _EARLIER_FORMS and variant.is_convex:
        certificate = _searched_again(variant, tolerance)
        notes = (_SEARCHED_AGAIN,)
    answer = problem.values(np.clip(placement[variant.scope.rows], 0, 1), auxiliaries)
    bounded = _bounded(variant)
    verdict = checked(bounded or problem, answer, certificate if bounded else None, tolerance)
    others = [
        place for place in answer.broken() if not (passed and place in variant.capacity_places)
    ]
    if passed:  # perhaps in a row that the variant does not decide
        verdict = verdict._replace(gap=np.inf, proven=False)
    if np.isfinite(verdict.lower):
        notes += assumptions(problem)
    elif not verdict.overshoot:
        notes += without_bound
    return Checked(
        answer.loss, [*passed, *others], verdict, notes, _proof(variant, answer, certificate)
    )


def _bounded(variant: Variant) -> Bounded | None:
    if variant.is_convex:
        return variant.problem
    try:
        return TreeProblem(Reformulation.of(variant.problem))
    except Unfaithful:
        return None


def _searched_again(variant: Variant, tolerance: float) -> Certificate | None:
    try:
        return variant.solve(SolverSettings(None, tolerance * _FINER, None)).certificate
    except GeocacheError:
        return None


def _proof(variant: Variant, answer: Evaluated, certificate: Certificate | None) -> Proof | str:
    translated = variant.problem.graph
    if not variant.is_convex:
        return _NOT_CONVEX
    if translated.beyond_the_table:
        return f"the checker lacks {translated.beyond_the_table[0]}, so the bound rests on cvxpy"
    if any(node.operation == BY_TANGENTS for node in translated.graph.nodes):
        return "the bound rests on a Python function that was given to by_tangents"
    evidence = certificate.evidence if certificate and certificate.form == DIRECT else None
    for special in variant.problem.specials:
        if not special.is_polyline:
            return (
                f"the bound rests on samples of {special.stand_in.given.name}, in several arguments"
            )
    graph, evidence = variant.problem.for_checker(evidence or {})
    return Proof(replace(graph, sense=variant.sense), answer.answer.point, evidence)


def _saved_auxiliaries(problem: Problem, solution: Solution) -> Auxiliaries | None:
    """The solution's values for the terms' variables. None if one is missing or not allowed."""
    listed = solution.certificate.variables if solution.certificate else ()
    uses = Counter(variable.name() for variable in problem.auxiliaries)
    auxiliaries = {}
    for position, variable in enumerate(problem.auxiliaries):
        if variable.name() in solution.variables and uses[variable.name()] == 1:
            value = np.asarray(solution.variables[variable.name()], float)
        elif len(listed) == len(problem.auxiliaries):
            value = listed[position]
        else:
            return None
        if value.shape != variable.shape or not np.isfinite(value).all():
            return None
        auxiliaries[variable.id] = allowed(variable, value)
        if np.abs(auxiliaries[variable.id] - value).max() > BREACH * largest(value).max():
            return None
    return auxiliaries
