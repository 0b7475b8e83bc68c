"""The ways in which a question may be rewritten, and the way back to a certificate."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.correction import corrected
from geocache_cvx.engine.coupling import CoupledModel, Inputs, Multipliers
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.responses import DoseProblem
from geocache_cvx.expressions.agreement import agrees, agrees_at_samples
from geocache_cvx.expressions.decomposition import (
    AS_WRITTEN,
    BY_FILE,
    WHOLE,
    Decomposition,
    Rewriting,
    Unfaithful,
    unfaithful_on_error,
)
from geocache_cvx.expressions.internals import is_whole
from geocache_cvx.expressions.question import Auxiliaries, Question
from geocache_cvx.proofs.certificate import CONIC, DIRECT, Certificate
from geocache_cvx.separable.duality import priced, prices_of
from geocache_cvx.separable.least_cost import evidence_of, least_cost
from geocache_cvx.separable.problem import Decomposed
from geocache_cvx.separable.responses import Responses
from geocache_cvx.solvers.settings import SolverSettings

# From the prices of the totals and of the shared unknowns, what every file does.
Respond = Callable[[Array, Array], Responses]


@dataclass(frozen=True, eq=False)
class Rewritten:
    """A `question` in one form: its `decomposition`, and the `problem` that that compiles to."""

    question: Question
    decomposition: Decomposition
    problem: Decomposed

    @classmethod
    def of(cls, question: Question, decomposition: Decomposition) -> "Rewritten":
        """Raises Unfaithful if it fails. Its values are compared only if a bound rests on it."""
        with unfaithful_on_error():
            problem = decomposition.compiled(question.advice)
            is_trusted = decomposition.fixed is None and _needs_conic_proof(question)
            if is_trusted and not agrees_at_samples(decomposition):
                raise Unfaithful("its rewriting has other values than cvxpy gives it")
        return cls(question, decomposition, problem)

    @property
    def form(self) -> str:
        return self.decomposition.rewriting.form

    @cached_property
    def doses(self) -> DoseProblem | None:
        """The files' problems, if each is about one number."""
        return DoseProblem.of(self.problem.separable)

    def room(self) -> tuple[Array, Array]:
        """The size of each file, and each row's capacity. A block counts as one file."""
        file_sizes = self.question.file_sizes
        capacities = self.question.capacities
        if (blocks := self.decomposition.blocks) is None:
            return file_sizes, capacities
        by_block = np.asarray(np.bincount(blocks.block, file_sizes), float)
        return by_block, np.tile(capacities, blocks.width)  # each position is guessed at its share

    def offered(self, outcome: Outcome, x: Array, unknowns: Array) -> Outcome:
        """With the files' coordinates `x` and the coupling's `unknowns`. `x` may be changed."""
        auxiliaries = self.decomposition.auxiliary_values(x, unknowns)
        b = self.decomposition.placement(x)
        return outcome.with_answer(b, auxiliaries, outcome.attempts[-1])

    def proved(
        self, outcome: Outcome, found: Multipliers, respond: Respond, settings: SolverSettings
    ) -> tuple[Outcome, Responses]:
        """With the bound that a solver's multipliers give, once their noise is cleared."""
        problem = self.problem
        for denoised in (False, True):
            duals = corrected(problem, found, settings.last_moment, denoised=denoised)
            prices = prices_of(problem, problem.coupling.in_dual_cones(duals))
            responses = respond(prices[problem.totals], prices[problem.shared])
            certificate, lower = self._certified(duals, found.unknowns, responses)
            outcome = outcome.with_bound(certificate, lower)
            if np.isfinite(lower) or settings.expired:
                break
        return outcome, responses

    def _certified(
        self, duals: Array, unknowns: Array, responses: Responses
    ) -> tuple[Certificate, float]:
        question = self.question
        decomposition = self.decomposition
        problem = self.problem
        if question.stay_conic:  # only its prices are kept, so an estimate of their bound will do
            responses = responses._replace(x=responses.x[:, :0])
            prices = decomposition.price(question.constraints[0], duals, responses.multipliers)
            lower = problem.coupling.offset - problem.coupling.sides @ duals + responses.paid
            return Certificate(form=DIRECT, multipliers=prices), float(lower)

        findings = decomposition.findings(duals, unknowns, responses._replace(x=responses.x.copy()))
        evidence = question.evidence(findings)
        if not _needs_conic_proof(question):
            certificate = Certificate(form=DIRECT, multipliers=np.zeros(0), evidence=evidence)
            return certificate, question.direct_bound(certificate)

        envelopes = decomposition.tracer.envelopes
        listed = evidence_of(problem.separable, responses)
        of_files = {name: np.array(part) for name, part in listed if part.size}
        certificate = Certificate(
            form=f"{CONIC}, {self.form}",
            multipliers=duals.copy(),
            scales=decomposition.rewriting.scales.copy(),
            tangent_points=tuple(
                np.reshape(each.points, (-1, *each.x.shape)) for each in envelopes
            ),
            evidence={name: evidence[name] for name in evidence if "multiplier" in name} | of_files,
        )
        if (coupling := priced(problem, duals)) is None or any(each.floor for each in envelopes):
            return certificate, -np.inf
        prices = coupling.prices
        paid = least_cost(
            problem.separable, prices[problem.totals], prices[problem.shared], of_files
        )
        return certificate, problem.coupling.offset + coupling.constant + paid


