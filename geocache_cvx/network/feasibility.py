"""Measure how far a placement is from feasible, and bring a solver's answer back."""

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.network.deployment import ROUNDING, Deployment, storage

IN_RANGE = "0 <= b <= 1"
_EXACT = 1e-14  # of a total: what rounding leaves of a sum over many files


def breaches(deployment: Deployment, placement: Array) -> dict[str, float]:
    """By how much 0 <= b <= 1 is broken, and each capacity as a share of it.

    A cache without room is measured by the smallest file.
    """
    sizes = deployment.library.sizes
    smallest = 1 if sizes is None else sizes.min()
    found = {IN_RANGE: float(max(0, -placement.min(), placement.max() - 1))}
    for tier, used in zip(deployment.tiers, storage(deployment, placement), strict=True):
        if tier.capacity is not None:
            name = f"the capacity of tier {tier.name!r} ({used:.9g} stored in {tier.capacity:g})"
            found[name] = float((used - tier.capacity) / (tier.capacity or smallest))
    return found


def violation(deployment: Deployment, placement: Array) -> float:
    return max(breaches(deployment, placement).values())


def require_fit(deployment: Deployment, placement: Array) -> None:
    """Refuse a given placement that overfills a cache by more than rounding."""
    for name, breach in breaches(deployment, placement).items():
        if breach > ROUNDING:
            raise InputError(f"the placement breaks {name}")


def cleaned(placement: Array, noise: float) -> Array:
    """`placement` inside [0, 1], without the specks that solvers leave beside 0 and 1."""
    clean = np.clip(placement, 0, 1)
    clean[clean < noise * clean.max(axis=-1, keepdims=True)] = 0
    clean[clean > 1 - noise] = 1
    return clean


def refilled(row: Array, file_sizes: Array, total: float) -> Array:
    """`row`, which lies in [0, 1], moved a little so that file_sizes @ row = total.

    Files at exactly 0 or 1 stay there unless the rest cannot make up the difference.
    """
    missing = total - np.sum(file_sizes * row)  # in pairs, which keeps more digits than a dot
    if abs(missing) <= _EXACT * total:
        return row
    leeway = 1 - row  # worked on in place: fresh memory is the main cost at millions of files
    leeway *= row
    if abs(missing) > (available := file_sizes @ leeway):
        leeway[:] = 1 - row if missing > 0 else row
        available = file_sizes @ leeway
    if available <= 0:
        return row
    leeway *= missing / available
    leeway += row
    return leeway.clip(0, 1, out=leeway)


def refill(row: Array, file_sizes: Array, total: float) -> None:
    """`refilled` in place, which looks only at the stored files if those can hold the total."""
    stored = np.flatnonzero(row != 0)
    if (their_sizes := file_sizes[stored]).sum() >= total:
        row[stored] = refilled(row[stored], their_sizes, total)
    else:
        row[:] = refilled(row, file_sizes, total)


def resplit(b: Array, file_sizes: Array, reach: Array, totals: Array) -> None:
    """Divide each file's reach . b among the rows again, in place, so that they store `totals`.

    With Poisson tiers only that sum counts, and solvers divide it erratically: a file may be stored
    less often than a rarer one. Here each tier in turn serves the files that still need the most.
    """
    stored = np.flatnonzero((needed := reach @ b) > 0)
    needed = needed[stored]
    file_sizes = file_sizes[stored]
    if not len(stored):
        return
    for row in np.flatnonzero(reach):
        tier = (needed, file_sizes, reach[row], totals[row])
        level = 0.0
        if _surplus(0.0, *tier) > 0:
            level = brentq(_surplus, 0, needed.max(), tier, xtol=_EXACT, disp=False)
        share = refilled(np.clip((needed - level) / reach[row], 0, 1), file_sizes, totals[row])
        b[row, stored] = share
        needed -= reach[row] * share


def _surplus(level: float, needed: Array, file_sizes: Array, reach: float, total: float) -> float:
    """How overfull a tier is that supplies all need above `level`."""
    above = needed - level
    return float(file_sizes @ above.clip(0, reach, out=above) / reach - total)


def kkt_residual(gains: Array, placement: Array, prices: Array) -> float:
    """How far `placement` is from stationary: a stored file gains at least the price, and a file
    with room to grow gains at most that. The worst breach, weighted by the distance to the bound
    and as a share of the tier's price.
    """
    surplus = gains - prices[:, None]
    breach = np.where(surplus > 0, surplus * (1 - placement), -surplus * placement).max(axis=1)
    size = np.where(prices > 0, prices, gains.max(axis=1))
    return abs(float((breach / np.where(size > 0, size, 1)).max()))
