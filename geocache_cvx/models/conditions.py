"""A variant's constraints: scaled for the solver, rechecked, and reported in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.models.solvers import Run
from geocache_cvx.results.records import ConstraintReport

BREACH = 1e-7  # a constraint holds if it is broken by at most this share of its size


@dataclass(frozen=True, eq=False)
class Condition:
    """`written` is the user's constraint, and `posed` the same divided by `unit`.

    `least_size` is what a breach is measured against when both sides are near 0.
    """

    written: cp.Constraint
    posed: cp.Constraint
    unit: float = 1.0
    least_size: float = 1.0

    @classmethod
    def of(cls, written: cp.Constraint) -> "Condition":
        """Call this while the variables hold a placement that stores everything."""
        if not isinstance(written, cp.constraints.Inequality | cp.constraints.Equality):
            return cls(written, written)
        size = _largest(written.args)
        unit = _largest([side for side in written.args if side.is_constant()]) or size or 1.0
        scaled = written.expr / unit
        posed = scaled <= 0 if isinstance(written, cp.constraints.Inequality) else scaled == 0
        return cls(written, posed, unit, min(size, 1.0) or 1.0)

    @property
    def can_give(self) -> bool:
        return self.posed is not self.written

    @property
    def is_equality(self) -> bool:
        return isinstance(self.written, cp.constraints.Equality)

    def holds(self, breach: float) -> bool:
        size = max(_largest(self.written.args), self.least_size)
        return bool(np.max(self.written.residual) <= breach * size)

    def relaxed(self, give: cp.Expression) -> list[cp.Constraint]:
        """The constraint, allowed to break by `give` of the user's units."""
        if not self.can_give:
            return [self.posed]
        signs = (1, -1) if self.is_equality else (1,)
        return [sign * self.posed.expr <= give / self.unit for sign in signs]

    def slack(self) -> Array:
        difference = np.asarray(self.written.expr.value, dtype=float)
        return np.zeros_like(difference) if self.is_equality else np.maximum(-difference, 0)

    def price(self, run: Run) -> Array:
        price = run.dual(self.posed).reshape(self.written.shape) / self.unit
        if not self.is_equality:
            return np.asarray(np.maximum(price, 0))
        return np.asarray(-price if self.written.args[0].is_constant() else price)


def report(conditions: Sequence[Condition], run: Run) -> ConstraintReport:
    """One term's slack and price; those of several constraints are joined end to end."""
    if not conditions or not all(condition.can_give for condition in conditions):
        return ConstraintReport(None, None)

    def joined(parts: list[Array]) -> float | Array:
        return plain(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None))

    return ConstraintReport(
        joined([condition.slack() for condition in conditions]),
        joined([condition.price(run) for condition in conditions]),
    )


def plain(value: Any) -> float | Array:
    """A copy of a cvxpy value, as a number if it is one."""
    array = np.array(value, dtype=float)
    return array if array.ndim else float(array)


def _largest(sides: Sequence[cp.Expression]) -> float:
    """The largest finite magnitude among those `sides` that have a value."""
    largest = 0.0
    with np.errstate(all="ignore"):
        for side in sides:
            if all(variable.value is not None for variable in side.variables()):
                values = np.abs(np.ravel(side.value))
                largest = max(largest, float(values[np.isfinite(values)].max(initial=0)))
    return largest
