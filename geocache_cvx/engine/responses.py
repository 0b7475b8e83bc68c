"""Each file's best response to prices, and the cuts that show it to be the best.

Most formulas see a file's placement only through one weighted sum of it, its *dose*: the intensity
of Poisson tiers, say. A dose is then bought from the cheapest tier first, and the search has one
dimension, or none at all for a plain exponential.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cutting_planes import Minimum, Search, minimise
from geocache_cvx.proofs.checker import Block, Cut
from geocache_cvx.proofs.formulas import (
    Coordinate,
    Evaluation,
    Formula,
    Shared,
    at,
)
from geocache_cvx.proofs.functions import Exp, Files
from geocache_cvx.proofs.separable import Separable

BLOCK = 2**15  # files whose temporary arrays stay in the processor's cache
_CORNER = 1e-4
_PENALTY = 1e3  # how much steeper than the cost a broken rule is made


class Responses(NamedTuple):
    """Every file's best `x` at these values of the `shared` unknowns.

    `least` estimates from below what each file pays, and `slopes` how the sum of that moves with
    the shared unknowns. `multipliers` is the price of each rule at each file. `blocks` has the cuts
    behind all that, for the checker.
    """

    x: Array
    shared: Array
    least: Array
    slopes: Array
    multipliers: Array
    blocks: Sequence[Block]


@dataclass(frozen=True, eq=False)
class Responder:
    """`units` is each coordinate's usual size. `size` and `precision` are of all files' costs."""

    problem: Separable
    units: Array
    size: float
    precision: float
    deadline: float

    def respond(self, cost: Formula, shared: Array, start: Array, label: Integers) -> Responses:
        """Minimise `cost` for every file j, searching from column `label[j]` of `start`."""
        problem, coordinates = self.problem, len(start)
        x, least = np.empty((coordinates, problem.files)), np.empty(problem.files)
        carried = np.zeros((len(shared) + len(problem.rules), problem.files))
        blocks = []
        for first in range(0, problem.files, BLOCK):
            block = slice(first, min(first + BLOCK, problem.files))
            if self._has_closed_form:
                x[:, block], least[block] = self._in_closed_form(cost, block)
                ones = np.broadcast_to(1.0, block.stop - first)
                blocks.append([Cut(ones, x[:, block], shared, carried[:, block])])
                continue
            search = self._by_coordinates if self.reach is None else self._by_dose
            x[:, block], found = search(cost, shared, start[:, label[block]], block)
            least[block] = found.lower
            cuts = []
            for cut in found.cuts[found.cuts[:, 0].any(axis=1)]:
                weights, point, rest = cut[0], cut[1 : 1 + len(found.x)], cut[1 + len(found.x) :]
                point = np.broadcast_to(point, (coordinates, len(weights)))
                cuts.append(Cut(weights, point, shared, rest[len(shared) :]))
                carried[:, block] += weights * rest
            blocks.append(cuts)
        slopes = carried[: len(shared)].sum(axis=1)
        return Responses(x, shared, least, slopes, carried[len(shared) :], blocks)

    @cached_property
    def reach(self) -> Array | None:
        """The weights of the dose, which sum to 1; or None if the formulas need more than that."""
        problem = self.problem
        if (problem.low != 0).any() or (problem.high != 1).any():
            return None
        reach = None
        for formula in problem.formulas:
            factors = self._linear_part(formula, slice(None))
            if not factors.any():
                continue
            if reach is None:
                reach = np.abs(factors[:, np.abs(factors).sum(axis=0).argmax()])
                reach /= reach.sum()
            if not np.allclose(factors, reach[:, None] * factors.sum(axis=0), 1e-13, 0):
                return None
        return np.full(len(problem.low), 1 / len(problem.low)) if reach is None else reach

    @cached_property
    def _has_closed_form(self) -> bool:
        problem = self.problem
        if self.reach is None or problem.rules or len(problem.shared_low):
            return False
        return len(problem.applied) <= 1 and all(
            node.function == Exp()
            and all(isinstance(data, float) and data <= 0 for data in node.args[0].data())
            for node in problem.applied
        )

    def _linear_part(self, formula: Formula, files: Files) -> Array:
        """The factors of the coordinates: coordinates x files, or one column for all."""
        factors = [formula.terms.get(Coordinate(index), 0.0) for index in range(len(self.units))]
        return np.array(np.broadcast_arrays(*(np.atleast_1d(at(each, files)) for each in factors)))

    def _in_closed_form(self, cost: Formula, block: slice) -> tuple[Array, Array]:
        """min weight * exp(-rates . x) + rents . x: buy until the gain falls to the price."""
        rents = self._linear_part(cost, block)
        if not self.problem.applied:
            return (rents < 0).astype(float), np.minimum(rents, 0).sum(axis=0)
        (node,) = self.problem.applied
        weight = at(cost.terms[node], block) * np.exp(node.args[0].offset)
        rates = -self._linear_part(node.args[0], block)[:, 0]
        supply = _Supply.of(rates, rents)
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted = np.log(np.maximum(weight, 1e-310)) - np.log(np.maximum(supply.prices, 0))
        x = supply.placement(wanted)
        return x, weight * np.exp(-rates @ x) + np.einsum("i...,i...->...", rents, x)

    def _by_dose(
        self, cost: Formula, shared: Array, start: Array, block: slice
    ) -> tuple[Array, Minimum]:
        """Any placement of a dose has the same tangent, such as the one with it in every tier."""
        assert self.reach is not None
        supply = _Supply.of(self.reach, self._linear_part(cost, block))
        terms = cost.terms.items()
        curved = Formula({node: each for node, each in terms if not isinstance(node, Coordinate)})
        carrier = int(self.reach.argmax())  # the slope along any one tier gives that along the dose
        along = {carrier: 1 / float(self.reach[carrier])}

        def probe(dose: Array, which: Integers) -> tuple[Array, Array]:
            point = Evaluation([dose[0]] * len(start), shared, block.start + which)
            value, gradient = self._tangent(point, curved, along, len(which))
            rent, price = supply.rent(dose[0], which)
            gradient[0] += price
            is_cornered = np.abs(dose[0] - 0.5) >= 0.5 - _CORNER
            return self._with_rules(point, value + rent, gradient, along, is_cornered)

        search = Search(np.zeros(1), np.ones(1), 0.1, self._each_precision, self.deadline)
        found = minimise(probe, (self.reach @ start)[None], search)
        return supply.placement(found.x), found

    def _by_coordinates(
        self, cost: Formula, shared: Array, start: Array, block: slice
    ) -> tuple[Array, Minimum]:
        units, along = self.units[:, None], dict(enumerate(self.units.tolist()))
        low, high = self.problem.low / self.units, self.problem.high / self.units

        def probe(scaled: Array, which: Integers) -> tuple[Array, Array]:
            point = Evaluation(scaled * units, shared, block.start + which)
            value, gradient = self._tangent(point, cost, along, len(which))
            is_cornered = (np.minimum(scaled.T - low, high - scaled.T) <= _CORNER).all(axis=1)
            return self._with_rules(point, value, gradient, along, is_cornered)

        found = minimise(
            probe, start / units, Search(low, high, 0.03, self._each_precision, self.deadline)
        )
        found.cuts[:, 1 : 1 + len(units)] *= units
        return found.x * units, found

    @property
    def _each_precision(self) -> float:
        return max(self.precision / self.problem.files, 1e-300)

    def _tangent(
        self, point: Evaluation, formula: Formula, along: dict[int, float], count: int
    ) -> tuple[Array, Array]:
        """The gradient has a row for each of `along`, each shared unknown, and each rule."""
        slopes = point.gradient(formula)
        gradient = np.zeros((len(along) + len(point.shared) + len(self.problem.rules), count))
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
    ) -> tuple[Array, Array]:
        """Add a steep penalty for each broken rule. That never lifts a cut at a feasible point.

        A file in a corner of its box may have no way to mend a rule. It must then push the shared
        unknowns alone, against all other files.
        """
        if not self.problem.rules:
            return value, gradient
        usual = np.abs(gradient[: len(along)]).sum(axis=0) + self.size / self.problem.files
        for row, rule in enumerate(self.problem.rules, start=-len(self.problem.rules)):
            excess, slopes = self._tangent(point, rule.excess, along, len(value))
            slopes[row] = 1
            side = np.sign(excess) if rule.equality else excess > 0
            steepness = np.maximum(np.abs(slopes[: len(along)]).sum(axis=0), 1e-3 * np.abs(excess))
            penalty = side * (_PENALTY * usual) / np.maximum(steepness, 1e-150)
            if len(point.shared):
                is_stuck = is_cornered & (np.sign(slopes[0]) != np.sign(point.x[min(along)] - 0.5))
                penalty *= np.where(is_stuck, self.problem.files, 1)
            if rule.files is not None:
                penalty *= rule.files[point.files]
            value, gradient = value + penalty * excess, gradient + penalty * slopes
        return value, gradient


class _Supply(NamedTuple):
    """Each tier offers `amounts` of dose at `prices`, once the cheaper ones' `before` is sold."""

    amounts: Array
    prices: Array
    before: Array
    idle_rents: Array  # of the tiers that offer nothing

    @classmethod
    def of(cls, amounts: Array, rents: Array) -> "_Supply":
        idle = (amounts == 0)[:, None]
        prices = rents / np.where(idle, 1, amounts[:, None])
        before = np.zeros(prices.shape)
        for later in range(len(amounts)):
            for earlier in range(later):
                in_order = prices[earlier] <= prices[later]
                before[later] += in_order * amounts[earlier]
                before[earlier] += ~in_order * amounts[later]
        return cls(
            amounts, prices, before, rents * idle if idle.any() else np.zeros((len(rents), 1))
        )

    def placement(self, dose: Array) -> Array:
        """The cheapest x that gives `dose`, or for each tier the dose wanted at its price."""
        amounts = self.amounts[:, None]
        x = np.clip((dose - self.before) / np.where(amounts > 0, amounts, 1), 0, 1)
        return x if amounts.all() else np.where(amounts > 0, x, self.idle_rents < 0)

    def rent(self, dose: Array, which: Integers) -> tuple[Array, Array]:
        """The cost of `dose` to the files `which`, and of a little more."""
        prices, before, idle = (each if each.shape[1] == 1 else each[:, which] for each in self[1:])
        rent, price = np.minimum(idle, 0).sum(axis=0), prices[self.amounts > 0].min(axis=0)
        for tier in np.flatnonzero(self.amounts):
            bought = np.clip(dose - before[tier], 0, self.amounts[tier])
            rent = rent + prices[tier] * bought
            price = np.where(bought > 0, np.maximum(price, prices[tier]), price)
        return rent, price