def _needs_conic_proof(question: Question) -> bool:
    return not question.stay_conic and bool(question.graph.beyond_the_table)


def traced(question: Question, rewriting: Rewriting, fixed: Array | None = None) -> Decomposition:
    """Raises Unfaithful if it fails."""
    is_linked = fixed is None and not (question.stay_conic or _needs_conic_proof(question))
    with unfaithful_on_error():
        return question.decomposition(rewriting._replace(is_linked=is_linked), fixed)


def rewritings(question: Question) -> Iterator[Rewriting]:
    """The likeliest to succeed first. The paper's own problems need only that one."""
    likeliest, *others = question.units.guesses
    yield Rewriting(BY_FILE, likeliest)
    if question.stay_conic:
        return
    yield Rewriting(WHOLE, likeliest)
    for scales in others:
        yield Rewriting(BY_FILE, scales, insists=True)
        yield Rewriting(WHOLE, scales)
    yield Rewriting(AS_WRITTEN, np.ones(len(likeliest)))


def best_auxiliaries(question: Question, b: Array, settings: SolverSettings) -> Auxiliaries | None:
    """The best values of the auxiliary variables at the placement `b`, if any are allowed.

    Raises Unfaithful if what is left of the question has no convex form.
    """
    if not question.auxiliaries:
        return {}
    if any(map(is_whole, question.auxiliaries)):
        raise Unfaithful("some auxiliary variables take whole values only")
    for rewriting in rewritings(question):
        with suppress(Unfaithful):
            decomposition = traced(question, rewriting, fixed=b)
            for _ in range(thresholds.MOST_ROUNDS):
                problem = Rewritten.of(question, decomposition).problem
                unknowns = _solved_coupling(problem, settings)
                if unknowns is None or not decomposition.tighten(unknowns):
                    break
            if unknowns is None:
                return None
            auxiliaries = decomposition.auxiliary_values(b, unknowns)
            if agrees(decomposition, question.fitted_values(b, auxiliaries)):
                return auxiliaries
    raise Unfaithful("the auxiliary variables have no convex model")


def _solved_coupling(problem: Decomposed, settings: SolverSettings) -> Array | None:
    """The unknowns of a `problem` that has no totals."""
    nothing = np.zeros(0)
    model = CoupledModel(problem, Inputs(cp.Variable(1), np.zeros((0, 1)), nothing, nothing, []))
    for backend, tuning in settings.ladder():
        run = settings.run(model.problem(tuning.scale), backend, tuning, problem.separable.files)
        if run.has_values and run.attempt.status == cp.OPTIMAL:
            return model.multipliers().unknowns
    return None
