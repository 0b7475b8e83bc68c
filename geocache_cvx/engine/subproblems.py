"""What one file has to decide at given prices, in parts that do not meet.

Most formulas see a file's placement only through one weighted sum of it, its *dose*: the intensity
of Poisson tiers, say. A dose is bought from the cheapest tier first, and the search then has one
dimension, or none at all for a plain exponential.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cutting_planes import Minimum, SearchPlan, minimise
from geocache_cvx.engine.dose import DoseLimit, Supply, best_dose
from geocache_cvx.proofs.formulas import (
    Applied,
    Coordinate,
    Data,
    Evaluation,
    Formula,
    Node,
    Shared,
    at,
)
from geocache_cvx.proofs.functions import Exp, Files
from geocache_cvx.proofs.separable import Rule, Separable

_MOST_PARTS = 3  # the checker gets a cut for every combination of the parts' own cuts
_CORNER = 1e-4  # a point this near to a corner of its box is in it
_PENALTY = 1e3  # how much steeper than the cost a broken rule is made
_FIRST_DOSE_STEP = 0.1  # of the dose at the start, which is usually near
_FIRST_STEP = 0.03  # of a coordinate's unit
_PARALLEL = 1e-13  # factors that are in proportion but for this rounding weigh the same dose
_FLAT = 1e-150  # the slope of a rule that no coordinate moves


class Accuracy(NamedTuple):
    """How finely to search, and until when.

    `units` is each coordinate's usual size. `size` and `precision` are of one file's cost.
    """

    units: Array
    size: float
    precision: float
    deadline: float


class PartCut(NamedTuple):
    """A cut of one subproblem, at `x`, with a row of `multipliers` for each of its rules."""

    weights: Array
    x: Array
    shared_slopes: Array
    multipliers: Array


class Solved(NamedTuple):
    """The best `x` of some files, an estimate from below of what they pay, and the `cuts`."""

    x: Array
    least: Array
    cuts: list[PartCut]


def subproblems_of(problem: Separable) -> list["Subproblem"]:
    """The sets of coordinates that no formula or rule ties to each other."""
    used: dict[Node, frozenset[int]] = {}

    def coordinates_in(*formulas: Formula) -> frozenset[int]:
        nodes = [node for formula in formulas for node in formula.terms]
        direct = frozenset(node.index for node in nodes if isinstance(node, Coordinate))
        return direct.union(*(used.get(node, ()) for node in nodes))

    for node in problem.applied:
        used[node] = coordinates_in(*node.args)
    in_rules = [coordinates_in(rule.excess) for rule in problem.rules]
    parts: list[frozenset[int]] = []
    for tie in filter(None, [*used.values(), *in_rules]):
        touched = [part for part in parts if part & tie]
        parts = [part for part in parts if not part & tie]
        parts.append(tie.union(*touched))
    every = frozenset(range(len(problem.low)))
    linear = every.difference(*parts)
    boxed = frozenset(
        index for index in linear if np.isfinite(problem.high[index] - problem.low[index])
    )
    parts += filter(None, [boxed, linear - boxed])
    if len(parts) > _MOST_PARTS:
        parts = [*parts[: _MOST_PARTS - 1], frozenset().union(*parts[_MOST_PARTS - 1 :])]

    def whole(part: frozenset[int], *, is_first: bool) -> Subproblem:
        """Whatever has no coordinates, but only shared unknowns, goes with the first part."""
        nodes = [node for node, own in used.items() if own & part or (is_first and not own)]
        rules = [row for row, own in enumerate(in_rules) if own & part or (is_first and not own)]
        return Subproblem(problem, sorted(part), nodes, rules, is_first)

    together = whole(every, is_first=True)
    if len(parts) == 1 or together.reach is not None:
        return [together]
    return [whole(part, is_first=not number) for number, part in enumerate(parts)]


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A part of a file's problem: some `coordinates`, the functions `applied`, and the `rules`."""

    problem: Separable
    coordinates: list[int]
    applied: list[Any]
    rules: list[int]
    has_shared_costs: bool

    @property
    def dimensions(self) -> int:
        """Of the search."""
        if self._has_closed_form:
            return 0
        return len(self.coordinates) if self.reach is None else 1

    @cached_property
    def reach(self) -> Array | None:
        """The weights of the dose, which sum to 1; or None if the formulas need more than that."""
        low, high = self.problem.low[self.coordinates], self.problem.high[self.coordinates]
        if (low != 0).any() or (high != 1).any():
            return None
        reach = None
        arguments = [arg for node in self.applied for arg in node.args]
        for formula in (*arguments, *(rule.excess for rule in self._rules)):
            factors = self._linear_part(formula, slice(None))
            if not factors.any():
                continue
            if reach is None:
                reach = np.abs(factors[:, np.abs(factors).sum(axis=0).argmax()])
                reach /= reach.sum()
            if not np.allclose(factors, reach[:, None] * factors.sum(axis=0), _PARALLEL, 0):
                return None
        return np.full(len(low), 1 / len(low)) if reach is None else reach

    def solved(
        self,
        cost: Formula,
        shared: Array,
        start: Array,
        label: Integers,
        block: slice,
        effort: Accuracy,
    ) -> Solved:
        """For the files of a `block`, searching from the columns `label` of `start`."""
        cost = Formula({node: each for node, each in cost.terms.items() if self._owns(node)})
        if self._has_closed_form and (found := self._in_closed_form(cost, shared, block)):
            return found
        start = start[np.array(self.coordinates)[:, None], label]
        search = self._by_coordinates if self.reach is None else self._by_dose
        x, minimum = search(cost, shared, start, block, effort)
        cuts = []
        for cut in minimum.cuts[minimum.cuts[:, 0].any(axis=1)]:
            ends = np.cumsum([1, len(minimum.x), len(shared)])
            weights, point, slopes, multipliers = np.split(cut, ends)
            cuts.append(PartCut(weights[0], np.broadcast_to(point, x.shape), slopes, multipliers))
        return Solved(x, minimum.lower, cuts)

    @property
    def _rules(self) -> list[Rule]:
        return [self.problem.rules[row] for row in self.rules]

    def _owns(self, node: Node) -> bool:
        if isinstance(node, Coordinate):
            return node.index in self.coordinates
        return self.has_shared_costs if isinstance(node, Shared) else node in self.applied

    def _linear_part(self, formula: Formula, files: Files) -> Array:
        """The factors of the coordinates: coordinates x files, or one column for all."""
        factors = [formula.terms.get(Coordinate(index), 0.0) for index in self.coordinates]
        return np.array(np.broadcast_arrays(*(np.atleast_1d(at(each, files)) for each in factors)))

    @cached_property
    def _has_closed_form(self) -> bool:
        """Whether there is at most one plain exponential, and each rule only limits the dose."""
        if self.reach is None or any(isinstance(each.node, Shared) for each in self.problem.sums):
            return False
        if not self.applied:
            return not self.rules
        node, *others = self.applied
        if others or node.function != Exp():
            return False
        (exponent,) = node.args
        is_plain = all(isinstance(data, float) and data <= 0 for data in exponent.data())
        is_plain &= all(isinstance(each, Coordinate) for each in exponent.terms)
        kinds = ({type(each) for each in rule.excess.terms} for rule in self._rules)
        are_limits = not any({Applied, Coordinate} <= each for each in kinds)
        has_equality = any(rule.equality for rule in self._rules)
        return is_plain and are_limits and not has_equality

    def _in_closed_form(self, cost: Formula, shared: Array, block: slice) -> Solved | None:
        files = block.stop - block.start
        storage_costs = self._linear_part(cost, block)
        if self.applied:
            (node,) = self.applied
            weight = at(cost.terms.get(node, 0.0), block) * np.exp(node.args[0].offset)
            rates = -self._linear_part(node.args[0], block)[:, 0]
            limits = [self._limit(rule, rates.sum(), shared, block) for rule in self._rules]
            if (found := best_dose(weight, rates, storage_costs, limits, files)) is None:
                return None
            x, least, multipliers = found
        else:
            x = np.broadcast_to(storage_costs < 0, (len(storage_costs), files)).astype(float)
            least = np.minimum(storage_costs, 0).sum(axis=0)
            multipliers = np.zeros((0, files))
        slopes = np.zeros((len(shared), files))
        for rule, multiplier in zip(self._rules, multipliers, strict=True):
            for index in range(len(shared)):
                slopes[index] += multiplier * at(rule.excess.terms.get(Shared(index), 0.0), block)
        return Solved(x, least, [PartCut(np.broadcast_to(1.0, files), x, slopes, multipliers)])

    def _limit(self, rule: Rule, most_dose: float, shared: Array, block: slice) -> DoseLimit:
        (node,) = self.applied
        terms = rule.excess.terms
        fixed: dict[Node, Data] = {each: terms[each] for each in terms if isinstance(each, Shared)}
        rest = Evaluation([], shared, block).of(Formula(fixed, rule.excess.offset))
        if node in terms:
            factor = at(terms[node], block) * np.exp(node.args[0].offset)
        else:
            factor = self._linear_part(rule.excess, block).sum(axis=0) / most_dose
        applies = np.ones(1, bool) if rule.files is None else rule.files[block]
        return DoseLimit.of(factor, rest, applies, on_miss=node in terms)

    def _by_dose(
        self, cost: Formula, shared: Array, start: Array, block: slice, effort: Accuracy
    ) -> tuple[Array, Minimum]:
        """Any placement of a dose has the same tangent, such as the one with it in every tier."""
        assert self.reach is not None
        supply = Supply.of(self.reach, self._linear_part(cost, block))
        terms = cost.terms.items()
        curved = Formula({node: each for node, each in terms if not isinstance(node, Coordinate)})
        carrier = int(self.reach.argmax())  # the slope along any one tier gives that along the dose
        along = {self.coordinates[carrier]: 1 / float(self.reach[carrier])}

        def probe(dose: Array, which: Integers) -> tuple[Array, Array]:
            point = Evaluation([dose[0]] * len(effort.units), shared, block.start + which)
            value, gradient = self._tangent(point, curved, along, len(which))
            storage_cost, price = supply.cost(dose[0], which)
            gradient[0] += price
            is_cornered = np.abs(dose[0] - 0.5) >= 0.5 - _CORNER
            return self._with_rules(
                point, value + storage_cost, gradient, along, is_cornered, effort
            )

        search = SearchPlan(
            np.zeros(1), np.ones(1), _FIRST_DOSE_STEP, effort.precision, effort.deadline
        )
        found = minimise(probe, (self.reach @ start)[None], search)
        return supply.placement(found.x), found

    def _by_coordinates(
        self, cost: Formula, shared: Array, start: Array, block: slice, effort: Accuracy
    ) -> tuple[Array, Minimum]:
        units = effort.units[self.coordinates]
        along = dict(zip(self.coordinates, units.tolist(), strict=True))
        low = self.problem.low[self.coordinates] / units
        high = self.problem.high[self.coordinates] / units

        def probe(scaled: Array, which: Integers) -> tuple[Array, Array]:
            x: list[Any] = [0.0] * len(effort.units)
            for index, row in zip(self.coordinates, scaled * units[:, None], strict=True):
                x[index] = row
            point = Evaluation(x, shared, block.start + which)
            value, gradient = self._tangent(point, cost, along, len(which))
            is_cornered = (np.minimum(scaled.T - low, high - scaled.T) <= _CORNER).all(axis=1)
            return self._with_rules(point, value, gradient, along, is_cornered, effort)

        search = SearchPlan(low, high, _FIRST_STEP, effort.precision, effort.deadline)
        found = minimise(probe, start / units[:, None], search)
        found.cuts[:, 1 : 1 + len(units)] *= units[:, None]
        return found.x * units[:, None], found

    def _tangent(
        self, point: Evaluation, formula: Formula, along: dict[int, float], count: int
    ) -> tuple[Array, Array]:
        """The gradient has a row for each of `along`, each shared unknown, and each rule."""
        slopes = point.gradient(formula)
        gradient = np.zeros((len(along) + len(point.shared) + len(self.rules), count))
        for row, (index, unit) in enumerate(along.items()):
            gradient[row] = unit * slopes.get(Coordinate(index), 0.0)
        for index in range(len(point.shared)):
            gradient[len(along) + index] = slopes.get(Shared(index), 0.0)
        return np.broadcast_to(point.of(formula), count), gradient

    def _with_rules(
        self,
        point: Evaluation,
        value: Array,
        gradient: Array,
        along: dict[int, float],
        is_cornered: Any,
        effort: Accuracy,
    ) -> tuple[Array, Array]:
        """Add a steep penalty for each broken rule. That never lifts a cut at a feasible point.

        A file in a corner of its box may have no way to mend a rule. It must then push the shared
        unknowns alone, against all other files.
        """
        if not self.rules:
            return value, gradient
        usual = np.abs(gradient[: len(along)]).sum(axis=0) + effort.size
        for row, rule in enumerate(self._rules, start=-len(self.rules)):
            excess, slopes = self._tangent(point, rule.excess, along, len(value))
            slopes[row] = 1
            side = np.sign(excess) if rule.equality else excess > 0
            steepness = np.maximum(
                np.abs(slopes[: len(along)]).sum(axis=0), np.abs(excess) / _PENALTY
            )
            penalty = side * (_PENALTY * usual) / np.maximum(steepness, _FLAT)
            if len(point.shared):
                is_stuck = is_cornered & (np.sign(slopes[0]) != np.sign(point.x[min(along)] - 0.5))
                penalty *= np.where(is_stuck, self.problem.files, 1)
            if rule.files is not None:
                penalty *= rule.files[point.files]
            value = value + penalty * excess
            gradient = gradient + penalty * slopes
        return value, gradient
