"""Problem 4: the best placement of one tier, the others fixed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Value
from geocache_cvx.network.curves import Curve, Exponential, Power
from geocache_cvx.network.deployment import (
    Deployment,
    as_placement,
    miss_probability,
    slots,
    tier_curve,
)
from geocache_cvx.oracles import water_filling


@dataclass(frozen=True, eq=False)
class TierOptimum(Value):
    """The optimum of Problem 4.

    Attributes
    ----------
    placement : array
        Every tier, with the chosen row replaced.
    miss_probability : float
        The chance that a request is not served from a cache.
    multiplier : (float, float)
        The range of right prices: one point, unless no file is stored with a probability strictly
        between 0 and 1. Its low end is the gain per extra slot.
    """

    placement: Array
    miss_probability: float
    multiplier: tuple[float, float]

    @property
    def hit_probability(self) -> float:
        return 1 - self.miss_probability


def theorem3(deployment: Deployment, tier: int | str, placement: ArrayLike) -> TierOptimum:
    """Any law: b_j makes file j's marginal gain equal to the multiplier, within [0, 1].

    Parameters
    ----------
    deployment : Deployment
        The network.
    tier : int or str
        A tier, by its position from 0 or its name.
    placement : placement
        The rows of the other tiers. That of `tier` is ignored.

    Returns
    -------
    TierOptimum
    """
    return best_row(deployment, tier, placement, how=water_filling.by_search)


def theorem4(deployment: Deployment, tier: int | str, placement: ArrayLike) -> TierOptimum:
    """A Poisson tier: b_j = clip(log(a_j q_j t / nu) / t, 0, 1).

    q_j is the chance that the other tiers miss file j, so files rank by a_j q_j and not by a_j.

    Parameters
    ----------
    deployment : Deployment
        The network.
    tier : int or str
        A tier, by its position from 0 or its name.
    placement : placement
        The rows of the other tiers. That of `tier` is ignored.

    Returns
    -------
    TierOptimum
    """
    return best_row(deployment, tier, placement, needs=(Exponential, "Theorem 4", "a Poisson tier"))


def theorem5(deployment: Deployment, placement: ArrayLike) -> TierOptimum:
    """The first tier of M-or-None: Theorem 4 with q_j = (sum_l s_l (1 - b_lj)) ** M.

    Parameters
    ----------
    deployment : Deployment
        The network.
    placement : placement
        The rows of the helper tiers. The first is ignored.

    Returns
    -------
    TierOptimum
    """
    return best_row(deployment, 0, placement, needs=(Exponential, "Theorem 5", "a Poisson tier"))


def theorem6(deployment: Deployment, tier: int | str, placement: ArrayLike) -> TierOptimum:
    """A helper tier of M-or-None, where each file's miss is one power with a closed inverse:

    a_j (exp(-t b_1j) - exp(-t)) M s_l (sum_k s_k (1 - b_kj)) ** (M - 1) = nu.

    Parameters
    ----------
    deployment : Deployment
        The network.
    tier : int or str
        A tier, by its position from 0 or its name.
    placement : placement
        The rows of the other tiers. That of `tier` is ignored.

    Returns
    -------
    TierOptimum
    """
    return best_row(deployment, tier, placement, needs=(Power, "Theorem 6", "a helper tier"))


def best_row(
    deployment: Deployment,
    tier: int | str,
    placement: ArrayLike,
    *,
    how: water_filling.Filler | None = None,
    needs: tuple[type[Curve], str, str] = (Curve, "", ""),
) -> TierOptimum:
    """By default, the most explicit theorem that applies."""
    best = as_placement(deployment, placement)
    row = deployment.tier(tier)
    curve = tier_curve(deployment, row, best)
    form, theorem, subject = needs
    if not isinstance(curve, form):
        name = deployment.tiers[row].name
        raise InputError(f"{theorem} is about {subject}, which {name!r} is not; use theorem3")
    best[row] = water_filling.fill(curve, slots(deployment)[row], np.ones(len(curve)), how)
    return TierOptimum(best, miss_probability(deployment, best), price_range(curve, best[row]))


def price_range(curve: Curve, row: Array) -> tuple[float, float]:
    """What one more slot would gain, and what one fewer would lose, at the margin."""
    gains = curve.gain(row)
    low = float(gains[row < 1 - 1e-12].max(initial=0))
    return low, max(low, float(gains[row > 1e-12].min(initial=np.inf)))
