"""Weak duality on the coupling: from any multipliers, a constant and a price for each input.

The checker's own graph needs none of this. It serves where that cannot: for atoms that the table
lacks, and for problems that are not convex.
"""

from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.check import EPSILON, VANISHING
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.conic import LARGEST
from geocache_cvx.separable.rounding import DATA_ROUNDING, ROUNDING

_REACH = 64  # an auxiliary unknown is scaled to lie within this of 0, and is charged so far out
_CONSTANT_ROUNDING = 2 * EPSILON  # a constant is only added once


def vanishes(total: Any, magnitude: Any) -> Any:
    """Whether a sum is 0, but for what rounding and correction leave of parts of that size."""
    return np.abs(total) <= VANISHING * magnitude


def prices_of(problem: BlockProblem, duals: Array) -> Array:
    """The reduced costs, with those that vanish at exactly 0."""
    reduced = problem.coupling.reduced_costs(duals)
    return np.where(vanishes(reduced, problem.coupling.magnitudes(duals)), 0.0, reduced)


class Priced(NamedTuple):
    """The loss is at least offset + `constant` + `prices` . u, whose parts have `magnitudes`."""

    constant: float
    prices: Array
    magnitudes: Array


def priced(problem: BlockProblem, duals: Array) -> Priced | None:
    """None if the multipliers prove nothing.

    They are moved into their dual cones. Nothing limits an auxiliary unknown, so its reduced cost
    must then vanish, and what is left of it is charged.
    """
    form = problem.coupling
    if duals.shape != form.rhs.shape or not np.all(np.abs(duals) <= LARGEST):
        return None
    duals = form.in_dual_cones(duals)
    prices = form.reduced_costs(duals)
    magnitudes = form.magnitudes(duals)
    is_forgiven = np.ones(len(prices), bool)
    is_forgiven[problem.shared] = False
    is_forgiven[problem.totals] = prices[problem.totals] * problem.separable.signs < 0
    if not np.all(vanishes(prices, magnitudes), where=is_forgiven):
        return None

    residual = np.sum(np.abs(prices) + EPSILON * magnitudes, where=is_forgiven)
    allowance = _REACH * residual + _CONSTANT_ROUNDING * abs(form.offset)
    allowance += (ROUNDING + DATA_ROUNDING) * (np.abs(form.rhs) @ np.abs(duals))
    constant = float(-form.rhs @ duals - allowance)
    return Priced(constant, np.where(is_forgiven, 0.0, prices), magnitudes)
