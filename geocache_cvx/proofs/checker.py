"""The checker: from any multipliers and any cuts, a true lower bound on a convex problem, or none.

1. The multipliers are moved into their dual cones. By weak duality the loss is then at least a
   constant, plus each unknown times its reduced cost.
2. The reduced costs of the totals are prices, which split the problem by file. Those of the
   auxiliary unknowns must vanish, since nothing limits those.
3. What a file pays lies above each of its tangent planes, or *cuts*, and so above any mix of them.
4. Each mix is minimised over the true box. A slope towards a side without a limit must vanish.
5. The parts are summed, less an allowance for rounding.

Nothing here searches. Poor multipliers or cuts give a weak bound, or -inf.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.conic import LARGEST
from geocache_cvx.proofs.formulas import (
    Coordinate,
    Data,
    Evaluation,
    Formula,
    Node,
    Shared,
    at,
    plus,
    times,
)
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.proofs.separable import Separable

# A sum vanishes if it is at most this share of its parts' sizes. That test has no units, and the
# bound is exact for data within this share of the user's.
VANISHING = 1e-9
ROUNDING = 64 * float(np.finfo(float).eps)  # of the summed sizes of the parts of a result
_CONSTANT_ROUNDING = 2 * float(np.finfo(float).eps)  # a constant is only added once


class Cut(NamedTuple):
    """A tangent plane for each file of a block, at coordinates `x` and the `shared` unknowns.

    It is a tangent of the file's cost plus its rules times their `multipliers` (rules x files).
    `weights` is its share in each file's mix.
    """

    weights: Array
    x: Array
    shared: Array
    multipliers: Array


Block = Sequence[Cut]  # for some files in a row; the blocks follow each other through the library


class _NoBound(Exception):
    """The evidence proves nothing."""

    pass


def lower_bound(problem: Decomposed, duals: Array, blocks: Sequence[Block]) -> float:
    """A number that no feasible point's loss is below. It is -inf if the evidence shows none."""
    try:
        with np.errstate(all="ignore"):
            lower = _lower_bound(problem, duals, blocks)
    except _NoBound:
        return -np.inf
    return lower if np.isfinite(lower) else -np.inf


def vanishes(total: Any, magnitude: Any) -> Any:
    """Whether a sum is 0, but for what rounding and correction leave of parts of that size."""
    return np.abs(total) <= VANISHING * magnitude


def prices_of(problem: Decomposed, duals: Array) -> Array:
    """The reduced costs, with those that vanish at exactly 0."""
    reduced = problem.coupling.reduced_costs(duals)
    return np.where(vanishes(reduced, problem.coupling.magnitudes(duals)), 0.0, reduced)


class Priced(NamedTuple):
    """The loss is at least offset + `constant` + `prices` . u, whose parts have `magnitudes`."""

    constant: float
    prices: Array
    magnitudes: Array


def priced(problem: Decomposed, duals: Array) -> Priced | None:
    """Steps 1 and 2, which need no convex files. None if the multipliers prove nothing."""
    form = problem.coupling
    if duals.shape != form.sides.shape or not np.all(np.abs(duals) <= LARGEST):
        return None
    duals = form.in_dual_cones(duals)
    prices = prices_of(problem, duals)
    magnitudes = form.magnitudes(duals)
    if np.delete(prices, problem.inputs).any():
        return None

    total = _Accumulator()
    total.add(-form.sides * duals)
    # Taking a reduced cost for 0 changes the data a little, and huge multipliers magnify that.
    dropped = np.abs(form.reduced_costs(duals) - prices)
    change = np.max(dropped / magnitudes, where=dropped > 0, initial=0)
    allowance = (2 * change + ROUNDING) * total.magnitude + _CONSTANT_ROUNDING * abs(form.offset)
    return Priced(float(total.value - allowance), prices, magnitudes)


def _lower_bound(problem: Decomposed, duals: Array, blocks: Sequence[Block]) -> float:
    separable = problem.separable
    if (coupling := priced(problem, duals)) is None:
        raise _NoBound
    constant, prices, magnitudes = coupling

    total = _Accumulator()
    shared_slopes = [_Entrywise(prices[column], magnitudes[column]) for column in problem.shared]
    cost = separable.cost(prices[problem.totals])
    first = 0
    for cuts in blocks:
        files = slice(first, first + (len(cuts[0].weights) if cuts else 0))
        first = files.stop
        if not cuts or first > separable.files:
            raise _NoBound
        plane = _mixed(separable, cost, cuts, files)
        total.include(plane.intercept)
        for index, limits in enumerate(zip(separable.low, separable.high, strict=True)):
            _add_least(total, plane.slope(Coordinate(index)), *limits, [c.x[index] for c in cuts])
        for index, slope in enumerate(shared_slopes):
            in_block = plane.slope(Shared(index))
            slope.add(np.sum(in_block.value), np.sum(in_block.magnitude))
    if first < separable.files:
        raise _NoBound
    for index, (slope, low) in enumerate(zip(shared_slopes, separable.shared_low, strict=True)):
        _add_least(total, slope, low, np.inf, [cut.shared[index] for cut in blocks[0]])

    return float(problem.coupling.offset + (constant + total.value - ROUNDING * total.magnitude))


