"""A user's constraint: its relaxation, and its slack and price in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import Values, largest
from geocache_cvx.results.records import ConstraintReport

_TINY = 1e-150  # a diagonal entry at 0, whose products must not underflow
_NO_LIMIT = 1e308  # an infinite slack, as JSON can hold it
_ROUNDING = 1e-13  # of an eigenvalue, where the diagonal is 1


@dataclass(frozen=True, eq=False)
class Condition:
    """The constraint as `written`, on the placement and perhaps on the auxiliary variables.

    It may be a convex restatement of the user's `original`. `rate` then converts its price: its
    limit moves by so much for each unit of the original's.
    """

    written: cp.Constraint
    original: cp.Constraint | None = None
    rate: Array | float = 1.0

    @property
    def can_be_relaxed(self) -> bool:
        """Whether it is an inequality or an equality. A cone has no one direction to give in."""
        return isinstance(self.written, cp.constraints.Inequality) or self.is_equality

    @property
    def is_equality(self) -> bool:
        return isinstance(self.written, cp.constraints.Equality)

    def unit(self, sample: Values) -> float:
        """The size of the constraint's smallest entry, by its constant side or else a `sample`."""
        if not self.can_be_relaxed:
            return 1.0
        usual = largest(*map(sample.of, self.written.args)).max() or 1.0
        return float(np.min(np.where(self._constant > 0, self._constant, usual)))

    def excess(self, values: Values) -> Array:
        """By how much each entry is broken, or else less than 0."""
        left, right = map(values.of, self.written.args)
        excess = np.asarray(left - right)
        return np.abs(excess) if self.is_equality else excess

    def relaxed(self, slack: cp.Expression) -> list["Condition"]:
        """The constraint, allowed to break by `slack` of the user's units."""
        if not self.can_be_relaxed:
            return [self]
        left, right = self.written.args
        rows = [left <= right + slack]
        if self.is_equality:
            rows.append(right <= left + slack)
        return [Condition(row) for row in rows]

    def slack(self, values: Values) -> Array:
        asked = self if self.original is None else Condition(self.original)
        return np.clip(-asked.excess(values), 0, _NO_LIMIT)

    def price(self, multiplier: Array) -> Array:
        if not self.is_equality:
            return np.asarray(np.maximum(multiplier, 0))
        return np.asarray(-multiplier if self.written.args[0].is_constant() else multiplier)

    def dual_value(self, price: Array) -> Array | None:
        """From `price` back to the multiplier of the user's own constraint. A cone has none."""
        return self.rate * self.price(price) if self.can_be_relaxed else None

    @cached_property
    def _constant(self) -> Array:
        return largest(*(Values({}).of(side) for side in self.written.args if side.is_constant()))


Price = Callable[[Condition], Array]  # of each entry of a condition


def no_price(condition: Condition) -> Array:
    return np.zeros(condition.written.shape)


def report(
    conditions: Sequence[Condition], values: Values, prices: Sequence[Array]
) -> ConstraintReport:
    """One term's slack and price; those of several constraints are joined end to end."""
    if not conditions or not all(condition.can_be_relaxed for condition in conditions):
        return ConstraintReport(None, None)

    def joined(parts: Sequence[Array]) -> float | Array:
        return plain(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None))

    rated = [each.rate * price for each, price in zip(conditions, prices, strict=True)]
    return ConstraintReport(joined([each.slack(values) for each in conditions]), joined(rated))


def plain(value: Any) -> float | Array:
    """A copy of a cvxpy value, as a number if it is one."""
    array = np.array(value, dtype=float)
    return array if array.ndim else float(array)


def is_near_cone(cone: cp.Constraint, sides: Sequence[Array], margins: Sequence[Array]) -> bool:
    """Whether moving each entry of `sides` by its margin can bring them inside the cone.

    Each entry has a margin of its own, since it may have a unit of its own.
    """
    above = [side + margin for side, margin in zip(sides, margins, strict=True)]
    last = np.maximum(np.abs(sides[-1]) - margins[-1], 0)
    with np.errstate(all="ignore"):
        if isinstance(cone, cp.ExpCone):
            x = sides[0] - margins[0]
            least = np.fmin(*(y * np.exp(x / y) for y in (sides[1].clip(0), above[1])))
            is_inside = (above[1] >= 0) & (np.nan_to_num(least) <= above[2])
        elif isinstance(cone, cp.PowCone3D):
            is_inside = last <= above[0] ** cone.alpha.value * above[1] ** (1 - cone.alpha.value)
        elif isinstance(cone, cp.PowConeND):
            is_inside = last <= np.prod(above[0] ** cone.alpha.value, axis=cone.axis)
        elif isinstance(cone, cp.SOC):
            is_inside = np.linalg.norm(np.atleast_1d(last), axis=cone.axis) <= above[0]
        elif isinstance(cone, cp.PSD) and sides[0].ndim == 2:
            matrix = (sides[0] + sides[0].T) / 2 + len(last) * np.diag(np.diag(margins[0]))
            units = np.sqrt(np.maximum(np.abs(np.diag(matrix)), _TINY))
            is_inside = np.linalg.eigvalsh(matrix / np.outer(units, units)) >= -_ROUNDING
        else:
            residual = np.abs(cone.copy([*map(cp.Constant, sides)]).residual)
            margin = margins[0] if residual.shape == margins[0].shape else min(map(np.max, margins))
            is_inside = residual <= margin
    return bool(np.all(is_inside))
