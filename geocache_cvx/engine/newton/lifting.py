"""Make the formulas of some files smooth: each function with a kink becomes a *height* above it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Mask
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    applied_in,
    at,
)
from geocache_cvx.separable.functions import (
    WITHOUT_CONES,
    Files,
    Function,
    Norm,
    Perspective,
    PowerOf,
    Tangent,
)
from geocache_cvx.separable.separable import Separable

_ABSENT = -1e90  # an offset below this stands for minus infinity
_LEAST_HEIGHT = 0.1  # of any part of its arguments: how far above them a height starts
_SPARE_CUTS = 3  # beside one on either side of each argument


class Height(NamedTuple):
    """An epigraph variable, in that `row`, which stays above a `function` of `args`.

    Its `local_constraints` keep it there. If those are cuts, `points` has where each was taken.
    """

    row: int
    function: Function
    args: tuple[Formula, ...]
    local_constraints: range
    points: Array | None = None


class Lifted:
    """The formulas of a `separable` part, for some of its `files`, from the start `x` and `shared`.

    `inequalities` are at most 0, and `equalities` are 0. The first inequalities are the `limits` of
    the coordinates. Where a local constraint does not apply, it reads -1 <= 0 or 0 = 0.
    """

    def __init__(self, separable: Separable, files: Files, x: Array, shared: Array) -> None:
        self.count = x.shape[1]
        self.is_convex = separable.is_convex
        self.x = list(x)
        self.heights: dict[Applied, Height] = {}
        self.inequalities: list[Formula] = []
        self.equalities: list[Formula] = []
        self.places: list[int] = []  # of each local constraint, in one of those two lists
        self._files = files
        self._shared = shared
        self._nodes: dict[Node, Node] = {}

        for index, (low, high) in enumerate(zip(separable.low, separable.high, strict=True)):
            above_low = Formula({Coordinate(index): -1.0}, float(low))
            below_high = Formula({Coordinate(index): 1.0}, -float(high))
            if low == high:
                self.equalities.append(below_high)
            else:
                limits = (above_low, below_high)
                self.inequalities += [each for each in limits if np.isfinite(each.offset)]
        self.limits = len(self.inequalities)
        for local in separable.local_constraints:
            excess = self.formula(local.excess)
            listed = self.equalities if local.equality else self.inequalities
            self.places.append(len(listed))
            applies = True if local.files is None else local.files[files]
            listed.append(_only_where(excess, applies, 0.0 if local.equality else -1.0))
        self.summed = {each.node: self._node(each.node) for each in separable.sums}
        local_constraints = (*self.inequalities, *self.equalities)
        self._roots = [
            *self.summed.values(),
            *(node for local in local_constraints for node in local.terms),
        ]
        self.applied = list(applied_in(self._roots))

    def formula(self, formula: Formula) -> Formula:
        terms = {
            self._node(node): at(factor, self._files) for node, factor in formula.terms.items()
        }
        return Formula(terms, at(formula.offset, self._files))

    def take_cuts(self, height: Height, points: Array) -> None:
        """Make the cuts of `height` the tangents at `points`: cuts x arguments x files."""
        assert height.points is not None
        height.points[:] = points
        for local, point in zip(height.local_constraints, points, strict=True):
            value, slopes = height.function.tangent(list(point), slice(None))
            self.inequalities[local] = self._cut(
                height, value - np.sum(slopes * point, axis=0), slopes
            )

    def replace_cuts(self, height: Height, where: Mask, point: Array, tangent: Tangent) -> None:
        """With the `tangent` at `point`, at those cuts x files."""
        assert height.points is not None
        value, slopes = tangent
        new = self._cut(height, value - np.sum(slopes * point, axis=0), slopes)
        for local, points, files in zip(
            height.local_constraints, height.points, where, strict=True
        ):
            old = self.inequalities[local]
            terms = {node: np.where(files, own, old.terms[node]) for node, own in new.terms.items()}
            self.inequalities[local] = Formula(terms, np.where(files, new.offset, old.offset))
            points[:, files] = point[:, files]

    def _cut(self, height: Height, intercept: Array, slopes: Sequence[Array]) -> Formula:
        local = Formula({Coordinate(height.row): -1.0}, intercept)
        for arg, slope in zip(height.args, slopes, strict=True):
            local += arg * slope
        return local

    def _node(self, node: Node) -> Node:
        if isinstance(node, Applied) and node not in self._nodes:
            function = node.function.take(self._files)
            args = tuple(map(self.formula, node.args))
            if function.has_kink:
                self.heights[node] = self._height(function, args)
                self._nodes[node] = Coordinate(self.heights[node].row)
            else:
                self._nodes[node] = Applied(function, args)
        return self._nodes.get(node, node)

    def _height(self, function: Function, args: tuple[Formula, ...]) -> Height:
        point = Evaluation(self.x, self._shared, slice(None))
        values = np.array([np.broadcast_to(point.of(arg), self.count) for arg in args])
        value = function.tangent(list(values), slice(None))[0]
        size = np.abs(
            value if isinstance(function, WITHOUT_CONES) else values[values > _ABSENT]
        ).mean()
        if not isinstance(function, WITHOUT_CONES):  # the arguments' parts may cancel at the start
            parts = (own * point.of_node(node) for arg in args for node, own in arg.terms.items())
            size = max(size, *(_LEAST_HEIGHT * np.abs(part).mean() for part in parts))
        index = len(self.x)
        self.x.append(value + (size or 1.0))
        own = Formula({Coordinate(index): 1.0})
        first = len(self.inequalities)

        if isinstance(function, WITHOUT_CONES):
            cuts = 2 * len(args) + _SPARE_CUTS
            self.inequalities += [Formula()] * cuts
            points = np.repeat(values[None], cuts, axis=0)
            height = Height(index, function, args, range(first, first + cuts), points)
            self.take_cuts(height, points)
            return height
        if isinstance(function, Norm):  # the barriers of these two add up to that of its cone
            squares = (Applied(Perspective(PowerOf(2, even=True)), (arg, own)) for arg in args)
            self.inequalities += [Formula(dict.fromkeys(squares, 1.0)) - own, -own]
        else:
            self.inequalities += [_only_where(arg - own, True, -1.0) for arg in args]
        return Height(index, function, args, range(first, len(self.inequalities)))


def plane_of(height: Height, point: Evaluation, multipliers: Array) -> Array:
    """As `Responses.planes` has it, from the `multipliers` of all inequalities."""
    weights = multipliers[height.local_constraints] + ALMOST_ZERO
    if height.points is not None:
        return np.concatenate([weights[:, None], height.points], axis=1)
    if isinstance(height.function, Norm):
        length = point.x[height.row]
        slopes = [2 * weights[0] * point.of(arg) / length for arg in height.args]
        squares = sum(np.square(point.of(arg) / length) for arg in height.args)
        return np.asarray(np.array(slopes) / (weights[0] * (1 + squares) + weights[1]))
    weights *= [np.broadcast_to(arg.offset, weights.shape[1]) > _ABSENT for arg in height.args]
    return np.asarray(weights / weights.sum(axis=0))


def _only_where(excess: Formula, applies: Mask | bool, otherwise: float) -> Formula:
    mask: Any = applies & (np.asarray(excess.offset) > _ABSENT)
    if np.all(mask):
        return excess
    terms = {node: factor * mask for node, factor in excess.terms.items()}
    return Formula(terms, np.where(mask, excess.offset, otherwise))
