"""A cheap guess at the answer, by which cones are scaled."""

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.engine.grouped import Guess
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    Shared,
    at,
)
from geocache_cvx.separable.functions import Exp, Shape, Share
from geocache_cvx.separable.separable import Separable

_LEAST_RATIO = 1e-100  # to the top file's value, which keeps its logarithm finite
_NEARLY_ALL = 1 - 1e-9  # of the library: such a cache holds everything
_ROUGHLY = 1e-6  # a guess needs no finer level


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
    return Guess(x, shared, units, shared_units)
