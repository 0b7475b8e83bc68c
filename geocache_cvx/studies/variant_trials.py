"""A variant as a benchmark's problem. The judge is its proven bound."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.engine.feasibility import violation
from geocache_cvx.models.exposed import as_written
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.planning.description import Description
from geocache_cvx.planning.measure import auxiliaries_at
from geocache_cvx.planning.solve import solve, variant_of
from geocache_cvx.proofs.verdict import size_of


@dataclass(frozen=True)
class VariantProblem:
    question: Description
    model = "variant"

    @property
    def deployment(self) -> Deployment:
        return self.question.deployment

    def plain(self) -> tuple[cp.Problem, cp.Variable]:
        """The terms as they were written, with a variable for every file."""
        variant = variant_of(self.question, grouping=False)
        return as_written(variant.question, is_exact=True), variant.question.placement


class VariantJudge:
    """`tolerance` is the tightest that any run will be held to."""

    def __init__(self, question: Description, tolerance: float) -> None:
        self.question = question
        self.tolerance = tolerance
        if not self.variant.is_convex:
            raise InputError(
                "a benchmark gives a convex model to solvers, and this variant is not convex"
            )

    @cached_property
    def variant(self) -> Variant:
        return variant_of(self.question, grouping=False)

    @cached_property
    def lower(self) -> float:
        best = solve(self.question, tolerance=max(self.tolerance / 100, 1e-10), time_limit=60)
        return -np.inf if best.bound is None else self.variant.sense * best.bound

    def judged(self, b: Array) -> tuple[float, float]:
        """The worst breach of a constraint, and the distance from the bound, both relative."""
        rows = self.variant.scope.rows
        b = b if len(b) > len(rows) else self.variant.scope.placement(b)
        question = self.variant.question
        inside = np.clip(b[rows], 0, 1)
        if (own := auxiliaries_at(self.variant, inside)) is None:
            return np.inf, np.inf
        values = question.values(inside, own)
        breaches = (each for each in 10.0 ** np.arange(-9, 1) if not question.broken(values, each))
        breach = max(violation(self.question.deployment, b), next(breaches, np.inf))
        error = abs(float(values.of(question.loss).item()) - self.lower)
        size = (
            size_of(self.lower, question.constant, lambda: question.resolution(values))
            or ALMOST_ZERO
        )
        return breach, error / size if np.isfinite(error) else np.inf
