"""A cheap guess at the answer, by which files are first grouped and cones are scaled."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.engine.grouped import Guess
from geocache_cvx.proofs.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    Shared,
    at,
    plus,
)
from geocache_cvx.proofs.functions import Exp, Shape, Share, Supplied
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.proofs.separable import Separable

_LEVELS = (0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 1)  # first tangents; most files get little
_BARELY_STORED = 0.01  # the share at which gains are read, since few files get more
_LEAST_RATIO = 1e-100  # to the top file's value, which keeps its logarithm finite
_NEARLY_ALL = 1 - 1e-9  # of the library: such a cache holds everything
_ROUGHLY = 1e-6  # a guess needs no finer level


def gains(problem: Decomposed, even: Array) -> Array:
    """About how much each file gains from being stored more than the `even` share of each tier.

    A curved total that only a constraint uses counts as much as the objective does.
    """
    separable = problem.separable
    tiers = [Coordinate(row) for row in range(len(even))]
    x = np.zeros(len(separable.low))
    x[: len(even)] = np.minimum(even, _BARELY_STORED)
    point = Evaluation(x.tolist(), 0.5 * np.isfinite(separable.shared_low), slice(None))
    priced = problem.coupling.costs[problem.totals]
    unpriced = np.where(priced == 0, separable.signs, 0)
    parts: list[Array] = []
    for prices in (priced, unpriced):
        part: Any = 0.0
        for each in separable.sums:
            if prices[each.row].any():
                slopes = point.gradient(Formula({each.node: 1.0}))
                slope = sum(slopes.get(tier, 0.0) for tier in tiers)
                gain = each.cost(prices, None, separable.files) * -slope
                part = plus(part, np.maximum(gain, 0))
        if isinstance(part, np.ndarray) and part.size > 1 and 0 < part.sum() < np.inf:
            parts.append(np.divide(part, part.sum(), out=part))
    return np.asarray(sum(parts[1:], parts[0])) if parts else np.zeros(separable.files)


def likely_placement(
    problem: Separable, value_per_size: Array, file_sizes: Array, even: Array
) -> Array:
    """Tiers x groups, for groups of those sizes and that `value_per_size`.

    Where only misses count, a file's dose rises with the logarithm of its value. Any other formula
    may be undefined for a file that is not stored, so then every file gets the `even` share.
    """
    spread = np.repeat(even[:, None], len(file_sizes), axis=1)
    curves = all(type(node.function) in (Exp, Shape) for node in problem.applied)
    if not (curves and problem.applied and value_per_size.any()):
        return spread
    empty = Evaluation(
        np.zeros((len(problem.low), 1)), 0 * problem.shared_low.clip(0), np.zeros(1, int)
    )
    steepness = 1.0
    for node in problem.applied:
        slope = sum(np.abs(each) for each in empty.gradient(Formula({node: 1.0})).values())
        steepness = max(
            steepness, float(np.max(slope / np.maximum(empty.of_node(node), ALMOST_ZERO)))
        )
    dose = np.log(np.maximum(value_per_size / value_per_size.max(), _LEAST_RATIO)) / steepness

    def surplus(level: float, share: float) -> float:
        return float(file_sizes @ np.clip(dose - level, 0, 1) - share * file_sizes.sum())

    for row, share in zip(spread, even, strict=True):
        if 0 < share < _NEARLY_ALL:
            level = brentq(surplus, dose.min() - 2, 1, args=(share,), xtol=_ROUGHLY)
            row[:] = np.clip(dose - level, 0, 1)
    return spread


def completed(problem: Separable, placement: Array, members: Integers) -> Guess:
    """`placement` by group, and each other unknown where it balances its first formula."""
    tiers, groups = placement.shape
    x = np.vstack([placement, np.zeros((len(problem.low) - tiers, groups))])
    shared = np.zeros(len(problem.shared_low))
    sizes: dict[Node, float] = {Coordinate(row): 1.0 for row in range(tiers)}
    beside = {id(arg): node.args[0] for node in problem.applied for arg in node.args}
    in_shares = {id(node.args[0]) for node in problem.applied if node.function == Share()}
    for formula in problem.formulas:
        unknown = [
            node for node in formula.terms if not (isinstance(node, Applied) or node in sizes)
        ]
        if not unknown:
            continue
        rest = Formula({n: f for n, f in formula.terms.items() if n not in unknown}, formula.offset)
        point = Evaluation(x, shared, members)
        target = -point.of(rest)
        if not (rest.terms or target.any()):  # such as the scale of a perspective
            target = np.abs(point.of(beside.get(id(formula), rest)))
        for node in unknown:
            factor = at(formula.terms[node], members)
            estimate = np.nan_to_num(target / np.where(factor == 0, np.inf, factor))
            if size := float(np.abs(estimate).mean()):
                sizes[node] = size
            if isinstance(node, Coordinate):
                x[node.index] = np.clip(estimate, problem.low[node.index], problem.high[node.index])
            elif isinstance(node, Shared):
                level = estimate.max() if id(formula) in in_shares else estimate.mean()
                shared[node.index] = max(level, problem.shared_low[node.index])
    for index in np.flatnonzero(np.isinf(problem.high) & (problem.low == 0)).tolist():
        if Coordinate(index) not in sizes:  # it is in its own unit, and may have no value at 0
            x[index] = 1
    units = np.array([sizes.get(Coordinate(index), 1.0) for index in range(len(x))])
    shared_units = np.array([sizes.get(Shared(index), 1.0) for index in range(len(shared))])
    visited = _samples(x, tiers) if has_tangents(problem) else []
    return Guess(x, shared, units, shared_units, visited)


def has_tangents(problem: Separable) -> bool:
    """Whether some function is known only by tangents, so that more of them would help."""
    return any(isinstance(node.function, Supplied) for node in problem.applied)


def _samples(x: Array, tiers: int) -> list[Array]:
    """`x` with every tier at one level; and with each tier alone at it."""
    samples = []
    for level in _LEVELS:
        for stored in np.unique(np.vstack([np.eye(tiers), np.ones(tiers)]) * level, axis=0):
            column = np.append(stored, x[tiers:].mean(axis=1))[:, None]
            samples.append(np.broadcast_to(column, x.shape))
    return samples
