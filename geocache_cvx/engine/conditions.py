"""A constraint, rechecked at a given point and reported in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.values import Values
from geocache_cvx.results.records import ConstraintReport

BREACH = 1e-7  # a constraint holds if it is broken by at most this share of its size


@dataclass(frozen=True, eq=False)
class Condition:
    """The constraint as `written`, on the `placement` and perhaps on a term's own variables."""

    written: cp.Constraint
    placement: cp.Variable

    @property
    def can_give(self) -> bool:
        """A cone has no one direction to give way in."""
        return isinstance(self.written, cp.constraints.Inequality) or self.is_equality

    @property
    def is_equality(self) -> bool:
        return isinstance(self.written, cp.constraints.Equality)

    @property
    def unit(self) -> float:
        """The size of the constraint's smallest entry."""
        if not self.can_give:
            return 1.0
        return float(np.min(np.where(self._constant > 0, self._constant, np.max(self._typical))))

    def holds(self, values: Values, breach: float) -> bool:
        """A breach is measured entry by entry, against the larger side."""
        sides = [values.of(side) for side in self.written.args]
        if not self.can_give:
            if not all(np.isfinite(side).all() for side in sides):
                return False
            size = max(1, *(np.abs(side).max() for side in sides))
            residual = self.written.copy([*map(cp.Constant, sides)]).residual
            return bool(np.all(residual <= breach * size))
        excess, size = values.of(self.written.expr), _larger(sides)
        excess = np.abs(excess) if self.is_equality else excess
        if np.all(excess <= breach * size):
            return True
        # A constant side sets the precision, except that no solver places b to within 1e-10.
        least = self._typical * np.where(
            self._constant > 0, 1e-3 * self.written.expr.is_affine(), 1
        )
        return bool(np.all(excess <= breach * np.maximum(size, least)))

    def relaxed(self, give: cp.Expression) -> list["Condition"]:
        """The constraint, allowed to break by `give` of the user's units."""
        if not self.can_give:
            return [self]
        left, right = self.written.args
        rows = [left <= right + give, right <= left + give][: 1 + self.is_equality]
        return [Condition(row, self.placement) for row in rows]

    def slack(self, values: Values) -> Array:
        excess = values.of(self.written.expr)
        return np.zeros_like(excess) if self.is_equality else np.clip(-excess, 0, 1e308)

    def price(self, multiplier: Array) -> Array:
        if not self.is_equality:
            return np.asarray(np.maximum(multiplier, 0))
        return np.asarray(-multiplier if self.written.args[0].is_constant() else multiplier)

    @cached_property
    def _constant(self) -> Array:
        return _larger([Values({}).of(side) for side in self.written.args if side.is_constant()])

    @cached_property
    def _typical(self) -> Array:
        """The size of the sides with something of everything stored, unevenly."""
        b = np.random.default_rng(0).uniform(0.5, 1, self.placement.shape)
        values, sides = Values({self.placement.id: b}), self.written.args
        known = [side for side in sides if all(each is self.placement for each in side.variables())]
        typical = _larger([values.of(side) for side in known if not side.is_constant()])
        return np.where(typical > 0, typical, 1.0 if len(known) < 2 else np.max(typical) or 1.0)


def report(
    conditions: Sequence[Condition], values: Values, prices: Sequence[Array]
) -> ConstraintReport:
    """One term's slack and price; those of several constraints are joined end to end."""
    if not conditions or not all(condition.can_give for condition in conditions):
        return ConstraintReport(None, None)

    def joined(parts: Sequence[Array]) -> float | Array:
        return plain(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None))

    return ConstraintReport(joined([each.slack(values) for each in conditions]), joined(prices))


def plain(value: Any) -> float | Array:
    """A copy of a cvxpy value, as a number if it is one."""
    array = np.array(value, dtype=float)
    return array if array.ndim else float(array)


def _larger(sides: Sequence[Array]) -> Array:
    """Entry by entry, the largest finite magnitude among `sides`."""
    larger = np.zeros(())
    for side in sides:
        larger = np.maximum(larger, np.nan_to_num(np.abs(side), posinf=0))
    return larger
