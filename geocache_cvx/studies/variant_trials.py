"""A variant as a benchmark's problem. The judge is its proven bound."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.models.description import Description
from geocache_cvx.models.exposed import as_written
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.feasibility import violation
from geocache_cvx.planning.measure import auxiliaries_at
from geocache_cvx.planning.searched import Searched
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.proofs.verdict import checked
from geocache_cvx.solvers.settings import SolverSettings

_FINER, _FINEST = 100, 1e-10  # the reference is solved so many times finer, down to that tolerance
_FINER_SEARCH = 4  # where it is not convex, and every digit is costly
_PATIENCE = 60  # seconds for it


class Errors(NamedTuple):
    """An answer's worst breach of a constraint, and how far from the optimum it is, all relative.

    It is at `most` so far, and at `least` so far. The two differ where the reference has a gap.
    """

    violation: float
    most: float
    least: float

    @classmethod
    def of(cls, violation: float, loss: float, lower: float, best: float, size: float) -> "Errors":
        """From an answer's `loss`, a `lower` bound, and the `best` loss that is known."""
        return cls(violation, abs(loss - lower) / size, max(loss - best, lower - loss, 0) / size)


@dataclass(frozen=True)
class VariantProblem:
    description: Description
    model = "variant"

    @property
    def deployment(self) -> Deployment:
        return self.description.deployment

    def plain(self) -> tuple[cp.Problem, cp.Variable]:
        """The terms as they were written, with a variable for every file."""
        variant = variant_of(self.description, grouping=False)
        return as_written(variant.problem, is_exact=True), variant.problem.placement


class VariantJudge:
    """`tolerance` is the tightest that any run will be held to."""

    def __init__(self, description: Description, tolerance: float) -> None:
        self.description = description
        self.tolerance = tolerance

    def can_run(self, formulation: str) -> bool:
        """cvxpy takes no spline, and only our own search takes what is not convex."""
        if not self.variant.is_convex:
            return formulation == "grouped"
        return formulation != "plain" or not self.variant.problem.specials

    @cached_property
    def variant(self) -> Variant:
        return variant_of(self.description, grouping=True)

    @cached_property
    def _reference(self) -> tuple[float, float, float]:
        """The bound, the loss of the best answer found, and the size that both are judged by."""
        tolerance = max(self.tolerance / _FINER, _FINEST)
        settings = SolverSettings(None, tolerance, _PATIENCE)
        if self.variant.is_convex:
            _, best = self.variant.searched(settings)
            assert best.answer is not None
            values = self.variant.problem.as_given(best.answer.values)
            verdict = checked(self.variant.problem, values, best.certificate, tolerance)
        else:
            searched = Searched(self.variant, settings.to_within(self.tolerance / _FINER_SEARCH))
            values = searched.answer.values
            verdict = searched.verdict(values)
        return verdict.lower, values.loss, verdict.size or ALMOST_ZERO

    def judged(self, b: Array) -> Errors:
        rows = self.variant.scope.rows
        b = b if len(b) > len(rows) else self.variant.scope.placement(b)
        inside = np.clip(b[rows], 0, 1)
        if (own := auxiliaries_at(self.variant, inside)) is None:
            return Errors(np.inf, np.inf, np.inf)
        values = self.variant.problem.values(inside, own)
        breaches = (each for each in 10.0 ** np.arange(-9, 1) if not values.broken(each))
        breach = max(violation(self.description.deployment, b), next(breaches, np.inf))
        if not np.isfinite(values.loss):
            return Errors(breach, np.inf, np.inf)
        return Errors.of(breach, values.loss, *self._reference)
