"""What the engine is asked: a convex problem in a placement, and how to judge an answer to it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import BREACH, STEP, Condition, Price
from geocache_cvx.engine.feasibility import refill
from geocache_cvx.expressions.atoms import ByTangents
from geocache_cvx.expressions.decomposition import BY_FILE, Decomposition, Rewriting
from geocache_cvx.expressions.evaluation import Values, nodes, summands
from geocache_cvx.expressions.internals import attributes
from geocache_cvx.expressions.units import Units
from geocache_cvx.proofs.verdict import NEAR_ZERO, UNDERFLOW, Verdict, judge

Auxiliaries = Mapping[int, Array]  # the values of the auxiliary variables, by id

_RESOLUTION = 0.1  # of what a STEP changes
_LIKELY_SHARES = 1e-6, 0.5  # of the library in one cache, at the least and at the most
SHARE_WITHOUT_CAPACITY = 0.1  # a guess, for a tier that the terms are to size


@dataclass(frozen=True, eq=False)
class Question:
    """A problem: minimise `loss` over `placement`, rows x files in [0, 1], and any other variables.

    `conditions` are listed by the place that they come from. Among them is that each row stores at
    most its entry of `capacities`, where a file takes its entry of `file_sizes`. With `fills`, the
    loss is one of the paper's: an answer uses all of every capacity, and the rewriting is not
    compared with cvxpy, since no user wrote it. A gap of `enough` is too small to search on for.
    `advice` ends the message if the model is too large. Nobody asks for the prices
    of the conditions at the places `unreported`.
    """

    placement: cp.Variable
    loss: cp.Expression
    conditions: Mapping[str, Sequence[Condition]]
    file_sizes: Array
    capacities: Array
    fills: bool = False
    enough: float = 0.0
    advice: str = ""
    unreported: Collection[str] = ()

    @property
    def every_condition(self) -> list[Condition]:
        return [each for listed in self.conditions.values() for each in listed]

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [each.written for each in self.every_condition]

    @cached_property
    def auxiliaries(self) -> list[cp.Variable]:
        """The variables that terms brought, in the order of their first use."""
        every = {each.id: each for x in (self.loss, *self.constraints) for each in x.variables()}
        return [each for each in every.values() if each.id != self.placement.id]

    @cached_property
    def units(self) -> Units:
        shares = np.clip(self.capacities / self.file_sizes.sum(), *_LIKELY_SHARES)
        shares[np.isinf(self.capacities)] = SHARE_WITHOUT_CAPACITY
        return Units([self.loss, *self.constraints], self.placement, self.auxiliaries, shares)

    @cached_property
    def constant(self) -> float:
        """The terms of the loss's sum that no variable moves. They say nothing about precision."""
        if self.fills:
            return 0.0
        constants = ((factor, part) for factor, part in self._summands if part.is_constant())
        return float(sum(factor * Values({}).of(part).item() for factor, part in constants))

    def decomposition(
        self, rewriting: Rewriting | None = None, fixed: Array | None = None
    ) -> Decomposition:
        """By default by file, and with the likeliest scales."""
        rewriting = rewriting or Rewriting(BY_FILE, self.units.guesses[0])
        if rewriting.form != BY_FILE or fixed is not None:
            return Decomposition(self.loss, self.constraints, self.units, rewriting, fixed)
        naming = {each.id for each, _ in self._namings.values()}
        others = [each for each in self.constraints if each.id not in naming]
        unpriced = {each.written.id for place in self.unreported for each in self.conditions[place]}
        return Decomposition(self.loss, others, self.units, rewriting, None, self.names, unpriced)

    @property
    def names(self) -> dict[int, cp.Expression]:
        """By id, the variables that only name an expression in the placement, and that one."""
        return {key: expression for key, (_, expression) in self._namings.items()}

    def with_names(self, b: Array, auxiliaries: Auxiliaries) -> Auxiliaries:
        """`auxiliaries`, with each of `names` at the value that it has for the placement `b`."""
        values = self.values(b, {})
        return {
            **auxiliaries,
            **{key: values.of(expression) for key, expression in self.names.items()},
        }

    @cached_property
    def _namings(self) -> dict[int, tuple[cp.Constraint, cp.Expression]]:
        found: dict[int, tuple[cp.Constraint, cp.Expression]] = {}
        for place in self.unreported:
            for written in (each.written for each in self.conditions[place] if each.is_equality):
                for name, expression in (written.args, written.args[::-1]):
                    if self._is_name_for(name, expression):
                        found.setdefault(name.id, (written, expression))
        return found

    def _is_name_for(self, name: cp.Expression, expression: cp.Expression) -> bool:
        is_plain = isinstance(name, cp.Variable) and not attributes(name)
        is_given = [each.id for each in expression.variables()] == [self.placement.id]
        is_other = name is not self.placement
        return is_plain and is_given and is_other and name.shape == expression.shape

    def values(self, b: Array, auxiliaries: Auxiliaries) -> Values:
        return Values({**auxiliaries, self.placement.id: b})

    def broken(self, values: Values, breach: float = BREACH) -> list[str]:
        """The places of the conditions that do not hold."""
        changes = self.units.changes(values, STEP)
        return [
            place
            for place, listed in self.conditions.items()
            if not all(each.holds(values, changes, breach) for each in listed)
        ]

    def loss_at(self, values: Values) -> float:
        """The loss, or infinity where it has no value or a condition is broken."""
        loss = np.inf if self.broken(values) else float(values.of(self.loss).item())
        return loss if np.isfinite(loss) else np.inf

    def resolution(self, values: Values) -> float:
        """The size of a loss near 0: a share of the least that a small step changes any term."""
        if self.fills:
            return 0.0
        changes = self.units.changes(values, STEP)
        steps = [abs(factor) * changes.least(part).item() for factor, part in self._summands]
        return _RESOLUTION * min(filter(None, steps), default=UNDERFLOW)

    def priced_breach(self, values: Values, price: Price) -> float:
        """What the loss gains by the little that `values` break the constraints."""
        gain = 0.0
        for condition in self.every_condition:
            if not condition.can_be_relaxed:  # a cone has no one price
                gain += BREACH * abs(values.of(self.loss).item() - self.constant)
            elif (excess := np.maximum(condition.excess(values), 0)).any():
                gain += float(np.sum(np.abs(price(condition)) * excess))
        return gain

    def verdict(
        self,
        loss: float,
        lower: float,
        tolerance: float,
        resolution: Callable[[], float],
        priced_breach: Callable[[], float],
    ) -> Verdict:
        """`judge`, for an answer to this question."""
        if lower < self.constant <= loss and self._never_falls_below_constant:
            is_zero = loss == self.constant or loss - self.constant <= NEAR_ZERO * resolution()
            lower = self.constant if is_zero else lower
        return judge(
            loss,
            lower,
            tolerance,
            constant=self.constant,
            resolution=resolution,
            priced_breach=priced_breach,
        )

    def repair(self, b: Array) -> None:
        """Bring `b` inside [0, 1] and the capacities, in place."""
        np.clip(b, 0, 1, out=b)
        for row, used, capacity in zip(b, stored(b, self.file_sizes), self.capacities, strict=True):
            if self.fills or used > capacity:
                refill(row, self.file_sizes, capacity)

    @cached_property
    def _summands(self) -> list[tuple[float, cp.Expression]]:
        return list(summands(self.loss))

    @cached_property
    def _never_falls_below_constant(self) -> bool:
        """By cvxpy's rules of signs. The sign of a user's own function is only sampled."""
        if any(isinstance(node, ByTangents) for node in nodes(self.loss)):
            return False
        moving = (factor * part for factor, part in self._summands if not part.is_constant())
        return all(part.is_nonneg() for part in moving)


def stored(b: Any, file_sizes: Array) -> Any:
    """b @ file_sizes for an array or an expression, without a copy where every file takes 1."""
    is_one = not file_sizes.strides[0] and file_sizes[0] == 1
    return b.sum(axis=b.ndim - 1) if is_one else b @ file_sizes
