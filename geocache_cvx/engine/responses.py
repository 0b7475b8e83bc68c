"""Each file's best response to prices, where its formulas are smooth and see only its *dose*.

That is one weighted sum of its placement, such as the intensity of Poisson tiers. A file buys its
dose from the cheapest tier first, until its gain falls to the price or a local constraint stops it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.engine.dose import DoseLimit, Supply
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    at,
    plus,
    times,
)
from geocache_cvx.separable.functions import Exp, Files
from geocache_cvx.separable.responses import Responses
from geocache_cvx.separable.separable import LocalConstraint, Separable

_BLOCK = 2**15  # files whose temporary arrays stay in the processor's cache
_PARALLEL = 1e-13  # factors that are in proportion but for this rounding weigh the same dose
_LEVEL = 1e-11  # of the price: a slope that is left so small costs a bound nothing
_SAME_DOSE = 1e-12  # doses that differ by less are the same
_MOST_STEPS = 100  # halving alone would reach the last digit by then
_FIRST_HALVING = 1e-3  # of a bracket that begins at 0, where a root may be many digits down


@dataclass(frozen=True, eq=False)
class DoseProblem:
    """The files' problems in a `separable` part. `reach` weighs the dose, and adds up to 1."""

    separable: Separable
    reach: Array

    @classmethod
    def of(cls, separable: Separable) -> "DoseProblem | None":
        """None unless every formula depends on one dose, and the constraints only limit that."""
        is_placement = not (separable.low.any() or (separable.high != 1).any())
        has_kink = any(node.function.has_kink for node in separable.applied)
        if not is_placement or has_kink or len(separable.shared_low):
            return None
        if not all(map(_is_limit, separable.local_constraints)):
            return None
        tiers = len(separable.low)
        reach = None
        for formula in separable.formulas:
            if not (factors := _linear_part(formula, tiers, slice(None))).any():
                continue
            if reach is None:
                reach = np.abs(factors[:, np.abs(factors).sum(axis=0).argmax()])
                reach /= reach.sum()
            if not np.allclose(factors, reach[:, None] * factors.sum(axis=0), _PARALLEL, 0):
                return None
        return cls(separable, np.full(tiers, 1 / tiers) if reach is None else reach)

    def respond(self, prices: Array, start: Array, label: Integers | None = None) -> Responses:
        """The search for file j begins at column `label[j]` of `start`, by default its own."""
        separable = self.separable
        cost = separable.cost(prices)
        curved = Formula(
            {node: each for node, each in cost.terms.items() if isinstance(node, Applied)}
        )
        x = np.empty((len(self.reach), separable.files))
        multipliers = np.zeros((len(separable.local_constraints), separable.files))
        paid = 0.0
        for first in range(0, separable.files, _BLOCK):
            block = slice(first, min(first + _BLOCK, separable.files))
            storage_costs = _linear_part(cost, len(x), block)
            supply = Supply.of(self.reach, storage_costs)
            if self._rate:
                x[:, block] = supply.placement(self._in_closed_form(curved, supply, block))
            else:
                near = self.reach @ start[:, block if label is None else label[block]]
                x[:, block] = supply.placement(self._searched(curved, supply, near, block))
            if separable.local_constraints:
                self._keep_local_constraints(
                    curved, supply, x[:, block], multipliers[:, block], block
                )
            by_file = Evaluation([self.reach @ x[:, block]] * len(x), np.zeros(0), block).of(curved)
            paid += np.sum(by_file) + np.sum(storage_costs * x[:, block])
        return Responses(x, np.zeros(0), multipliers, paid=float(paid))

    @cached_property
    def _rate(self) -> float:
        """If the only function is exp(-rate * dose), that rate; or else 0."""
        applied = self.separable.applied
        if len(applied) != 1 or not _is_decay(applied[0]):
            return 0.0
        return -float(sum(applied[0].args[0].terms.values()))

    def _in_closed_form(self, curved: Formula, supply: Supply, block: slice) -> Array:
        """The dose that is wanted at each tier's price."""
        (node,) = self.separable.applied
        weight = at(curved.terms.get(node, 0.0), block) * np.exp(node.args[0].offset) * self._rate
        wanted = np.log(np.maximum(weight, ALMOST_ZERO)) - np.log(np.maximum(supply.prices, 0))
        return np.asarray(wanted / self._rate)

    def _searched(self, curved: Formula, supply: Supply, near: Array, block: slice) -> Array:
        """The same for any formula. Only the last tier that a file buys from needs a search."""
        wanted = np.empty((len(self.reach), len(near)))
        for tier, amount in enumerate(self.reach):
            price, low = supply.prices[tier], supply.before[tier]
            falls_at_first, falls_at_last = (
                self._slopes(curved, end, block)[0] + price < 0 for end in (low, low + amount)
            )
            wanted[tier] = np.where(falls_at_last, np.inf, -np.inf)
            files = np.flatnonzero(np.broadcast_to(falls_at_first & ~falls_at_last, len(near)))
            price, low = (np.broadcast_to(each, len(near))[files] for each in (price, low))
            bracket = low, low + amount
            wanted[tier, files] = self._root(
                curved, price, bracket, near[files], block.start + files
            )
        return wanted

    def _root(
        self,
        curved: Formula,
        price: Array,
        bracket: tuple[Array, Array],
        dose: Array,
        files: Integers,
    ) -> Array:
        """Where the slope meets the `price`, by Newton's method inside a `bracket`."""
        low, high = bracket
        found = np.empty(len(files))
        left = np.arange(len(files))
        for _ in range(_MOST_STEPS):
            middle = np.where(low > 0, np.sqrt(low * high), _FIRST_HALVING * high)
            found[left] = dose = np.where((dose > low) & (dose < high), dose, middle)
            slope, bend = self._slopes(curved, dose, files)
            slope = slope + price
            is_open = (np.abs(slope) > _LEVEL * np.abs(price)) & (high - low > _SAME_DOSE * high)
            if not is_open.any():
                break
            low, high = np.where(slope < 0, dose, low), np.where(slope < 0, high, dose)
            state = low, high, dose - slope / bend, price, files, left
            low, high, dose, price, files, left = (each[is_open] for each in state)
        return found

    def _slopes(self, formula: Formula, dose: Array, files: Files) -> tuple[Any, Any]:
        """The first and the second derivative along the dose."""
        point = Evaluation([dose] * len(self.reach), np.zeros(0), files)
        known: dict[Any, tuple[Any, Any]] = {}

        def of_sum(each: Formula) -> tuple[Any, Any]:
            slope = bend = 0.0
            for node, factor in each.terms.items():
                own_slope, own_bend = known.get(node, (1.0, 0.0))
                slope = plus(slope, times(at(factor, files), own_slope))
                bend = plus(bend, times(at(factor, files), own_bend))
            return slope, bend

        for node in self.separable.applied:
            tangent = point.tangent(node)
            inner = list(map(of_sum, node.args))
            slope = bend = 0.0
            for outer, (arg_slope, arg_bend) in zip(tangent[1], inner, strict=True):
                slope = plus(slope, times(outer, arg_slope))
                bend = plus(bend, times(outer, arg_bend))
            for factor, direction in node.function.take(files).bends(
                point.arguments(node), tangent
            ):
                move = sum(
                    times(share, arg[0]) for share, arg in zip(direction, inner, strict=True)
                )
                bend = plus(bend, factor * np.square(move))
            known[node] = slope, bend
        return of_sum(formula)

    def _keep_local_constraints(
        self, curved: Formula, supply: Supply, x: Array, multipliers: Array, block: slice
    ) -> None:
        """Move `x` to its nearest limit, in place. The limit's price cancels the slope there."""
        limits = [self._limit(local, block) for local in self.separable.local_constraints]
        dose = free_dose = self.reach @ x
        for limit in limits:
            dose = np.where(limit.slope < 0, np.fmax(dose, limit.dose), dose)
            dose = np.where(limit.slope > 0, np.fmin(dose, limit.dose), dose)
        dose = np.clip(dose, 0, 1)
        x[:] = supply.placement(dose)
        slope = self._slopes(curved, dose, block)[0] + supply.marginal_price(dose)
        slope = np.where(dose == free_dose, 0, slope)
        for row, limit in zip(multipliers, limits, strict=True):
            holds_back = (np.abs(dose - limit.dose) <= _SAME_DOSE) & (slope * limit.slope < 0)
            row[:] = np.where(holds_back, -slope / limit.slope, 0)
            slope[holds_back] = 0

    def _limit(self, local: LocalConstraint, block: slice) -> DoseLimit:
        rest = np.atleast_1d(at(local.excess.offset, block))
        applies = np.ones(1, bool) if local.files is None else local.files[block]
        node, factor = next(iter(local.excess.terms.items()))
        if not isinstance(node, Applied):
            factors = _linear_part(local.excess, len(self.reach), block)
            return DoseLimit.of(factors.sum(axis=0), rest, applies, rate=None)
        (exponent,) = node.args
        factor = at(factor, block) * np.exp(exponent.offset)
        return DoseLimit.of(factor, rest, applies, rate=-float(sum(exponent.terms.values())))


def _linear_part(formula: Formula, tiers: int, files: Files) -> Array:
    """The factors of the coordinates: tiers x files, or one column for all."""
    factors = [formula.terms.get(Coordinate(tier), 0.0) for tier in range(tiers)]
    return np.array(np.broadcast_arrays(*(np.atleast_1d(at(each, files)) for each in factors)))


def _is_decay(node: Applied) -> bool:
    """Whether it is exp(-rate * dose), with one rate for all files."""
    exponent = node.args[0]
    is_plain = all(isinstance(data, float) and data <= 0 for data in exponent.data())
    is_linear = all(isinstance(each, Coordinate) for each in exponent.terms)
    return node.function == Exp() and is_plain and is_linear and bool(exponent.terms)


def _is_limit(local: LocalConstraint) -> bool:
    curved = [node for node in local.excess.terms if isinstance(node, Applied)]
    is_one_decay = len(local.excess.terms) == 1 and all(map(_is_decay, curved))
    return bool(local.excess.terms) and not local.equality and (is_one_decay or not curved)
