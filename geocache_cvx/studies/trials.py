"""One timed run of one model on one solver, and its judgement by the oracle."""

import time
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.models.models import JointModel, ReducedModel, TierModel
from geocache_cvx.models.own_policies import Policy, placed_by
from geocache_cvx.network.deployment import Deployment, slots, top_row
from geocache_cvx.oracles.one_tier import best_row
from geocache_cvx.planning.solve import solve
from geocache_cvx.solvers.settings import COMPILER
from geocache_cvx.studies import plain
from geocache_cvx.studies.variant_trials import Errors, VariantProblem

MODELS = ("joint", "reduced", "tier", "variant")
FORMULATIONS = ("plain", "scaled", "grouped")
ALGORITHM = "algorithm"  # in the place of a formulation, for a user's rule


class TrialAnswer(NamedTuple):
    """`values` is what the model decides: the placement, the intensity, or the last tier's row."""

    status: str
    values: Array | None
    build_seconds: float
    solve_seconds: float
    iterations: int | None


@dataclass(frozen=True)
class Problem:
    """One of MODELS on a deployment. "tier" is the last tier, the others storing the top files."""

    deployment: Deployment
    model: str

    @cached_property
    def fixed(self) -> Array:
        popularity = self.deployment.library.popularity
        return np.array([top_row(popularity, capacity) for capacity in slots(self.deployment)])

    @cached_property
    def least_miss(self) -> tuple[float, float]:
        """The least miss lies between these two, which a closed form makes equal."""
        if self.model == "tier":
            miss = best_row(self.deployment, len(self.fixed) - 1, self.fixed).miss_probability
        elif self.deployment.law.dose is None:  # only a user's algorithm is judged here
            best = solve(self.deployment, method="analytic")
            return -np.inf if best.bound is None else best.bound, best.miss_probability
        else:
            oracle = oracles.exact if self.model == "joint" else oracles.theorem1
            miss = oracle(self.deployment).miss_probability
        return miss, miss

    def plain(self) -> tuple[cp.Problem, cp.Variable]:
        if self.model == "tier":
            return plain.last_tier(self.deployment, self.fixed)
        return (plain.joint if self.model == "joint" else plain.reduced)(self.deployment)

    def judged(self, values: Array) -> Errors:
        law = self.deployment.law
        capacities = slots(self.deployment)
        rows = np.atleast_2d(values)
        if self.model == "reduced":
            most = max(law.means.sum(), ALMOST_ZERO)
            rows = rows / most
            capacities = np.array([law.means @ capacities / most])
            misses = np.exp(-np.clip(values, 0, most))
        else:
            capacities = capacities[-len(rows) :]
            misses = law.miss(np.vstack([self.fixed[: -len(rows)], np.clip(rows, 0, 1)]))
        off = np.abs(rows.sum(axis=1) - capacities) / np.where(capacities > 0, capacities, 1)
        miss = float(self.deployment.library.popularity @ misses)
        lower, best = self.least_miss
        violation = max(0, -rows.min(), rows.max() - 1, off.max())
        return Errors.of(float(violation), miss, lower, best, max(best, ALMOST_ZERO))


@dataclass(frozen=True)
class Trial:
    problem: Problem | VariantProblem
    formulation: str
    solver: str
    tolerance: float
    rule: Policy | None = None

    def __call__(self) -> TrialAnswer:
        """Solve time is the time inside the solver or the `rule`; build time is all the rest."""
        started = time.perf_counter()
        if self.rule is not None:
            b = placed_by(self.rule, self.problem.deployment)
            return TrialAnswer("", b, 0.0, time.perf_counter() - started, None)
        status, values, solving, iterations = (
            self._plain() if self.formulation == "plain" else self._ours()
        )
        return TrialAnswer(
            status, values, time.perf_counter() - started - solving, solving, iterations
        )

    def _plain(self) -> tuple[str, Array | None, float, int | None]:
        problem, decided = self.problem.plain()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, chain, inverse = problem.get_problem_data(
                self.solver.upper(), canon_backend=COMPILER, solver_opts={}
            )
            started = time.perf_counter()
            raw = chain.solve_via_data(problem, data)
            solving = time.perf_counter() - started
            try:
                problem.unpack_results(raw, chain, inverse)
            except cp.SolverError:
                return cp.SOLVER_ERROR, None, solving, None
        return problem.status, decided.value, solving, problem.solver_stats.num_iters

    def _ours(self) -> tuple[str, Array | None, float, int | None]:
        problem = self.problem
        grouping = self.formulation == "grouped"
        model: Any
        if isinstance(problem, VariantProblem):
            model = partial(solve, problem.description, grouping=grouping)
        elif problem.model == "tier":
            last = len(problem.fixed) - 1
            model = TierModel(problem.deployment, last, problem.fixed, grouping=grouping).solve
        else:
            build = JointModel if problem.model == "joint" else ReducedModel
            model = build(problem.deployment, grouping=grouping).solve
        answer = model(solver=self.solver, tolerance=self.tolerance)
        name = problem.model
        values = answer.intensity if name == "reduced" else answer.placement
        solving = sum(attempt.solve_seconds for attempt in answer.attempts)
        iterations = sum(attempt.iterations or 0 for attempt in answer.attempts)
        status = "optimal" if getattr(answer, "proven", False) else answer.status
        return status, values[-1] if name == "tier" else values, solving, iterations