class _Accumulator:
    """One number, with the summed sizes of the parts that it was added up from."""

    def __init__(self) -> None:
        self.value = 0.0
        self.magnitude = 0.0

    def add(self, parts: Any) -> None:
        self.value += np.sum(parts)
        self.magnitude += np.sum(np.abs(parts))

    def include(self, other: "_Accumulator") -> None:
        self.value += other.value
        self.magnitude += other.magnitude


class _Entrywise:
    """A number for each file, with the summed sizes of its parts."""

    def __init__(self, value: Any = 0.0, magnitude: Any = 0.0) -> None:
        self.value = value
        self.magnitude = magnitude

    def add(self, value: Any, magnitude: Any) -> None:
        self.value = plus(self.value, value)
        self.magnitude = plus(self.magnitude, magnitude)


class _Plane:
    """A plane for each file of a block: slopes . (x, shared), and the sum of their intercepts."""

    def __init__(self) -> None:
        self.intercept = _Accumulator()
        self._slopes: dict[Node, _Entrywise] = {}

    def slope(self, unknown: Node) -> _Entrywise:
        return self._slopes.setdefault(unknown, _Entrywise())

    def add_cut(
        self, problem: Separable, point: Evaluation, parts: list[tuple[Any, Formula]]
    ) -> None:
        """Add the tangent at `point` of the sum of factor * formula over `parts`.

        From the outside in, each function is replaced by its own tangent. That lowers the sum
        everywhere, provided that a convex function has a factor >= 0 and a concave one <= 0.
        """
        factors: dict[Node, Data] = {}

        def expand(factor: Array, formula: Formula) -> None:
            self.intercept.add(times(factor, at(formula.offset, point.files)))
            for node, own in formula.terms.items():
                share = times(factor, at(own, point.files))
                if isinstance(node, Coordinate | Shared):
                    self.slope(node).add(share, np.abs(share))
                else:
                    factors[node] = plus(factors.get(node, 0.0), share)

        for factor, formula in parts:
            expand(factor, formula)
        for node in reversed(problem.applied):
            factor = factors.pop(node, 0.0)
            if not np.any(factor):
                continue
            if np.any(factor < 0 if node.function.is_convex else factor > 0):
                raise _NoBound
            value, slopes = point.tangent(node)
            self.intercept.add(factor * value)
            for arg, slope, arg_value in zip(node.args, slopes, point.arguments(node), strict=True):
                carried = factor * slope
                self.intercept.add(-carried * arg_value)
                expand(carried, arg)


def _mixed(problem: Separable, cost: Formula, cuts: Block, files: slice) -> _Plane:
    """A plane below each file's cost, wherever the file keeps its rules."""
    count = files.stop - files.start
    if any(np.shape(cut.weights) != (count,) for cut in cuts):
        raise _NoBound
    weights = np.maximum([cut.weights for cut in cuts], 0.0)
    weights /= weights.sum(axis=0)

    plane = _Plane()
    for cut, weight in zip(cuts, weights, strict=True):
        shapes = cut.x.shape, cut.shared.shape, cut.multipliers.shape
        wanted = (len(problem.low), count), problem.shared_low.shape, (len(problem.rules), count)
        if shapes != wanted:
            raise _NoBound
        # A law's curve and a user's function are only known to be convex inside the box.
        x = np.clip(cut.x, problem.low[:, None], problem.high[:, None])
        parts = [(weight, cost)]
        for rule, multiplier in zip(problem.rules, cut.multipliers, strict=True):
            if not rule.equality:
                multiplier = np.maximum(multiplier, 0)
            if rule.files is not None:
                multiplier = multiplier * rule.files[files]
            parts.append((weight * multiplier, rule.excess))
        plane.add_cut(problem, Evaluation(x, cut.shared, files), parts)
    return plane


def _add_least(
    total: _Accumulator, slope: _Entrywise, low: float, high: float, near: list[Any]
) -> None:
    """Add the least of slope * u, over low <= u <= high.

    A slope that vanishes is still charged as far out as the points `near` which cuts were taken.
    """
    falling, rising = np.minimum(slope.value, 0), np.maximum(slope.value, 0)
    for towards, limit in ((falling, high), (rising, low)):
        if np.isinf(limit):
            if not np.all(vanishes(towards, slope.magnitude)):
                raise _NoBound
            total.add(-np.abs(towards) * np.abs(near).max(axis=0))
        elif limit != 0:
            total.add(towards * limit)
            total.magnitude += np.sum(slope.magnitude) * abs(limit)
