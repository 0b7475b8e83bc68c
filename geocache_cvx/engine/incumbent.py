"""The best answer and the best bound so far, and how far the search still has to go."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Condition, no_price
from geocache_cvx.engine.coupling import Multipliers
from geocache_cvx.engine.cuts import Proof
from geocache_cvx.engine.question import Auxiliaries, Question
from geocache_cvx.expressions.decomposition import Decomposition
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.proofs.verdict import Verdict, size_of
from geocache_cvx.results.records import Attempt

_MARGIN = 0.99  # of the tolerance, so that a proof survives being recomputed in another order
_CLEAR_GAIN = 1e-2  # of the aim: a new answer must gain this much
_FAR_FROM_ZERO = 1e-4  # of the typical size: such a loss needs no resolution
_LEAST_TYPICAL = 1e-2  # of an unknown's usual size, for one that a solver left at 0
_LEAST_AIM = 1e-3  # of the typical size
_LAST_DIGITS = 1e-13  # of the loss: no search gets closer
_WIDE_GAP = 1e-4  # of the size: a solver's "optimal" is not believed past this
_PRICE_MARGIN = 10  # times what the limits are worth: a larger loss is mostly out of their reach


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible placement `b`. `attempt` is None if it owes nothing to a solver."""

    question: Question
    b: Array
    auxiliaries: Auxiliaries
    loss: float
    attempt: Attempt | None

    @property
    def values(self) -> Values:
        return self.question.values(self.b, self.auxiliaries)

    @cached_property
    def resolution(self) -> float:
        return self.question.resolution(self.values)


class CheckedBound(NamedTuple):
    """A `proof`, on the `problem` that a `decomposition` had with those `tangent_points`."""

    proof: Proof
    decomposition: Decomposition
    problem: Decomposed
    tangent_points: tuple[Array, ...]

    def price(self, condition: Condition) -> Array:
        """How much the loss falls per unit by which each entry of `condition` is relaxed."""
        if not condition.can_be_relaxed:
            return no_price(condition)
        duals = self.proof.duals
        multipliers = self.proof.multipliers
        return condition.price(self.decomposition.price(condition.written, duals, multipliers))

    def certificate(self) -> Certificate:
        return Certificate(
            form=self.decomposition.rewriting.form,
            multipliers=self.proof.duals.copy(),
            scales=self.decomposition.rewriting.scales.copy(),
            tangent_points=self.tangent_points,
        )


class Incumbent:
    """The best `answer` and the best `bound`, which may come from different attempts.

    What it takes from solvers only steers the search. The last word is `verdict`.
    """

    def __init__(self, question: Question, tolerance: float) -> None:
        self.question = question
        self.tolerance = tolerance
        self.answer = Candidate(question, np.empty((0, 0)), {}, np.inf, None)
        self.bound: CheckedBound | None = None
        self._offset = 0.0  # the part of the loss that the solver does not see
        self._typical = 0.0  # the size of the rest
        self._priced_limits = np.inf  # what the constraints' limits are worth

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.loss))

    @property
    def loss(self) -> float:
        return self.answer.loss

    @property
    def lower(self) -> float:
        return -np.inf if self.bound is None else self.bound.proof.lower

    @property
    def gap(self) -> float:
        return abs(self.loss - self.lower)

    @property
    def size(self) -> float:
        return self._size_near(self.loss)

    def verdict(self, *, quick: bool = False) -> Verdict:
        """If `quick`, it may miss a proof near 0, and so save a pass over all files."""
        return self.question.verdict(
            self.loss,
            self.lower,
            self.tolerance,
            self._quick_resolution if quick else lambda: self.answer.resolution,
            lambda: self._priced_breach(self.answer),
        )

    @property
    def is_close_enough(self) -> bool:
        return self.gap <= self.question.enough or self.verdict(quick=True).proven

    @property
    def is_finished(self) -> bool:
        if self.gap <= self.question.enough:
            return True
        verdict = self.verdict(quick=True)
        return verdict.proven and verdict.gap <= self.aim(self.loss)

    @property
    def has_converged(self) -> bool:
        """Solved by a solver's account, and nothing that we know of is better."""
        attempt = self.answer.attempt
        is_solved = attempt is not None and attempt.status == "optimal"
        return is_solved and not _WIDE_GAP * self.size < self.gap < np.inf

    def aim(self, loss: float) -> float:
        """The gap to work towards near that `loss`.

        It can be far less than a proof needs: a sum of hits near 1 is within any tolerance of its
        best, however wrong the tiny misses are.
        """
        size = self._size_near(loss)
        if not self.question.fills:
            at_stake = max(_PRICE_MARGIN * self._priced_limits, _LEAST_AIM * size)
            seen = min(abs(loss), abs(loss - self._offset), at_stake)
            least = max(_LEAST_AIM * self._typical, _LAST_DIGITS * abs(loss) / self.tolerance)
            size = min(size, max(seen, least))
        return max(_MARGIN * self.tolerance * size, self.question.enough)

    def measure(self, problem: Decomposed, found: Multipliers) -> None:
        """Take the sizes that steer the search from a solver's answer."""
        form = problem.coupling
        typical = np.minimum(
            found.column_sizes, np.abs(found.unknowns) + _LEAST_TYPICAL * found.column_sizes
        )
        self._offset = form.offset
        self._typical = float(np.abs(form.costs) @ typical)
        self._priced_limits = float(np.abs(found.duals) @ np.abs(form.sides))

    def offer(self, b: Array, auxiliaries: Auxiliaries, attempt: Attempt | None) -> None:
        """Repair `b` in place, and keep it if it is the best so far.

        Only a clear gain counts, so that of equal answers the first and cleanest stays.
        """
        self.question.repair(b)
        auxiliaries = self.question.with_names(b, auxiliaries)
        loss = self.question.loss_at(self.question.values(b, auxiliaries))
        if np.isfinite(loss):
            answer = Candidate(self.question, b, auxiliaries, loss, attempt)
            if self._merit(answer) < self._merit(self.answer) - _CLEAR_GAIN * self.aim(loss):
                self.answer = answer

    def raise_bound(self, bound: CheckedBound) -> None:
        """Keep `bound` if it is the best so far. Without any, the latest prices still serve."""
        if bound.proof.lower > self.lower or np.isinf(self.lower):
            self.bound = bound

    def price(self, condition: Condition) -> Array:
        return no_price(condition) if self.bound is None else self.bound.price(condition)

    def _merit(self, answer: Candidate) -> float:
        """The loss. An answer that passes the bound by breaking constraints pays that back."""
        overshoot = self.lower - answer.loss
        if not overshoot > _CLEAR_GAIN * self.tolerance * abs(answer.loss - self.question.constant):
            return answer.loss
        return answer.loss + min(2 * self._priced_breach(answer), 2 * overshoot)

    def _priced_breach(self, answer: Candidate) -> float:
        return self.question.priced_breach(answer.values, self.price)

    def _quick_resolution(self) -> float:
        if abs(self.loss - self.question.constant) > _FAR_FROM_ZERO * self._typical:
            return 0.0
        return self.answer.resolution

    def _size_near(self, loss: float) -> float:
        resolution = self._quick_resolution() if self.exists else _LEAST_AIM * self._typical
        size = size_of(
            loss, self.question.constant, lambda: 0.0 if self.question.fills else resolution
        )
        return max(size, np.finfo(float).tiny)
