"""The contract of every method: it proposes placements and multipliers, and the checker judges."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.correction import corrected
from geocache_cvx.engine.coupling import CoupledModel, Multipliers
from geocache_cvx.engine.cuts import Proof, WarmStart, prove
from geocache_cvx.engine.incumbent import CheckedBound, Incumbent
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.engine.rewritings import Rewritten
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.backends import Backend, Tuning
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)
Setup = tuple[Backend, Tuning]

MANY = 200  # files with unknowns of their own, past which some solvers want another scale
SEARCH_SHARE = 0.1  # of the aim, which the search for each file's response may lose
LEAST_SHARED_UNIT = 1e-2  # of a shared unknown's usual size


@dataclass(frozen=True)
class Progress:
    """What the methods of one solve share. `popularity` ranks files where nothing better does."""

    best: Incumbent
    settings: SolverSettings
    popularity: Array
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def is_over(self) -> bool:
        return self.best.is_finished or self.settings.expired

    @property
    def seems_infeasible(self) -> bool:
        """By the word of the latest solver, which only steers the search."""
        infeasible = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
        return bool(self.attempts) and self.attempts[-1].status in infeasible


class Method(ABC):
    """A way to improve `progress`, on one rewriting of its question."""

    def __init__(self, rewritten: Rewritten, progress: Progress) -> None:
        self.rewritten = rewritten
        self.progress = progress
        self.best = progress.best
        self.question = progress.best.question

    @property
    @abstractmethod
    def name(self) -> str:
        """As in `Solution.strategy`."""

    @abstractmethod
    def run(self, setup: Setup) -> None:
        """Go on with one solver and tuning, for as long as that pays."""

    def _called(self, model: CoupledModel, setup: Setup, groups: int) -> Multipliers | None:
        """What a solver makes of `model`, which has unknowns for so many `groups` of files."""
        if not model.is_finite:
            return None
        backend, tuning = setup
        is_large = self.name == "full" and groups > MANY
        scale = tuning.scale * (backend.large_scale if is_large else 1)
        run = self.progress.settings.run(model.problem(scale), backend, tuning, groups)
        self.progress.attempts.append(replace(run.attempt, strategy=self.name))
        if not run.has_values:
            self._record()
        return model.multipliers() if run.has_values else None

    def _subproblem_solver(self, loss: float, units: Array) -> SubproblemSolver:
        """For an answer near that `loss`, whose coordinates are about as large as `units`."""
        settings = self.progress.settings
        aim = self.best.aim(loss)
        size = max(abs(loss - self.question.constant), aim / settings.tolerance)
        return SubproblemSolver(
            self.rewritten.problem.separable,
            self.rewritten.subproblems,
            units,
            size,
            precision=SEARCH_SHARE * aim,
            deadline=settings.deadline,
        )

    def _start(self, found: Multipliers, x: Array, label: Integers) -> WarmStart:
        columns = self.rewritten.problem.shared
        shared = found.unknowns[columns]
        units = np.maximum(np.abs(shared), LEAST_SHARED_UNIT * found.column_sizes[columns])
        return WarmStart(x, label, shared, units)

    def _proved(
        self, found: Multipliers, subproblem_solver: SubproblemSolver, start: WarmStart
    ) -> Proof:
        """Correct a solver's multipliers, and have the checker judge them."""
        problem = self.rewritten.problem
        settings = self.progress.settings
        proof = prove(
            problem, corrected(problem, found, settings.last_moment), subproblem_solver, start
        )
        if np.isinf(proof.lower) and not settings.expired:
            duals = corrected(problem, found, settings.last_moment, denoised=True)
            denoised = prove(problem, duals, subproblem_solver, start)
            proof = denoised if np.isfinite(denoised.lower) else proof
        self._offer_proof(proof)
        return proof

    def _offer_proof(self, proof: Proof) -> None:
        decomposition = self.rewritten.decomposition
        envelopes = decomposition.tracer.envelopes
        if not any(each.floor for each in envelopes):
            points = tuple(np.reshape(each.points, (-1, *each.x.shape)) for each in envelopes)
            self.best.raise_bound(
                CheckedBound(proof, decomposition, self.rewritten.problem, points)
            )

    def _offer(self, x: Array, unknowns: Array) -> None:
        """Offer the files' coordinates `x`, with the coupling's `unknowns`. `x` may be changed."""
        auxiliaries = self.rewritten.decomposition.auxiliary_values(x, unknowns)
        self.best.offer(
            self.rewritten.decomposition.placement(x), auxiliaries, self.progress.attempts[-1]
        )

    def _record(self, repair: float | None = None) -> None:
        """Note the gap after the latest attempt, and log it."""
        best = self.best
        attempts = self.progress.attempts
        gap = best.gap / best.size if np.isfinite(best.gap / best.size) else None
        attempt = replace(attempts[-1], repair=repair, relative_gap=gap)
        attempts[-1] = attempt
        log.info(
            "call %d (%s, %s, %s, %d groups): %s; loss %.9g, bound %.9g, relative gap %s",
            *(len(attempts), self.name, self.rewritten.decomposition.rewriting.form),
            *(attempt.solver, attempt.groups, attempt.status, best.loss, best.lower),
            "unknown" if gap is None else f"{gap:.1e}",
        )
