"""When a Newton search hands in its point, and when it gives up."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp

from geocache_cvx.engine import thresholds
from geocache_cvx.engine.newton.iteration import Newton
from geocache_cvx.engine.outcome import Outcome, Scale
from geocache_cvx.engine.stalls import Stalls
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)

_DIVERGED = 1e9  # times the least error: the prices run away, as they do without a feasible point
_FAR_BELOW = 0.1  # of the gap that a proof needs

HandIn = Callable[[Outcome], Outcome]  # adds the search's point and bound


class Run:
    """The steps of one `newton` search. Its attempt is called by that `strategy`."""

    def __init__(self, newton: Newton, settings: SolverSettings, strategy: str = "newton") -> None:
        self.newton = newton
        self.settings = settings
        self._strategy = strategy
        self._started = time.perf_counter()
        self._stalls = Stalls()

    def step(self, aim: float) -> bool:
        """Take one towards an error of `aim`, unless further ones are of no use."""
        newton = self.newton
        is_stuck = (
            self._stalls.count > thresholds.STALLED_STEPS or newton.steps >= thresholds.NEWTON_STEPS
        )
        is_over = newton.steps and (is_stuck or self._has_diverged or self.settings.expired)
        if is_over or not newton.step(aim):
            return False
        log.debug("step %d: loss %.9g, error %.1e", newton.steps, newton.loss, newton.error)
        self._stalls.record(newton.error)
        return True

    def until_proven(
        self,
        outcome: Outcome,
        hand_in: HandIn,
        *,
        is_enough: Callable[[], bool] = bool,
        share: float = thresholds.NEWTON_AIM,
        checks: int = thresholds.FAILED_CHECKS,
    ) -> Outcome:
        """Step until the error is that `share` of the aim, and `hand_in`; at most `checks` times.

        `is_enough` is asked after each step, and ends the search without an answer.
        """
        newton = self.newton
        earlier = outcome.attempts

        def attempted(status: str) -> Outcome:
            return replace(outcome, attempts=(*earlier, self.attempt(status)))

        aim = 0.0
        checked_at = None
        while checks and self.step(aim):
            assert newton.found is not None
            outcome = replace(outcome, scale=Scale.of(newton.problem, newton.found))
            if is_enough():
                return outcome
            if newton.error <= share * self._next_goal(outcome):
                outcome = hand_in(attempted(cp.OPTIMAL))
                checked_at = newton.steps
                share /= 4
                checks = 0 if outcome.is_finished else checks - 1
            aim = share * outcome.aim(newton.loss)

        if checked_at == newton.steps:
            return outcome
        if newton.found is not None and not self._has_diverged:
            status = cp.USER_LIMIT if self.settings.expired else cp.OPTIMAL_INACCURATE
            outcome = hand_in(attempted(status))
        has_answer = outcome.answer is not None and outcome.attempts != earlier
        if has_answer or checked_at is not None or (self.settings.expired and newton.steps):
            return outcome
        is_unbounded = newton.master.solver.status.startswith(cp.UNBOUNDED)
        status = cp.UNBOUNDED if is_unbounded else cp.INFEASIBLE_INACCURATE
        return attempted(status).recorded("by file")

    @property
    def _has_diverged(self) -> bool:
        return not self.newton.error < _DIVERGED * self._stalls.error

    def _next_goal(self, outcome: Outcome) -> float:
        """The error to step towards: first for an answer, then for a proof, then for the aim.

        A stage gets a goal of its own only where the next is so fine that it may be out of reach.
        """
        aim = outcome.aim(self.newton.loss)
        size = abs(self.newton.loss - outcome.problem.constant)
        if outcome.answer is None and outcome.tolerance < thresholds.FIRST_ANSWER:
            return max(aim, thresholds.FIRST_ANSWER * size)
        needed = outcome.tolerance * size
        return aim if aim > _FAR_BELOW * needed or outcome.is_close_enough else needed

    def attempt(self, status: str) -> Attempt:
        newton = self.newton
        return Attempt(
            solver=newton.master.solver.backend.name,
            status=status,
            groups=sum(block.lifted.count for block in newton.blocks),
            scale=1.0,
            accuracy=self.settings.tolerance,
            iterations=newton.steps,
            solve_seconds=time.perf_counter() - self._started,
            strategy=self._strategy,
        )
