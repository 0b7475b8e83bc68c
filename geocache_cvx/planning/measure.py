"""The one measure by which every tool judges a placement: the question's own."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.errors import InputWarning
from geocache_cvx.common.text import figure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.reformulation import best_auxiliaries
from geocache_cvx.expressions.decomposition import Unfaithful
from geocache_cvx.expressions.problem import Auxiliaries
from geocache_cvx.models.description import Description
from geocache_cvx.models.variables import OwnHit
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import ROUNDING, as_placement, miss_probability
from geocache_cvx.network.feasibility import IN_RANGE, breaches, require_fit
from geocache_cvx.planning.searched import searched_auxiliaries
from geocache_cvx.planning.solve import solve, variant_of
from geocache_cvx.proofs.check import TOLERANCE
from geocache_cvx.solvers.settings import SolverSettings

_OWN_CONSTRAINTS = "the constraints on the terms' own variables"


class Score(NamedTuple):
    """How good a placement is.

    `objective` is None without a variant, or where it has no finite value.
    """

    miss_probability: float
    objective: float | None = None
    broken: tuple[str, ...] = ()
    measures: Mapping[str, float] = {}

    @property
    def hit_probability(self) -> float:
        return 1 - self.miss_probability


class Measure:
    """The judge of placements for one question."""

    def __init__(self, description: Description) -> None:
        self.description = description

    @cached_property
    def variant(self) -> Variant | None:
        return variant_of(self.description, grouping=False) if self.description.is_variant else None

    @property
    def own_hit(self) -> OwnHit | None:
        """What a hit is, if a term has redefined it."""
        return None if self.variant is None else self.variant.extras.hit

    def score(self, b: Array) -> Score:
        if (variant := self.variant) is None:
            return Score(miss_probability(self.description.deployment, b))
        return score_of(variant, b)

    def of_own(self, b: Array) -> Score:
        """`score`, for a user's placement, which may pass any limit."""
        limits = breaches(self.description.deployment, b)
        passed = tuple(name for name, breach in limits.items() if breach > ROUNDING)
        score = self.score(np.clip(b, 0, 1))
        strays = passed[:1] if limits[IN_RANGE] > ROUNDING else ()
        return score._replace(broken=(*strays, *score.broken) if score.broken else passed)

    def loss(self, score: Score) -> float:
        """What ranks placements: the less, the better."""
        if self.variant is None:
            return float(np.nan_to_num(score.miss_probability, nan=np.inf))
        return np.inf if score.objective is None else self.variant.sense * score.objective

    def chosen(self, placement: Any) -> tuple[Array, Score]:
        """The given `placement`, or else the best. One that breaks a constraint is warned of."""
        deployment = self.description.deployment
        b = as_placement(deployment, solve(self.description) if placement is None else placement)
        require_fit(deployment, b)
        if (score := self.score(b)).broken:
            warnings.warn(f"the placement breaks {' and '.join(score.broken)}", InputWarning, 3)
        return b, score


def score_of(variant: Variant, placement: Array) -> Score:
    """With the terms' own variables at their best for that `placement`."""
    problem = variant.problem
    b = placement[variant.scope.rows]
    if (auxiliaries := auxiliaries_at(variant, b)) is None:
        unknown = {each.id: np.full(each.shape, np.nan) for each in problem.auxiliaries}
        return Score(1 - variant.hit_at(b, unknown), None, (_OWN_CONSTRAINTS,))
    values = problem.values(b, auxiliaries)
    loss = values.loss
    objective = variant.sense * loss if np.isfinite(loss) else None
    broken = tuple(values.broken(ROUNDING))
    measures = per_request(variant.measures_at(values), variant.scope.popularity)
    return Score(1 - variant.hit_at(b, auxiliaries), objective, broken, measures)


def per_request(measures: Mapping[str, float | Array], popularity: Array) -> dict[str, float]:
    """Each measure as one number. One with a value for each file gives its mean over requests."""
    asked = popularity > 0
    return {
        name: float(popularity[asked] @ value[asked] if isinstance(value, np.ndarray) else value)
        for name, value in measures.items()
    }


def auxiliaries_at(variant: Variant, b: Array) -> Auxiliaries | None:
    """The best values of the terms' own variables for the rows `b`, if any are allowed."""
    settings = SolverSettings(None, TOLERANCE, None)
    try:
        return best_auxiliaries(variant.problem, b, settings)
    except Unfaithful:  # even with the placement fixed, it is not convex
        return None if variant.is_convex else searched_auxiliaries(variant, b, settings)


def variant_lines(
    objective: float | None, broken: tuple[str, ...], hit_measure: str | None
) -> list[tuple[str, str]]:
    """What a summary says of a placement under a variant."""
    lines = [
        ("a hit is the", hit_measure),
        ("objective", None if objective is None else figure(objective)),
    ]
    return [(name, text) for name, text in (*lines, ("breaks", ", ".join(broken))) if text]
