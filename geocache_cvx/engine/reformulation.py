"""The ways in which a problem may be rewritten, and the way back to a certificate."""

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
    MONOLITHIC,
    Decomposition,
    FormOptions,
    Unfaithful,
    unfaithful_on_error,
)
from geocache_cvx.expressions.internals import is_integer_variable
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.proofs.certificate import CONIC, DIRECT, Certificate
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.duality import priced, prices_of
from geocache_cvx.separable.least_cost import evidence_of, least_cost
from geocache_cvx.separable.responses import Responses
from geocache_cvx.solvers.settings import SolverSettings

# From the prices of the totals and of the shared unknowns, what every file does.
Respond = Callable[[Array, Array], Responses]


@dataclass(frozen=True, eq=False)
class Reformulation:
    """A `problem`, its `decomposition`, and the `block_problem` that this compiles to."""

    problem: Problem
    decomposition: Decomposition
    block_problem: BlockProblem

    @classmethod
    def of(cls, problem: Problem, decomposition: Decomposition) -> "Reformulation":
        """Raises Unfaithful if it fails. Its values are compared only if a bound rests on it."""
        with unfaithful_on_error():
            block_problem = decomposition.compiled(problem.advice)
            is_trusted = decomposition.fixed is None and _needs_conic_proof(problem)
            if is_trusted and not agrees_at_samples(decomposition):
                raise Unfaithful("its rewriting has other values than cvxpy gives it")
        return cls(problem, decomposition, block_problem)

    @property
    def form(self) -> str:
        return self.decomposition.form_options.form

    @cached_property
    def doses(self) -> DoseProblem | None:
        """The files' problems, if each is about one number."""
        return DoseProblem.of(self.block_problem.separable)

    def room(self) -> tuple[Array, Array]:
        """The size of each file, and each row's capacity. A block counts as one file."""
        file_sizes = self.problem.file_sizes
        capacities = self.problem.capacities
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
        block_problem = self.block_problem
        for denoised in (False, True):
            duals = corrected(block_problem, found, settings.last_moment, denoised=denoised)
            prices = prices_of(block_problem, block_problem.coupling.in_dual_cones(duals))
            responses = respond(prices[block_problem.totals], prices[block_problem.shared])
            certificate, lower = self._certified(duals, found.unknowns, responses)
            outcome = outcome.with_bound(certificate, lower)
            if np.isfinite(lower) or settings.expired:
                break
        return outcome, responses

    def _certified(
        self, duals: Array, unknowns: Array, responses: Responses
    ) -> tuple[Certificate, float]:
        problem = self.problem
        decomposition = self.decomposition
        block_problem = self.block_problem
        if problem.stay_conic:  # only its prices are kept, so an estimate of their bound will do
            responses = responses._replace(x=responses.x[:, :0])
            prices = decomposition.price(problem.constraints[0], duals, responses.multipliers)
            lower = (
                block_problem.coupling.offset - block_problem.coupling.rhs @ duals + responses.paid
            )
            return Certificate(form=DIRECT, multipliers=prices), float(lower)

        findings = decomposition.findings(duals, unknowns, responses._replace(x=responses.x.copy()))
        evidence = problem.evidence(findings)
        if not _needs_conic_proof(problem):
            certificate = Certificate(form=DIRECT, multipliers=np.zeros(0), evidence=evidence)
            return certificate, problem.direct_bound(certificate)

        envelopes = decomposition.tracer.envelopes
        listed = evidence_of(block_problem.separable, responses)
        of_files = {name: np.array(part) for name, part in listed if part.size}
        certificate = Certificate(
            form=f"{CONIC}, {self.form}",
            multipliers=duals.copy(),
            scales=decomposition.form_options.scales.copy(),
            tangent_points=tuple(
                np.reshape(each.points, (-1, *each.x.shape)) for each in envelopes
            ),
            evidence={name: evidence[name] for name in evidence if "multiplier" in name} | of_files,
        )
        if (coupling := priced(block_problem, duals)) is None or any(
            each.floor for each in envelopes
        ):
            return certificate, -np.inf
        prices = coupling.prices
        paid = least_cost(
            block_problem.separable,
            prices[block_problem.totals],
            prices[block_problem.shared],
            of_files,
        )
        return certificate, block_problem.coupling.offset + coupling.constant + paid


def _needs_conic_proof(problem: Problem) -> bool:
    return not problem.stay_conic and bool(problem.graph.beyond_the_table)


def traced(
    problem: Problem, form_options: FormOptions, fixed: Array | None = None
) -> Decomposition:
    """Raises Unfaithful if it fails."""
    is_linked = fixed is None and not (problem.stay_conic or _needs_conic_proof(problem))
    with unfaithful_on_error():
        return problem.decomposition(form_options._replace(is_linked=is_linked), fixed)


def forms_of(problem: Problem) -> Iterator[FormOptions]:
    """The likeliest to succeed first. The paper's own problems need only that one."""
    likeliest, *others = problem.units.guesses
    yield FormOptions(BY_FILE, likeliest)
    if problem.stay_conic:
        return
    yield FormOptions(MONOLITHIC, likeliest)
    for scales in others:
        yield FormOptions(BY_FILE, scales, force_scales=True)
        yield FormOptions(MONOLITHIC, scales)
    yield FormOptions(AS_WRITTEN, np.ones(len(likeliest)))


def best_auxiliaries(problem: Problem, b: Array, settings: SolverSettings) -> Auxiliaries | None:
    """The best values of the auxiliary variables at the placement `b`, if any are allowed.

    Raises Unfaithful if what is left of the problem has no convex form.
    """
    if not problem.auxiliaries:
        return {}
    if any(map(is_integer_variable, problem.auxiliaries)):
        raise Unfaithful("some auxiliary variables take whole values only")
    for form_options in forms_of(problem):
        with suppress(Unfaithful):
            decomposition = traced(problem, form_options, fixed=b)
            for _ in range(thresholds.MOST_ROUNDS):
                block_problem = Reformulation.of(problem, decomposition).block_problem
                unknowns = _solved_coupling(block_problem, settings)
                if unknowns is None or not decomposition.tighten(unknowns):
                    break
            if unknowns is None:
                return None
            auxiliaries = decomposition.auxiliary_values(b, unknowns)
            if agrees(decomposition, problem.fitted_values(b, auxiliaries)):
                return auxiliaries
    raise Unfaithful("the auxiliary variables have no convex model")


def _solved_coupling(block_problem: BlockProblem, settings: SolverSettings) -> Array | None:
    """The unknowns of a `block_problem` that has no totals."""
    nothing = np.zeros(0)
    model = CoupledModel(
        block_problem, Inputs(cp.Variable(1), np.zeros((0, 1)), nothing, nothing, [])
    )
    for backend, tuning in settings.ladder():
        run = settings.run(
            model.problem(tuning.scale), backend, tuning, block_problem.separable.files
        )
        if run.has_values and run.attempt.status == cp.OPTIMAL:
            return model.multipliers().unknowns
    return None
