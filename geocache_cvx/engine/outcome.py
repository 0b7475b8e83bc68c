"""What a method returns: the best answer and the best bound so far, and how it got them."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.coupling import Multipliers
from geocache_cvx.expressions.graph import Evaluated
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.check import NEAR_ZERO, Verdict, judge
from geocache_cvx.results.records import Attempt
from geocache_cvx.separable.block_problem import BlockProblem

log = logging.getLogger(__name__)


class Candidate(NamedTuple):
    """A feasible placement `b`, and its `values`. `attempt` is None if no method found it."""

    b: Array
    auxiliaries: Auxiliaries
    values: Evaluated
    attempt: Attempt | None

    @classmethod
    def of(
        cls, problem: Problem, b: Array, auxiliaries: Auxiliaries, attempt: Attempt | None
    ) -> "Candidate | None":
        """Repair `b` in place. None unless it is then feasible, and has a loss."""
        problem.repair(b)
        auxiliaries = problem.with_names(b, auxiliaries)
        values = problem.fitted_values(b, auxiliaries)
        is_feasible = np.isfinite(values.loss) and not values.broken()
        return cls(b, auxiliaries, values, attempt) if is_feasible else None


class Scale(NamedTuple):
    """The sizes that steer a search.

    No step moves the `offset` of the loss, and the rest is `typical`. The constraints' limits are
    worth `priced_limits`.
    """

    offset: float = 0.0
    typical: float = 0.0
    priced_limits: float = np.inf

    @classmethod
    def of(cls, problem: BlockProblem, found: Multipliers) -> "Scale":
        form = problem.coupling
        sizes = found.column_sizes
        typical = np.minimum(sizes, np.abs(found.unknowns) + thresholds.LEAST_TYPICAL * sizes)
        priced_limits = np.abs(found.duals) @ np.abs(form.rhs)
        return cls(form.offset, float(np.abs(form.costs) @ typical), float(priced_limits))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best `answer` and the best `certificate`, which may come from different `attempts`.

    `lower` is the bound that the certificate seems to give. Like all else here it only steers the
    search: the verdict works it out again.
    """

    problem: Problem
    tolerance: float
    answer: Candidate | None = None
    certificate: Certificate | None = None
    lower: float = -np.inf
    attempts: tuple[Attempt, ...] = ()
    scale: Scale = Scale()  # noqa: RUF009

    @property
    def loss(self) -> float:
        return np.inf if self.answer is None else self.answer.values.loss

    @property
    def gap(self) -> float:
        return abs(self.loss - self.lower)

    @property
    def size(self) -> float:
        return self._size_near(self.loss)

    @property
    def is_close_enough(self) -> bool:
        return self.gap <= self.problem.enough or self._likely_verdict().proven

    @property
    def is_finished(self) -> bool:
        if self.gap <= self.problem.enough:
            return True
        verdict = self._likely_verdict()
        return verdict.proven and verdict.gap <= self.aim(self.loss)

    @property
    def has_converged(self) -> bool:
        """Solved by a solver's account, and nothing that we know of is better."""
        attempt = self.answer and self.answer.attempt
        is_solved = attempt is not None and attempt.status == cp.OPTIMAL
        return is_solved and not thresholds.UNCONVERGED * self.size < self.gap < np.inf

    @property
    def seems_infeasible(self) -> bool:
        """By the word of the latest attempt."""
        infeasible = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
        return self.answer is None and any(each.status in infeasible for each in self.attempts[-1:])

    @property
    def answered_by(self) -> Attempt:
        """The attempt behind the answer, or else the last one."""
        nothing = Attempt("none", cp.USER_LIMIT, 0, 1.0, self.tolerance, None, 0.0)
        return (self.answer and self.answer.attempt) or (nothing, *self.attempts)[-1]

    def aim(self, loss: float) -> float:
        """The gap to work towards near that `loss`.

        It can be far less than a proof needs: a sum of hits near 1 is within any tolerance of its
        best, however wrong the tiny misses are.
        """
        size = self._size_near(loss)
        if not self.problem.counts_constant:
            offset, typical, priced_limits = self.scale
            at_stake = max(thresholds.PRICE_MARGIN * priced_limits, thresholds.LEAST_AIM * size)
            seen = min(abs(loss), abs(loss - offset), at_stake)
            last_digits = thresholds.LAST_DIGITS * abs(loss) / self.tolerance
            size = min(size, max(seen, thresholds.LEAST_AIM * typical, last_digits))
        return max(thresholds.MARGIN * self.tolerance * size, self.problem.enough)

    def after(self, attempt: Attempt) -> "Outcome":
        return replace(self, attempts=(*self.attempts, attempt))

    def with_answer(self, b: Array, auxiliaries: Auxiliaries, attempt: Attempt | None) -> "Outcome":
        """`with_candidate`, for a point that need not be feasible. `b` is repaired in place."""
        answer = Candidate.of(self.problem, b, auxiliaries, attempt)
        return self if answer is None else self.with_candidate(answer)

    def with_candidate(self, answer: Candidate) -> "Outcome":
        """Only a clear gain counts, so that of equal answers the first and cleanest stays."""
        new = replace(self, answer=answer)
        clearly = thresholds.CLEAR_GAIN * self.aim(new.loss)
        return new if self.answer is None or new._merit() < self._merit() - clearly else self

    def credited_to(self, attempt: Attempt | None) -> "Outcome":
        """With the same answer, as if that `attempt` had found it."""
        return replace(self, answer=self.answer and self.answer._replace(attempt=attempt))

    def with_bound(self, certificate: Certificate | None, lower: float) -> "Outcome":
        """The higher bound counts. Without any, the latest prices still serve."""
        lower = float(np.fmax(lower, -np.inf))  # NaN would lose every comparison, and so stay
        if lower > self.lower or np.isinf(self.lower):
            return replace(self, certificate=certificate, lower=lower)
        return self

    def recorded(self, form: str, repair: float | None = None) -> "Outcome":
        """With the gap noted in the latest attempt, which is logged."""
        share = self.gap / self.size if np.isfinite(self.gap) else None
        attempt = replace(self.attempts[-1], repair=repair, relative_gap=share)
        log.info(
            "call %d (%s, %s, %s, %d groups): %s; loss %.9g, bound %.9g, relative gap %s",
            *(len(self.attempts), attempt.strategy, form),
            *(attempt.solver, attempt.groups, attempt.status, self.loss, self.lower),
            "unknown" if share is None else f"{share:.1e}",
        )
        return replace(self, attempts=(*self.attempts[:-1], attempt))

    def _likely_verdict(self) -> Verdict:
        """It may miss a proof near 0, and so save a pass over all files."""
        if self.answer is None:
            return judge(np.inf, self.lower, self.tolerance)
        return judge(
            self.loss,
            self.lower,
            self.tolerance,
            constant=(0.0, False) if self.problem.counts_constant else self.answer.values.constant,
            resolution=self._resolution,
            priced_breach=self._priced_breach(),
        )

    def _merit(self) -> float:
        """The loss. An answer that gains by breaking constraints pays that back twice."""
        return self.loss + 2 * self._priced_breach()

    def _priced_breach(self) -> float:
        if self.answer is None or self.certificate is None or np.isinf(self.lower):
            return 0.0
        return self.problem.priced_breach(self.answer.values, self.certificate)

    def _resolution(self) -> float:
        is_far = (
            abs(self.loss - self.problem.constant) > thresholds.FAR_FROM_ZERO * self.scale.typical
        )
        if self.answer is None or is_far or self.problem.counts_constant:
            return 0.0
        return self.answer.values.resolution()

    def _size_near(self, loss: float) -> float:
        size = abs(loss - self.problem.constant)
        near_zero = self._resolution()
        if self.answer is None and not self.problem.counts_constant:
            near_zero = thresholds.LEAST_AIM * self.scale.typical
        return max(near_zero if size <= NEAR_ZERO * near_zero else size, np.finfo(float).tiny)
