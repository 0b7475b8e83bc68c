"""A constraint, rechecked at a given point and reported in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.units import Changes
from geocache_cvx.expressions.values import Values, largest
from geocache_cvx.results.records import ConstraintReport

BREACH = 1e-7  # a constraint holds if it is broken by at most this share of its size
STEP = 1e-2  # over which the slope of a constraint or an objective is measured
_SLOPE_BESIDE_CONSTANT = 1e-3  # no solver places b more finely than this times BREACH


@dataclass(frozen=True, eq=False)
class Condition:
    """The constraint as `written`, on the placement and perhaps on a term's own variables."""

    written: cp.Constraint

    @property
    def can_give(self) -> bool:
        """A cone has no one direction to give way in."""
        return isinstance(self.written, cp.constraints.Inequality) or self.is_equality

    @property
    def is_equality(self) -> bool:
        return isinstance(self.written, cp.constraints.Equality)

    def unit(self, sample: Values) -> float:
        """The size of the constraint's smallest entry, by its constant side or else a `sample`."""
        if not self.can_give:
            return 1.0
        usual = largest(*map(sample.of, self.written.args)).max() or 1.0
        return float(np.min(np.where(self._constant > 0, self._constant, usual)))

    def excess(self, values: Values) -> Array:
        """By how much each entry is broken, or else less than 0."""
        excess = values.of(self.written.expr)
        return np.abs(excess) if self.is_equality else excess

    def holds(self, values: Values, changes: Changes, breach: float) -> bool:
        """A breach is measured entry by entry, against the larger side or else its slope.

        `changes` are those over a STEP.
        """
        sides = [values.of(side) for side in self.written.args]
        if not self.can_give:
            slopes = (changes.of(side) / STEP for side in self.written.args)
            size = max(largest(each).max() for each in (*sides, *slopes))
            is_finite = all(np.isfinite(side).all() for side in sides)
            return is_finite and _is_near_cone(self.written, sides, breach * size)
        excess = self.excess(values)
        if np.all(excess <= 0):
            return True
        size = largest(*sides)
        if np.all(excess <= breach * size):
            return True
        slope = changes.of(*self.written.args) / STEP
        slope = np.where(self._constant > 0, _SLOPE_BESIDE_CONSTANT * slope, slope)
        return bool(np.all(excess <= breach * np.maximum(size, slope)))

    def relaxed(self, give: cp.Expression) -> list["Condition"]:
        """The constraint, allowed to break by `give` of the user's units."""
        if not self.can_give:
            return [self]
        left, right = self.written.args
        rows = [left <= right + give, right <= left + give][: 1 + self.is_equality]
        return [Condition(row) for row in rows]

    def slack(self, values: Values) -> Array:
        return np.clip(-self.excess(values), 0, 1e308)

    def price(self, multiplier: Array) -> Array:
        if not self.is_equality:
            return np.asarray(np.maximum(multiplier, 0))
        return np.asarray(-multiplier if self.written.args[0].is_constant() else multiplier)

    @cached_property
    def _constant(self) -> Array:
        return largest(*(Values({}).of(side) for side in self.written.args if side.is_constant()))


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


def _is_near_cone(cone: cp.Constraint, sides: Sequence[Array], distance: float) -> bool:
    """For the cones written out here, cvxpy would call a solver to measure the distance."""
    with np.errstate(all="ignore"):
        if isinstance(cone, cp.ExpCone):
            x, y, z = sides
            least = np.fmin(*(s * np.exp((x - distance) / s) for s in (y.clip(0), y + distance)))
            return bool(np.all((y >= -distance) & (least <= z + distance)))
        if isinstance(cone, cp.PowCone3D):
            x, y, z = sides
            alpha = cone.alpha.value
            mean = (x + distance) ** alpha * (y + distance) ** (1 - alpha)
            return bool(np.all(np.abs(z) <= mean + distance))
        if isinstance(cone, cp.PowConeND):
            bases, z = sides
            mean = np.prod((bases + distance) ** cone.alpha.value, axis=cone.axis)
            return bool(np.all(np.abs(z) <= mean + distance))
        residual = cone.copy([*map(cp.Constant, sides)]).violation()
        return bool(np.all(np.abs(residual) <= distance))
