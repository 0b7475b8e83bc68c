"""Fairness among files, and promises about them."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.models.variables import Variables
from geocache_cvx.terms.base import Files, Impartial, Objective, OnFiles, asked, sizes


@dataclass(frozen=True)
class AlphaFair(Impartial, Objective):
    """Maximise sum_j a_j hit_j ** (1 - alpha) / (1 - alpha), or sum_j a_j log hit_j at alpha = 1.

    alpha = 0 is the paper's problem; a larger one does more for the rare files.

    Parameters
    ----------
    alpha : float
        From 0 to 100.
    """

    kind: ClassVar[str] = "alpha-fair"
    alpha: float

    def __call__(self, m: Variables) -> cp.Maximize:
        alpha = checks.number("alpha", self.alpha, most=100)
        popularity, hit = asked(m, m.hit)
        if alpha == 1:
            return cp.Maximize(popularity @ cp.log(hit))
        unit = _even_hit(m) if alpha > 1 else 1.0  # a high power of anything else is out of range
        power = cp.power(hit / unit, 1 - alpha, approx=False)
        factor = unit ** (1 - alpha) / (1 - alpha)
        if abs(alpha - 1) > 0.1:
            return cp.Maximize(popularity @ power * factor)
        # Near 1 nearly all of the sum is a constant. Set apart, it cannot loosen the tolerance.
        if abs(alpha - 1) < 1e-8:  # where rounding would swamp the rest
            return cp.Maximize(popularity @ cp.log(hit) + 1 / (1 - alpha))
        return cp.Maximize(popularity @ (power - 1) * factor + factor)


def _even_hit(m: Variables) -> float:
    """Every file's hit probability if each cache is shared evenly."""
    room = [np.inf if tier.capacity is None else tier.capacity for tier in m.deployment.tiers]
    even = np.minimum(np.array(room) / sizes(m).sum(), 1)[:, None]
    return max(1 - float(m.deployment.law.miss(even)[0]), 1e-3)


@dataclass(frozen=True)
class MaxMin(OnFiles, Objective):
    """Maximise min_j hit_j, over `files` or over all of them.

    Parameters
    ----------
    files : list of int or str, optional
        By default, all files.
    """

    kind: ClassVar[str] = "max-min"
    files: Files | None = None

    def __call__(self, m: Variables) -> cp.Maximize:
        files = None if self.files is None else self.positions(m.deployment)
        return cp.Maximize(1 - cp.max(m.miss_of(files)))


@dataclass(frozen=True)
class HitFloor(OnFiles):
    """Each of `files` is found with at least `probability`: miss_j <= 1 - probability.

    Parameters
    ----------
    files : list of int or str
        Files, by position from 0 or by name.
    probability : float
        From 0 to 1.
    """

    kind: ClassVar[str] = "hit-floor"
    files: Files
    probability: float

    def __call__(self, m: Variables) -> cp.Constraint:
        floor = checks.number("probability", self.probability, most=1)
        return m.miss_of(self.positions(m.deployment)) <= 1 - floor


@dataclass(frozen=True)
class HitTarget(Impartial):
    """The hit probability is at least `probability`: sum_j a_j miss_j <= 1 - probability.

    Parameters
    ----------
    probability : float
        From 0 to 1.
    """

    kind: ClassVar[str] = "hit-target"
    probability: float

    def __call__(self, m: Variables) -> cp.Constraint:
        return m.total_miss <= 1 - checks.number("probability", self.probability, most=1)


@dataclass(frozen=True)
class Pinned(OnFiles):
    """Every station of `tier` stores `files`: b_lj >= 1.

    Parameters
    ----------
    tier : int or str
        A tier, by its position from 0 or its name.
    files : list of int or str
        Files, by position from 0 or by name.
    """

    kind: ClassVar[str] = "pinned"
    tier: int | str
    files: Files

    def __call__(self, m: Variables) -> cp.Constraint:
        return m.placement[m.tier(self.tier), self.positions(m.deployment)] >= 1


@dataclass(frozen=True)
class Barred(OnFiles):
    """No station of `tier` stores `files`: b_lj <= 0.

    Parameters
    ----------
    tier : int or str
        A tier, by its position from 0 or its name.
    files : list of int or str
        Files, by position from 0 or by name.
    """

    kind: ClassVar[str] = "barred"
    tier: int | str
    files: Files

    def __call__(self, m: Variables) -> cp.Constraint:
        return m.placement[m.tier(self.tier), self.positions(m.deployment)] <= 0
