"""The best answer and the best bound so far, and whether they are close enough."""

from dataclasses import dataclass, field

import numpy as np

from geocache_cvx.common.errors import NotConvexError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.proof import Multipliers, Proof
from geocache_cvx.engine.question import Own, Question
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.results.records import Attempt


@dataclass
class Incumbent:
    """`x` has a row for each row of the placement, and then for each per-file variable of a term.

    The answer and the bound may come from different attempts. `answered_by` is None for an answer
    that owes nothing to a solver.
    """

    question: Question
    tolerance: float
    x: Array = field(default_factory=lambda: np.empty((0, 0)))
    shared: Array = field(default_factory=lambda: np.empty(0))
    own: Own = field(default_factory=dict)
    loss: float = np.inf
    answered_by: Attempt | None = None
    lower: float = -np.inf
    proof: Proof | None = None
    _offset: float = 0.0  # the part of the loss that the solver does not see
    _typical: float = 0.0  # the size of the rest
    _worth: float = np.inf  # of the constraints, at their prices

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.loss))

    @property
    def b(self) -> Array:
        return self.x[: len(self.question.capacities)]

    @property
    def gap(self) -> float:
        return max(self.loss - self.lower, 0.0)

    @property
    def size(self) -> float:
        """What a gap is relative to: the loss without its constant, unless that may be 0."""
        constant = self.question.constant
        may_vanish = self.lower <= constant + 1e-12 * self._typical and not self.question.fills
        return max(abs(self.loss - constant), 1e-3 * self._typical * may_vanish, 1e-300)

    @property
    def is_proven(self) -> bool:
        allowed = max(self.tolerance * self.size, self.question.enough)
        return self.exists and bool(self.gap <= allowed)

    @property
    def is_finished(self) -> bool:
        return self.is_proven and self.gap <= self.aim(self.loss)

    @property
    def has_converged(self) -> bool:
        """Proven; or else solved by a solver's account, and nothing that we know of is better."""
        solved = self.answered_by is not None and self.answered_by.status == "optimal"
        return self.is_proven or (solved and not 1e-4 * self.size < self.gap < np.inf)

    def aim(self, loss: float) -> float:
        """The gap to work towards near that `loss`.

        It can be far less than a proof needs: a sum of hits near 1 is within any tolerance of its
        best, however wrong the tiny misses are.
        """
        size = abs(loss - self.question.constant)
        if not self.question.fills:
            hidden = min(abs(loss), abs(loss - self._offset), max(10 * self._worth, 1e-3 * size))
            size = max(min(size, hidden), 1e-3 * self._typical, 1e-13 * abs(loss) / self.tolerance)
        # The margin lets a proof survive being recomputed in another order.
        return max(0.99 * self.tolerance * size, self.question.enough)

    def measure(self, problem: Decomposed, found: Multipliers) -> None:
        """Take the sizes that gaps are judged by from a solver's answer."""
        form = problem.coupling
        typical = np.minimum(found.column_sizes, np.abs(found.unknowns) + 1e-2 * found.column_sizes)
        self._offset, self._typical = form.offset, float(np.abs(form.costs) @ typical)
        self._worth = float(np.abs(found.duals) @ np.abs(form.sides))

    def offer(self, x: Array, shared: Array, own: Own, attempt: Attempt | None) -> bool:
        """Repair `x` in place, and keep it if it is the best so far.

        Only a clear gain counts, so that of equal answers the first and cleanest stays.
        """
        b = x[: len(self.question.capacities)]
        self.question.repair(b)
        loss = self.question.loss_at(b, own)
        if is_better := loss < self.loss - (1e-2 * self.aim(loss) if np.isfinite(loss) else 0):
            self.x, self.shared, self.own, self.loss = x, shared, own, loss
            self.answered_by = attempt
        return is_better

    def raise_bound(self, proof: Proof) -> None:
        """Keep `proof` if it is the best so far. Without a bound, its prices still serve."""
        if proof.lower > self.lower or np.isinf(self.lower):
            self.lower, self.proof = proof.lower, proof

    def check_bound(self, has_tangents: bool) -> None:
        """An answer can pass a true bound only by the little that it may break a constraint."""
        if self.lower - self.loss <= 1e-4 * self.size + self.question.enough:
            self.lower = min(self.lower, self.loss)
        elif has_tangents:
            raise NotConvexError(
                "the function given to by_tangents is not convex, or its gradient is wrong: "
                "a placement does better than its tangents allow"
            )
        else:
            self.lower = -np.inf
