"""Measure how far a placement is from feasible, and bring a solver's answer back."""

import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.network.deployment import ROUNDING, Deployment, storage


def violation(deployment: Deployment, placement: Array) -> float:
    """The worst breach of 0 <= b <= 1 or, as a share of it (if above 1), of a capacity."""
    breaches = [0.0, -placement.min(), placement.max() - 1]
    for tier, used in zip(deployment.tiers, storage(deployment, placement), strict=True):
        if tier.capacity is not None:
            breaches.append((used - tier.capacity) / max(tier.capacity, 1))
    return float(max(breaches))


def require_fit(deployment: Deployment, placement: Array) -> None:
    """Refuse a given placement that overfills a cache by more than rounding."""
    for tier, used in zip(deployment.tiers, storage(deployment, placement), strict=True):
        if tier.capacity is not None and used - tier.capacity > ROUNDING * max(tier.capacity, 1):
            raise InputError(
                f"the placement stores {used:.9g} in tier {tier.name!r}, "
                f"whose capacity is {tier.capacity:g}"
            )


def swept(placement: Array, dust: float) -> Array:
    """`placement` inside [0, 1], without the specks that solvers leave beside 0 and 1."""
    clean = np.clip(placement, 0, 1)
    clean[clean < dust * clean.max(axis=-1, keepdims=True)] = 0
    clean[clean > 1 - dust] = 1
    return clean


def refilled(row: Array, room: Array, total: float) -> Array:
    """`row`, which lies in [0, 1], moved a little so that room @ row = total.

    Files at exactly 0 or 1 stay there unless the rest cannot make up the difference.
    """
    missing = total - room @ row
    for leeway in (row * (1 - row), 1 - row if missing > 0 else row):
        available = room @ leeway
        if abs(missing) <= available:
            break
    return np.clip(row + missing / available * leeway, 0, 1) if available > 0 else row


def kkt_residual(gains: Array, placement: Array, prices: Array) -> float:
    """How far `placement` is from stationary: a stored file gains at least the price, and a file
    with room to grow gains at most that. The worst breach, weighted by the distance to the bound
    and as a share of the tier's price.
    """
    surplus = gains - prices[:, None]
    breach = np.where(surplus > 0, surplus * (1 - placement), -surplus * placement).max(axis=1)
    size = np.where(prices > 0, prices, gains.max(axis=1))
    return float((breach / np.where(size > 0, size, 1)).max())
